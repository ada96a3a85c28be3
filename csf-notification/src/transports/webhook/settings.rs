//! One section `[webhooks.NAME]`, checked and ready for use.

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use csf_clients::internal::Endpoint;
use csf_core::settings::{WebhookFormat, WebhookSettings};
use csf_core::{Secret, SettingsError};
use std::time::Duration;

const BAD_SECRET: &str = "expected whsec_ and then Base64, such as `openssl rand -base64 32` gives";

pub(super) struct Webhook {
    pub(super) endpoint: Endpoint,
    pub(super) format: WebhookFormat,
    pub(super) signing_key: Option<hmac::Key>,
    pub(super) timeout: Duration,
}

fn signing_key(secret: &Secret) -> Option<hmac::Key> {
    let encoded = secret.expose().trim().trim_start_matches("whsec_");
    let key = STANDARD_NO_PAD.decode(encoded.trim_end_matches('=')).ok()?;
    (!key.is_empty()).then(|| hmac::Key::new(hmac::HMAC_SHA256, &key))
}

impl Webhook {
    pub(super) fn new(name: &str, settings: &WebhookSettings) -> Result<Self, SettingsError> {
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
        let endpoint = endpoint.map_err(|setting| invalid(setting.name, &setting.problem))?;
        let signing_key = match settings.secret()? {
            Some(secret) => {
                Some(signing_key(&secret).ok_or_else(|| invalid("secret", BAD_SECRET))?)
            }
            None => None,
        };
        Ok(Self {
            endpoint,
            format: settings.format,
            signing_key,
            timeout: settings.timeout,
        })
    }
}
