//! The settings of our HTTP server, and of OAuth 2 tokens for mail.

use super::files::{read_secret, secret_from};
use super::paths::resolve_paths_in_fields;
use super::{SettingsError, duration};
use crate::Secret;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::time::Duration;

/// `[http]`: what `csf-notifier` serves.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct HttpSettings {
    /// The `ADDRESS:PORT` to listen on. If it is unset, the server does not start.
    pub listen: Option<String>,
    /// The URL at which people reach the pages, such as `https://ops.example.com`. With it,
    /// messages have links.
    pub public_url: Option<String>,
    /// Our certificate and its chain, as PEM. With it, the server speaks TLS.
    pub cert_file: Option<PathBuf>,
    /// The key of `cert_file`.
    pub key_file: Option<PathBuf>,
    /// The largest body of a request, in MiB.
    pub max_body_mib: u16,
    /// How many connections are served at once. Further ones wait.
    pub max_connections: u16,
    /// The time limit for reading the head of a request. The same limit then applies to its body
    /// and our response.
    #[serde(with = "duration")]
    pub timeout: Duration,
    /// How long someone stays signed in.
    #[serde(with = "duration")]
    pub login_lifetime: Duration,
    /// Whether cookies are sent only over TLS. Set this if a proxy in front terminates TLS;
    /// `cert_file` implies it.
    pub secure_cookies: bool,
}

resolve_paths_in_fields!(HttpSettings {
    listen,
    public_url,
    cert_file,
    key_file,
    max_body_mib,
    max_connections,
    timeout,
    login_lifetime,
    secure_cookies,
});

impl HttpSettings {
    /// Returns the public URL of a path that starts with a slash, if `public_url` is set.
    pub fn link_to(&self, path: &str) -> Option<String> {
        let base = self.public_url.as_deref()?.trim_end_matches('/');
        Some(format!("{base}{path}"))
    }
}

impl Default for HttpSettings {
    fn default() -> Self {
        Self {
            listen: None,
            public_url: None,
            cert_file: None,
            key_file: None,
            max_body_mib: 4,
            max_connections: 512,
            timeout: Duration::from_secs(30),
            login_lifetime: Duration::from_secs(12 * 3600),
            secure_cookies: false,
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
    /// Our client id at `token_url`.
    pub client_id: Option<String>,
    client_secret: Option<Secret>,
    pub(super) client_secret_file: Option<PathBuf>,
    /// The scope that we request from `token_url`.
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
    /// Returns what `token_file` holds now. Another program keeps that file up to date.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if `token_file` is set and cannot be read as text.
    pub fn token(&self) -> Result<Option<Secret>, SettingsError> {
        self.token_file.as_deref().map(read_secret).transpose()
    }

    /// Returns the content of `client_secret_file`, or else `client_secret`.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if `client_secret_file` is set and cannot be read as text.
    pub fn client_secret(&self) -> Result<Option<Secret>, SettingsError> {
        secret_from(&self.client_secret, &self.client_secret_file)
    }
}
