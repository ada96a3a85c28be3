//! Connecting to NATS.

use super::{REQUEST_TIMEOUT, login};
use crate::QueueError;
use async_nats::jetstream::{Context, ContextBuilder};
use async_nats::{AuthError, ConnectError, ConnectErrorKind, ConnectOptions, Event, ServerAddr};
use csf_core::internal::lock;
use csf_core::settings::QueueSettings;
use csf_core::{Cause, describe};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// The time limit for connecting to one server. The client tries the servers in turn.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The client notices a stalled connection by its unanswered pings.
const PING_INTERVAL: Duration = Duration::from_secs(3);

/// The last permissions violation or authorization violation that the server has reported.
///
/// The client reports a missing permission, or a login that fails on reconnecting, only as an
/// event. The caller of the refused request sees only a timeout.
#[derive(Clone, Default)]
pub(super) struct LastViolation {
    violation: Arc<Mutex<Option<Violation>>>,
}

struct Violation {
    time: Instant,
    description: String,
}

impl LastViolation {
    /// Records the event if it is a violation. Only the first of a series is logged.
    fn observe(&self, event: &Event) {
        let description = event.to_string();
        if !description.to_lowercase().contains("violation") {
            return;
        }
        if self.recent().is_none() {
            tracing::warn!(error = description, "NATS refuses a login or a request");
        }
        *lock(&self.violation) = Some(Violation {
            time: Instant::now(),
            description,
        });
    }

    /// Returns the description of the violation, if it is recent enough to explain a timeout.
    pub(super) fn recent(&self) -> Option<String> {
        match &*lock(&self.violation) {
            Some(violation) if violation.time.elapsed() < 2 * REQUEST_TIMEOUT => {
                Some(violation.description.clone())
            }
            _ => None,
        }
    }
}

/// Connects to one of the servers in the settings. `url` is used only in error messages.
pub(super) async fn connect(
    settings: &QueueSettings,
    url: &str,
    last_violation: &LastViolation,
) -> Result<Context, QueueError> {
    // The client uses the process's default crypto provider. If the application has installed one,
    // this call leaves it in place.
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    let Some(servers) = parse_servers(settings.url.expose()) else {
        let problem = "expected URLs such as nats://host:4222, separated by commas";
        return Err(QueueError::misconfigured(url, problem));
    };
    let options =
        options(settings, &servers).map_err(|cause| QueueError::misconfigured(url, cause))?;
    let last_violation = last_violation.clone();
    let options = options.event_callback(move |event| {
        last_violation.observe(&event);
        std::future::ready(())
    });
    let timeout = (CONNECT_TIMEOUT + REQUEST_TIMEOUT) * servers.len() as u32;
    let client = match tokio::time::timeout(timeout, options.connect(servers)).await {
        Ok(Ok(client)) => client,
        Ok(Err(error)) if is_outage(&error) => return Err(QueueError::unavailable(url, error)),
        Ok(Err(error)) => return Err(QueueError::misconfigured(url, error)),
        Err(_) => return Err(QueueError::unavailable(url, "no answer")),
    };
    Ok(ContextBuilder::new()
        .timeout(REQUEST_TIMEOUT)
        .ack_timeout(REQUEST_TIMEOUT)
        .backpressure_on_inflight(true)
        .build(client))
}

fn parse_servers(urls: &str) -> Option<Vec<ServerAddr>> {
    urls.split(',').map(|url| url.trim().parse().ok()).collect()
}

/// Returns true if a later attempt may succeed with the same settings.
fn is_outage(error: &ConnectError) -> bool {
    let is_network_error = matches!(
        error.kind(),
        ConnectErrorKind::Dns
            | ConnectErrorKind::TimedOut
            | ConnectErrorKind::Io
            | ConnectErrorKind::MaxReconnects
    );
    let is_bad_certificate = describe(error).contains("certificate");
    is_network_error && !is_bad_certificate
}

/// Returns no delay for the first attempt, and 100 ms more for each further one, up to a second.
fn reconnect_delay(attempts: usize) -> Duration {
    let steps = attempts.saturating_sub(1).min(10);
    Duration::from_millis(100 * steps as u64)
}

fn options(settings: &QueueSettings, servers: &[ServerAddr]) -> Result<ConnectOptions, Cause> {
    // The login is read once in advance, since the client would hide why it cannot be read.
    login::read(settings, servers, &[])?;
    let login_settings = settings.clone();
    let servers = servers.to_vec();
    let log_in = move |nonce: Vec<u8>| {
        let login = login::read(&login_settings, &servers, &nonce);
        std::future::ready(login.map_err(|error| AuthError::new(error.to_string())))
    };
    let requires_tls = settings.tls || settings.ca_file.is_some() || settings.cert_file.is_some();
    let mut options = ConnectOptions::with_auth_callback(log_in)
        .name("csf")
        .connection_timeout(CONNECT_TIMEOUT)
        .request_timeout(Some(REQUEST_TIMEOUT))
        .ping_interval(PING_INTERVAL)
        .max_reconnects(None)
        .reconnect_delay_callback(reconnect_delay)
        .require_tls(requires_tls);
    let tls_files = [&settings.ca_file, &settings.cert_file, &settings.key_file];
    for file in tls_files.into_iter().flatten() {
        std::fs::File::open(file)
            .map_err(|error| format!("cannot read {}: {error}", file.display()))?;
    }
    if let Some(file) = &settings.ca_file {
        options = options.add_root_certificates(file.clone());
    }
    if let Some(certificate) = &settings.cert_file
        && let Some(key) = &settings.key_file
    {
        options = options.add_client_certificate(certificate.clone(), key.clone());
    }
    Ok(options)
}
