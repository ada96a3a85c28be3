//! The sections `[webhooks.NAME]`, checked and ready for use.

use super::formats::Format;
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use csf_clients::internal::{Endpoint, TlsFiles};
use csf_core::internal::{FromSettings, NamedFiles};
use csf_core::settings::{HttpSettings, Rate, WebhookSettings};
use csf_core::{Secret, Settings, SettingsError};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

const BAD_SECRET: &str = "expected whsec_ and then Base64, such as `openssl rand -base64 32` gives";

pub(super) struct Webhooks {
    pub(super) by_name: BTreeMap<String, Arc<Webhook>>,
    pub(super) http: HttpSettings,
}

impl FromSettings for Webhooks {
    fn files(settings: &Settings) -> Vec<PathBuf> {
        settings
            .webhooks
            .values()
            .flat_map(NamedFiles::files)
            .collect()
    }

    fn from_settings(settings: &Settings) -> Result<Self, SettingsError> {
        let mut by_name = BTreeMap::new();
        for (name, section) in &settings.webhooks {
            by_name.insert(
                name.clone(),
                Arc::new(Webhook::new(&format!("webhooks.{name}"), section)?),
            );
        }
        Ok(Self {
            by_name,
            http: settings.http.clone(),
        })
    }
}

pub(super) struct Webhook {
    pub(super) endpoint: Endpoint,
    pub(super) format: Format,
    pub(super) signing_key: Option<hmac::Key>,
    pub(super) timeout: Duration,
    /// The shortest time from one request to the next.
    pub(super) interval: Duration,
    pub(super) connections: usize,
}

fn signing_key(secret: &Secret) -> Option<hmac::Key> {
    let encoded = secret.expose().trim().trim_start_matches("whsec_");
    let key = STANDARD_NO_PAD.decode(encoded.trim_end_matches('=')).ok()?;
    (!key.is_empty()).then(|| hmac::Key::new(hmac::HMAC_SHA256, &key))
}

impl Webhook {
    fn new(section: &str, settings: &WebhookSettings) -> Result<Self, SettingsError> {
        let invalid =
            |key: &str, problem: &str| SettingsError::invalid(format!("{section}.{key}"), problem);
        let format = Format::new(section, settings)?;
        let url = settings.url()?.or(format.default_url().map(Secret::new));
        let url = url.ok_or_else(|| invalid("url", "it is missing"))?;
        let tls_files = TlsFiles {
            ca_file: settings.ca_file.clone(),
            cert_file: settings.cert_file.clone(),
            key_file: settings.key_file.clone(),
        };
        let endpoint = Endpoint::new(
            url.expose(),
            format.content_type(),
            settings.headers()?,
            &tls_files,
            settings.timeout,
        );
        let mut endpoint = endpoint.map_err(|setting| setting.in_section(section))?;
        for secret in format.secrets() {
            endpoint.mask(&secret);
        }
        let signing_key = match settings.secret()? {
            Some(secret) => {
                Some(signing_key(&secret).ok_or_else(|| invalid("secret", BAD_SECRET))?)
            }
            None => None,
        };
        // A receiver with a limit is a chat or a pager, in which the order of the messages matters.
        let default_connections = if format.interval().is_zero() { 8 } else { 1 };
        Ok(Self {
            endpoint,
            signing_key,
            timeout: settings.timeout,
            interval: settings
                .rate
                .as_ref()
                .map_or(format.interval(), Rate::interval),
            connections: settings.connections.unwrap_or(default_connections).into(),
            format,
        })
    }
}
