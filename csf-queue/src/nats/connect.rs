use super::{TIMEOUT, login};
use crate::QueueError;
use async_nats::jetstream::{Context, ContextBuilder};
use async_nats::{AuthError, ConnectErrorKind, ConnectOptions, Event, ServerAddr};
use csf_core::internal::lock;
use csf_core::settings::QueueSettings;
use csf_core::{Cause, Finding};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// For each server in turn.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// The server's last refusal. The client reports a missing permission, or a login that fails on
/// reconnecting, only as an event, and the caller sees nothing but silence.
#[derive(Clone, Default)]
pub(super) struct Complaint(Arc<Mutex<Option<(Instant, String)>>>);

impl Complaint {
    fn hear(&self, event: &Event) {
        let words = event.to_string();
        if words.to_lowercase().contains("violation") {
            if self.recent().is_none() {
                tracing::warn!(
                    "NATS refuses us: {}",
                    csf_core::internal::text::one_line(&words)
                );
            }
            *lock(&self.0) = Some((Instant::now(), words));
        }
    }

    pub(super) fn recent(&self) -> Option<String> {
        lock(&self.0)
            .clone()
            .filter(|(heard, _)| heard.elapsed() < 2 * TIMEOUT)
            .map(|(_, words)| words)
    }
}

pub(super) async fn connect(
    settings: &QueueSettings,
    url: &str,
    complaint: &Complaint,
) -> Result<Context, QueueError> {
    // The client takes the process's default. If the application has chosen one, that stands.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let servers = settings
        .url
        .expose()
        .split(',')
        .map(|server| server.trim().parse());
    let servers: Vec<ServerAddr> = servers.collect::<Result<_, _>>().map_err(|_| {
        QueueError::misconfigured(
            url,
            "expected URLs such as nats://host:4222, separated by commas",
        )
    })?;
    let options =
        options(settings, &servers).map_err(|cause| QueueError::misconfigured(url, cause))?;
    let complaint = complaint.clone();
    let options = options.event_callback(move |event| {
        complaint.hear(&event);
        std::future::ready(())
    });
    let attempt = tokio::time::timeout(
        (CONNECT_TIMEOUT + TIMEOUT) * servers.len() as u32,
        options.connect(servers),
    );
    let client = attempt
        .await
        .map_err(|_| QueueError::unavailable(url, "no answer"))?
        .map_err(|error| {
            let is_bad_certificate = csf_core::describe(&error).contains("certificate");
            match error.kind() {
                ConnectErrorKind::Dns
                | ConnectErrorKind::TimedOut
                | ConnectErrorKind::Io
                | ConnectErrorKind::MaxReconnects
                    if !is_bad_certificate =>
                {
                    QueueError::unavailable(url, error)
                }
                _ => QueueError::misconfigured(url, error),
            }
        })?;
    Ok(ContextBuilder::new()
        .timeout(TIMEOUT)
        .ack_timeout(TIMEOUT)
        .backpressure_on_inflight(true)
        .build(client))
}

fn options(settings: &QueueSettings, servers: &[ServerAddr]) -> Result<ConnectOptions, Cause> {
    // Once here, since the client would hide why a login cannot be read.
    login::read(settings, servers, &[])?;
    let own_settings = settings.clone();
    let servers = servers.to_vec();
    let log_in = move |nonce: Vec<u8>| {
        let login = login::read(&own_settings, &servers, &nonce);
        std::future::ready(login.map_err(|error| AuthError::new(error.to_string())))
    };
    let mut options = ConnectOptions::with_auth_callback(log_in)
        .name("csf")
        .connection_timeout(CONNECT_TIMEOUT)
        .request_timeout(Some(TIMEOUT))
        // Unanswered pings are how a stalled connection is noticed.
        .ping_interval(Duration::from_secs(3))
        .max_reconnects(None)
        .reconnect_delay_callback(|attempts| {
            Duration::from_millis(100 * attempts.saturating_sub(1).min(10) as u64)
        })
        .require_tls(settings.tls || settings.ca_file.is_some() || settings.cert_file.is_some());
    for file in [&settings.ca_file, &settings.cert_file, &settings.key_file]
        .into_iter()
        .flatten()
    {
        std::fs::File::open(file)
            .map_err(|error| format!("cannot read {}: {error}", file.display()))?;
    }
    if let Some(file) = &settings.ca_file {
        options = options.add_root_certificates(file.clone());
    }
    if let (Some(certificate), Some(key)) = (&settings.cert_file, &settings.key_file) {
        options = options.add_client_certificate(certificate.clone(), key.clone());
    }
    Ok(options)
}

fn numbers(version: &str) -> Vec<u32> {
    version
        .split(['.', '-'])
        .map_while(|part| part.parse().ok())
        .collect()
}

/// Such a server checks only a message's payload against a stream's `max_bytes`. If the whole
/// record then does not fit, it evicts the oldest message, even under `discard: new`.
pub(super) fn evicts_at_max_bytes(version: &str) -> bool {
    numbers(version)[..] < [2, 10, 5][..]
}

/// The ways in which a server of this version can lose what it has acknowledged.
pub(super) fn weaknesses(version: &str, replicas: u8) -> Vec<Finding> {
    let numbers = numbers(version);
    let mut findings = Vec::new();
    if numbers[..] < [2, 10][..] {
        findings.push(Finding::warning(format!(
            "NATS server {version} syncs to disk only every minute or two, so a power cut can lose accepted events; \
             use 2.12.5 or later with `sync_interval: always`"
        )));
    }
    if replicas > 1 && numbers[..] < [2, 12, 5][..] {
        findings.push(Finding::warning(format!(
            "NATS server {version} can lose messages from replicated work queues; use 2.12.5 or later"
        )));
    }
    findings
}

#[cfg(test)]
mod tests {
    #[test]
    fn old_servers_are_named() {
        for (version, replicas, count) in [
            ("2.9.10", 1, 1),
            ("2.9.10", 3, 2),
            ("2.10.0", 1, 0),
            ("2.12.4", 3, 1),
            ("2.12.5", 3, 0),
            ("3.0.0-RC.1", 3, 0),
        ] {
            assert_eq!(
                super::weaknesses(version, replicas).len(),
                count,
                "{version} with {replicas} replicas"
            );
        }
    }
}
