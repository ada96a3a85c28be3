//! The settings of what speaks HTTP: our own server, webhooks, and the source of a mail token.

use super::paths::{has_no_paths, resolve_paths_in_fields};
use super::{SettingsError, choice, duration, secret};
use crate::Secret;
use serde::{Deserialize, Deserializer, Serialize};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

/// `[http]`: what `csf-notifier` serves.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct HttpSettings {
    /// `ADDRESS:PORT`. While it is unset, nothing listens.
    pub listen: Option<String>,
    /// Our certificate and its chain, as PEM. With it, the server speaks TLS.
    pub cert_file: Option<PathBuf>,
    /// The key of `cert_file`.
    pub key_file: Option<PathBuf>,
    /// The largest body of a request, in MiB.
    pub max_body_mib: u16,
    /// The connections that are served at once. Further ones wait.
    pub max_connections: u16,
    /// The longest wait for the head of a request, and then for its body and our answer.
    #[serde(with = "duration")]
    pub timeout: Duration,
    /// How long someone stays signed in.
    #[serde(with = "duration")]
    pub login_lifetime: Duration,
    /// Whether a proxy in front speaks TLS, so that cookies must be sent over nothing else.
    /// `cert_file` says so too.
    pub secure_cookies: bool,
}

resolve_paths_in_fields!(HttpSettings {
    listen,
    cert_file,
    key_file,
    max_body_mib,
    max_connections,
    timeout,
    login_lifetime,
    secure_cookies,
});

impl Default for HttpSettings {
    fn default() -> Self {
        let timeout = Duration::from_secs(30);
        Self {
            listen: None,
            cert_file: None,
            key_file: None,
            max_body_mib: 4,
            max_connections: 512,
            timeout,
            login_lifetime: Duration::from_secs(12 * 3600),
            secure_cookies: false,
        }
    }
}

/// `webhooks.NAME.format`
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum WebhookFormat {
    /// The whole event.
    Json,
    /// `{"text":…}`, for chat tools.
    Text,
}

has_no_paths!(WebhookFormat);

impl<'de> Deserialize<'de> for WebhookFormat {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        choice::deserialize(
            deserializer,
            &[(Self::Json, &["json"]), (Self::Text, &["text"])],
        )
    }
}

/// `[webhooks.NAME]`: one URL that events are posted to.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct WebhookSettings {
    url: Option<Secret>,
    url_file: Option<PathBuf>,
    /// What the body is.
    pub format: WebhookFormat,
    headers: BTreeMap<String, Secret>,
    header_files: BTreeMap<String, PathBuf>,
    secret: Option<Secret>,
    secret_file: Option<PathBuf>,
    /// A private certificate authority, as PEM, trusted beside the system's.
    pub ca_file: Option<PathBuf>,
    /// The longest wait for one answer.
    #[serde(with = "duration")]
    pub timeout: Duration,
}

resolve_paths_in_fields!(WebhookSettings {
    url,
    url_file,
    format,
    headers,
    header_files,
    secret,
    secret_file,
    ca_file,
    timeout,
});

impl WebhookSettings {
    /// `url`, or the content of `url_file`. It is a secret, since a chat tool's URL is its
    /// password.
    pub fn url(&self) -> Result<Option<Secret>, SettingsError> {
        secret(&self.url, &self.url_file)
    }

    /// `secret`, or the content of `secret_file`: the key that signs each request.
    pub fn secret(&self) -> Result<Option<Secret>, SettingsError> {
        secret(&self.secret, &self.secret_file)
    }

    /// `headers`, and the contents of `header_files`.
    pub fn headers(&self) -> Result<BTreeMap<String, Secret>, SettingsError> {
        let mut headers = self.headers.clone();
        for (name, file) in &self.header_files {
            headers.extend(secret(&None, &Some(file.clone()))?.map(|value| (name.clone(), value)));
        }
        Ok(headers)
    }
}

impl Default for WebhookSettings {
    fn default() -> Self {
        Self {
            url: None,
            url_file: None,
            format: WebhookFormat::Json,
            headers: BTreeMap::new(),
            header_files: BTreeMap::new(),
            secret: None,
            secret_file: None,
            ca_file: None,
            timeout: Duration::from_secs(15),
        }
    }
}

/// `[smtp.oauth2]`: where the token for an XOAUTH2 login comes from.
#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct OAuth2Settings {
    pub(super) token_file: Option<PathBuf>,
    /// An endpoint that gives tokens for client credentials.
    pub token_url: Option<String>,
    /// Who we are to that endpoint.
    pub client_id: Option<String>,
    client_secret: Option<Secret>,
    client_secret_file: Option<PathBuf>,
    /// What we ask it for.
    pub scope: Option<String>,
}

resolve_paths_in_fields!(OAuth2Settings {
    token_file,
    token_url,
    client_id,
    client_secret,
    client_secret_file,
    scope,
});

impl OAuth2Settings {
    /// What `token_file` holds now. Another program keeps it fresh.
    pub fn token(&self) -> Result<Option<Secret>, SettingsError> {
        secret(&None, &self.token_file)
    }

    /// `client_secret`, or the content of `client_secret_file`.
    pub fn client_secret(&self) -> Result<Option<Secret>, SettingsError> {
        secret(&self.client_secret, &self.client_secret_file)
    }
}
