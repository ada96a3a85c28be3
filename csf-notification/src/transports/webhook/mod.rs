//! `HTTP`: a POST for each event, signed as Standard Webhooks specifies.

mod settings;
#[cfg(test)]
mod tests;

use super::registry::BuiltIn;
use crate::failure::{Failure, within};
use crate::transport::{Attempt, Transport};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use csf_core::Timestamp;
use csf_core::internal::text::truncate;
use csf_core::settings::WebhookFormat;
use csf_message_handling::Notice;
use reqwest::header::RETRY_AFTER;
use reqwest::{Method, Response};
use settings::Webhook;
use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

/// Chat tools refuse a text that is much longer.
const MAX_CHAT_TEXT_BYTES: usize = 3000;

pub(super) const BUILT_IN: BuiltIn = BuiltIn {
    register: |dependencies, transports| {
        let settings = dependencies.settings;
        let mut by_name = BTreeMap::new();
        for (name, section) in &settings.webhooks {
            by_name.insert(name.clone(), Webhook::new(name, section)?);
        }
        transports.add(
            &settings.notification.transport_codes.webhook,
            WebhookTransport { by_name },
        );
        Ok(())
    },
    #[cfg(test)]
    fixture: tests::fixture,
};

struct WebhookTransport {
    by_name: BTreeMap<String, Webhook>,
}

impl WebhookTransport {
    fn webhook(&self, destination: &str) -> Result<&Webhook, Failure> {
        let name = destination.trim().to_lowercase();
        match self.by_name.get(&name) {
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
}

impl Transport for WebhookTransport {
    async fn deliver(&self, attempt: &Attempt<'_>) -> Result<String, Failure> {
        post(self.webhook(attempt.destination())?, attempt.notice()).await
    }

    fn recipients(&self, destination: &str) -> Result<Vec<String>, Failure> {
        self.webhook(destination)?;
        Ok(vec![destination.into()])
    }

    /// Any request might set something off, so the probe only connects.
    async fn probe(&self, destination: &str) -> Result<(), Failure> {
        let webhook = self.webhook(destination)?;
        let host = webhook.endpoint.url.host_str().unwrap_or_default();
        let port = webhook.endpoint.url.port_or_known_default().unwrap_or(80);
        let address = format!("{host}:{port}");
        let connect = async {
            tokio::net::TcpStream::connect(&address)
                .await
                .map_err(Failure::unreachable)
        };
        match within(webhook.timeout, connect).await {
            Ok(_) => Ok(()),
            Err(failure) => Err(Failure::unreachable(format_args!("{address}: {failure}"))),
        }
    }

    fn concurrency(&self) -> usize {
        8
    }

    /// Each webhook has a time-out of its own, which ends sooner than this one.
    fn timeout(&self) -> Duration {
        let longest = self.by_name.values().map(|webhook| webhook.timeout).max();
        longest.unwrap_or_default() + Duration::from_secs(5)
    }
}

async fn post(webhook: &Webhook, notice: &Notice<'_>) -> Result<String, Failure> {
    let id = notice.id();
    let unix_time = Timestamp::now().as_micros() / 1_000_000;
    let body = body(notice, webhook.format);
    let mut request = webhook
        .endpoint
        .request(Method::POST)
        .header("webhook-id", id.to_string())
        .header("webhook-timestamp", unix_time);
    if let Some(key) = &webhook.signing_key {
        let signature = hmac::sign(key, format!("{id}.{unix_time}.{body}").as_bytes());
        request = request.header(
            "webhook-signature",
            format!("v1,{}", STANDARD.encode(signature)),
        );
    }
    let sent = request
        .header("x-csf-count", notice.count())
        .body(body)
        .send()
        .await;
    let response =
        sent.map_err(|error| Failure::unreachable(webhook.endpoint.describe_error(error)))?;
    // The status decides, even if the body then cannot be read.
    let status = response.status().as_u16();
    let wait = retry_after(&response);
    let reply = webhook.endpoint.describe_response(response).await;
    match (status, wait) {
        (200..300, _) => Ok(reply),
        (429 | 503, Some(wait)) => Err(Failure::unreachable(reply).retry_after(wait)),
        (429, None) => Err(Failure::unreachable(reply)),
        (408 | 500.., wait) => Err(Failure::temporary(reply).retry_after(wait.unwrap_or_default())),
        _ => Err(Failure::permanent(reply)),
    }
}

/// The header holds a number of seconds or a date.
fn retry_after(response: &Response) -> Option<Duration> {
    let text = response.headers().get(RETRY_AFTER)?.to_str().ok()?.trim();
    if let Ok(seconds) = text.parse() {
        return Some(Duration::from_secs(seconds));
    }
    httpdate::parse_http_date(text)
        .ok()?
        .duration_since(SystemTime::now())
        .ok()
}

fn body(notice: &Notice<'_>, format: WebhookFormat) -> String {
    if format == WebhookFormat::Text {
        // These three characters are Slack's markup. With them, a parameter could notify a whole
        // channel or disguise a link.
        let mut text = super::headline(notice);
        if !notice.labels().is_empty() {
            text += &format!(" [{}]", notice.labels());
        }
        let text = truncate(&text, MAX_CHAT_TEXT_BYTES)
            .replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('>', "&gt;");
        return serde_json::json!({"text": text}).to_string();
    }
    let mut json = String::new();
    notice.write_json(&mut json);
    json
}
