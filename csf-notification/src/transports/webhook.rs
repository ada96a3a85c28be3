//! `HTTP`: a POST for each event, signed as Standard Webhooks says.

use crate::transport::within;
use crate::{Attempt, Failure, Transport};
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
use csf_clients::internal::Endpoint;
use csf_core::internal::text::cut;
use csf_core::settings::{WebhookFormat, WebhookSettings};
use csf_core::{SettingsError, Timestamp};
use csf_message_handling::Notice;
use reqwest::header::RETRY_AFTER;
use reqwest::{Method, Response};
use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

/// Chat tools refuse much more.
const LONGEST_CHAT_TEXT: usize = 3000;

struct Webhook {
    endpoint: Endpoint,
    format: WebhookFormat,
    key: Option<hmac::Key>,
    timeout: Duration,
}

impl Webhook {
    fn new(name: &str, settings: &WebhookSettings) -> Result<Self, SettingsError> {
        let invalid = |key: &str, problem: &str| {
            SettingsError::invalid(format!("webhooks.{name}.{key}"), problem)
        };
        let url = settings
            .url()?
            .ok_or_else(|| invalid("url", "it is missing"))?;
        let endpoint = Endpoint::new(
            url.expose(),
            "application/json",
            settings.headers()?,
            settings.ca_file.as_deref(),
            settings.timeout,
        );
        let key = settings.secret()?.map(|secret| {
            let encoded = secret
                .expose()
                .trim()
                .trim_start_matches("whsec_")
                .trim_end_matches('=');
            let key = STANDARD_NO_PAD
                .decode(encoded)
                .ok()
                .filter(|key| !key.is_empty());
            key.ok_or_else(|| {
                invalid(
                    "secret",
                    "expected whsec_ and then Base64, such as `openssl rand -base64 32` gives",
                )
            })
        });
        Ok(Self {
            endpoint: endpoint.map_err(|(key, problem)| invalid(key, &problem))?,
            key: key
                .transpose()?
                .map(|key| hmac::Key::new(hmac::HMAC_SHA256, &key)),
            format: settings.format,
            timeout: settings.timeout,
        })
    }

    async fn post(&self, notice: &Notice<'_>) -> Result<String, Failure> {
        let (id, second, body) = (
            notice.id(),
            Timestamp::now().as_micros() / 1_000_000,
            body(notice, self.format),
        );
        let mut request = self.endpoint.request(Method::POST);
        request = request
            .header("webhook-id", id.to_string())
            .header("webhook-timestamp", second);
        if let Some(key) = &self.key {
            let signature = hmac::sign(key, format!("{id}.{second}.{body}").as_bytes());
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
            sent.map_err(|error| Failure::unreachable(self.endpoint.no_answer(error)))?;
        let (status, wait) = (response.status(), retry_after(&response));
        // The status decides, even if the body then fails.
        let reply = self.endpoint.reply(response).await;
        match (status.as_u16(), wait) {
            (200..300, _) => Ok(reply),
            (429 | 503, Some(wait)) => Err(Failure::unreachable(reply).retry_after(wait)),
            (429, None) => Err(Failure::unreachable(reply)),
            (408 | 500.., wait) => {
                Err(Failure::temporary(reply).retry_after(wait.unwrap_or_default()))
            }
            _ => Err(Failure::permanent(reply)),
        }
    }
}

/// In seconds, or as a date.
fn retry_after(response: &Response) -> Option<Duration> {
    let text = response.headers().get(RETRY_AFTER)?.to_str().ok()?.trim();
    let until = || {
        httpdate::parse_http_date(text)
            .ok()?
            .duration_since(SystemTime::now())
            .ok()
    };
    text.parse().ok().map(Duration::from_secs).or_else(until)
}

fn body(notice: &Notice<'_>, format: WebhookFormat) -> String {
    if format == WebhookFormat::Text {
        // These three are Slack's markup, with which a parameter could ring a whole channel or
        // disguise a link.
        let text = cut(&super::headline(notice), LONGEST_CHAT_TEXT)
            .replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('>', "&gt;");
        return serde_json::json!({"text": text}).to_string();
    }
    let mut json = String::new();
    notice.write_json(&mut json);
    json
}

pub(super) struct WebhookTransport(BTreeMap<String, Webhook>);

impl WebhookTransport {
    pub(super) fn new(webhooks: &BTreeMap<String, WebhookSettings>) -> Result<Self, SettingsError> {
        webhooks
            .iter()
            .map(|(name, settings)| Ok((name.clone(), Webhook::new(name, settings)?)))
            .collect::<Result<_, _>>()
            .map(Self)
    }

    fn webhook(&self, destination: &str) -> Result<&Webhook, Failure> {
        let name = destination.trim().to_lowercase();
        let missing = || match name.contains("://") {
            true => {
                Failure::permanent("the destination must be a name under [webhooks], and not a URL")
            }
            false => Failure::permanent(format_args!(
                "there is no webhook {name}; add [webhooks.{name}] with its url"
            )),
        };
        self.0.get(&name).ok_or_else(missing)
    }
}

impl Transport for WebhookTransport {
    async fn deliver(&self, attempt: &Attempt<'_>) -> Result<String, Failure> {
        self.webhook(attempt.destination())?
            .post(attempt.notice())
            .await
    }

    fn recipients(&self, destination: &str) -> Result<Vec<String>, Failure> {
        self.webhook(destination).map(|_| vec![destination.into()])
    }

    /// Any request might set something off, so it only connects.
    async fn probe(&self, destination: &str) -> Result<(), Failure> {
        let Webhook {
            endpoint: Endpoint { url, .. },
            timeout,
            ..
        } = self.webhook(destination)?;
        let address = format!(
            "{}:{}",
            url.host_str().unwrap_or_default(),
            url.port_or_known_default().unwrap_or(80)
        );
        let connect = async {
            tokio::net::TcpStream::connect(&address)
                .await
                .map(drop)
                .map_err(Failure::unreachable)
        };
        within(*timeout, connect)
            .await
            .map_err(|failure| Failure::unreachable(format_args!("{address}: {failure}")))
    }

    fn concurrency(&self) -> usize {
        8
    }

    /// Each webhook has its own, which ends sooner.
    fn timeout(&self) -> Duration {
        self.0
            .values()
            .map(|webhook| webhook.timeout)
            .max()
            .unwrap_or_default()
            + Duration::from_secs(5)
    }
}
