//! `HTTP`: a POST for each event, in the receiver's format, and signed as Standard Webhooks
//! specifies.

mod formats;
mod settings;
#[cfg(test)]
mod tests;

use super::registry::BuiltIn;
use crate::failure::{Failure, within};
use crate::pace::{Pace, SendLimits};
use crate::transport::{Attempt, Transport, WithLimits};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use csf_clients::internal::StatusKind;
use csf_core::Timestamp;
use csf_core::internal::{Reloading, lock};
use csf_message_handling::Notice;
use formats::Payload;
use reqwest::header::RETRY_AFTER;
use reqwest::{Method, Response};
use settings::{Webhook, Webhooks};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

pub(super) const BUILT_IN: BuiltIn = BuiltIn {
    register: |dependencies, transports| {
        let settings = dependencies.settings;
        let transport = WebhookTransport {
            webhooks: Reloading::new(settings)?,
            paces: Mutex::default(),
        };
        let limits = WebhookTransport::limits;
        transports.add(
            &settings.notification.transport_codes.webhook,
            WithLimits { transport, limits },
        );
        Ok(())
    },
    #[cfg(test)]
    fixture: tests::fixture,
};

struct WebhookTransport {
    webhooks: Reloading<Webhooks>,
    /// The pace of each webhook, by its name. It outlasts a change to the settings.
    paces: Mutex<HashMap<String, Arc<Mutex<Pace>>>>,
}

impl WebhookTransport {
    fn webhook(&self, destination: &str) -> Result<Arc<Webhook>, Failure> {
        let name = destination.trim().to_lowercase();
        // An operator may add a webhook and use it at once.
        let found = self.webhooks.get().by_name.get(&name).cloned();
        match found.or_else(|| self.webhooks.get_current().by_name.get(&name).cloned()) {
            Some(webhook) => Ok(webhook),
            // A URL may hold a secret, so the failure does not quote it.
            None if name.contains("://") => Err(Failure::permanent(
                "the destination must be a name under [webhooks], and not a URL",
            )),
            None => Err(Failure::permanent(format_args!(
                "there is no webhook {name}; add [webhooks.{name}] with its url"
            ))),
        }
    }

    fn limits(&self, destination: &str) -> SendLimits {
        let Ok(webhook) = self.webhook(destination) else {
            return SendLimits {
                concurrency: self.concurrency(),
                interval: Duration::ZERO,
                shared_pace: None,
            };
        };
        let pace = lock(&self.paces)
            .entry(destination.trim().to_lowercase())
            .or_default()
            .clone();
        SendLimits {
            concurrency: webhook.connections,
            interval: webhook.interval,
            shared_pace: Some(pace),
        }
    }
}

impl Transport for WebhookTransport {
    async fn deliver(&self, attempt: &Attempt<'_>) -> Result<String, Failure> {
        let webhook = self.webhook(attempt.destination())?;
        let notice = attempt.notice();
        let link = super::link(&self.webhooks.get().http, notice);
        let mut reply =
            String::from("nothing was sent, since the problem had been resolved already");
        for payload in webhook.format.payloads(notice, link.as_deref()) {
            reply = post(&webhook, notice, payload).await?;
        }
        Ok(reply)
    }

    fn recipients(&self, destination: &str) -> Result<Vec<String>, Failure> {
        self.webhook(destination)?;
        Ok(vec![destination.into()])
    }

    async fn probe(&self, destination: &str) -> Result<(), Failure> {
        let webhook = self.webhook(destination)?;
        let connect = async { webhook.endpoint.probe().await.map_err(Failure::unreachable) };
        within(webhook.timeout, connect).await
    }

    /// Each webhook has a time-out of its own, which ends sooner than this one.
    fn timeout(&self) -> Duration {
        let longest = self
            .webhooks
            .get()
            .by_name
            .values()
            .map(|webhook| webhook.timeout)
            .max();
        2 * longest.unwrap_or_default() + Duration::from_secs(5)
    }
}

async fn post(webhook: &Webhook, notice: &Notice<'_>, payload: Payload) -> Result<String, Failure> {
    let Payload { body, headers } = payload;
    let id = notice.id();
    let unix_time = Timestamp::now().as_micros() / 1_000_000;
    let mut request = webhook
        .endpoint
        .request(Method::POST)
        .header("webhook-id", id.to_string())
        .header("webhook-timestamp", unix_time)
        .header("x-csf-count", notice.count());
    for (name, value) in headers {
        request = request.header(name, value);
    }
    if let Some(key) = &webhook.signing_key {
        let signature = hmac::sign(key, format!("{id}.{unix_time}.{body}").as_bytes());
        request = request.header(
            "webhook-signature",
            format!("v1,{}", STANDARD.encode(signature)),
        );
    }
    let sent = request.body(body).send().await;
    let response =
        sent.map_err(|error| Failure::unreachable(webhook.endpoint.describe_error(error)))?;
    // The status decides, even if the body then cannot be read.
    let status = response.status();
    let wait = retry_after(&response);
    let reply = webhook.endpoint.describe_response(response).await;
    let failure = match StatusKind::of(status) {
        StatusKind::Success => return Ok(reply),
        StatusKind::Refused => return Err(Failure::refused(status.as_u16(), reply)),
        StatusKind::Throttled => Failure::throttled(reply),
        StatusKind::Temporary if wait.is_none() || status != 503 => Failure::temporary(reply),
        StatusKind::Temporary | StatusKind::Down => Failure::unreachable(reply),
    };
    Err(failure.retry_after(wait.unwrap_or_default()))
}

/// The header holds a date, or a number of seconds. Some receivers give a fraction too.
fn retry_after(response: &Response) -> Option<Duration> {
    let text = response.headers().get(RETRY_AFTER)?.to_str().ok()?.trim();
    if let Ok(seconds) = text.parse() {
        return Duration::try_from_secs_f64(seconds).ok();
    }
    httpdate::parse_http_date(text)
        .ok()?
        .duration_since(SystemTime::now())
        .ok()
}
