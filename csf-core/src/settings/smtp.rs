use super::files::secret_from;
use super::paths::{has_no_paths, resolve_paths_in_fields};
use super::reload::NamedFiles;
use super::{OAuth2Settings, Rate, SettingsError, choice, duration};
use crate::{Secret, SecretUrl};
use serde::{Deserialize, Deserializer, Serialize};
use std::path::PathBuf;
use std::time::Duration;

/// `smtp.tls`
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SmtpTls {
    /// STARTTLS if the server offers it.
    Opportunistic,
    /// STARTTLS is required. Without it, no mail is sent.
    Starttls,
    /// TLS from the first byte.
    Implicit,
    /// No TLS. Only this mode sends a password in clear.
    None,
}

has_no_paths!(SmtpTls);

impl<'de> Deserialize<'de> for SmtpTls {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        choice::deserialize(
            deserializer,
            &[
                (Self::Opportunistic, &["opportunistic"]),
                (Self::Starttls, &["starttls"]),
                (Self::Implicit, &["implicit"]),
                (Self::None, &["none"]),
            ],
        )
    }
}

/// `[smtp]`: the mail server.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SmtpSettings {
    /// `smtp://HOST:PORT`; `smtps://` means implicit TLS.
    pub url: SecretUrl,
    /// When to use TLS.
    pub tls: SmtpTls,
    /// The sender of a mail whose team or group names none: `address` or `Name <address>`.
    pub from: Option<String>,
    /// The name with which CSF greets the server. The default is the host's name if that has a
    /// domain, and else its address.
    pub helo_name: Option<String>,
    /// The user to log in as.
    pub user: Option<String>,
    password: Option<Secret>,
    password_file: Option<PathBuf>,
    /// If this is set, `user` logs in by XOAUTH2 and needs no password.
    pub oauth2: Option<OAuth2Settings>,
    /// A private certificate authority, as PEM, trusted beside the system's.
    pub ca_file: Option<PathBuf>,
    /// The time limit for connecting. The same limit then applies to each mail.
    #[serde(with = "duration")]
    pub timeout: Duration,
    /// How many mails one lane sends at the same time.
    pub connections: u16,
    /// How fast all lanes together may send. The default is no limit.
    pub rate: Option<Rate>,
}

resolve_paths_in_fields!(SmtpSettings {
    url,
    tls,
    from,
    helo_name,
    rate,
    user,
    password,
    password_file,
    oauth2,
    ca_file,
    timeout,
    connections,
});

impl SmtpSettings {
    /// Returns the content of `password_file`, or else `password`.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if `password_file` is set and cannot be read as text.
    pub fn password(&self) -> Result<Option<Secret>, SettingsError> {
        secret_from(&self.password, &self.password_file)
    }
}

impl NamedFiles for SmtpSettings {
    fn files(&self) -> Vec<PathBuf> {
        let client_secret_file = self.oauth2.iter().map(|oauth2| &oauth2.client_secret_file);
        let files = [&self.password_file, &self.ca_file]
            .into_iter()
            .chain(client_secret_file);
        files.flatten().cloned().collect()
    }
}

impl Default for SmtpSettings {
    fn default() -> Self {
        Self {
            url: SecretUrl::new("smtp://localhost:25"),
            tls: SmtpTls::Opportunistic,
            from: None,
            helo_name: None,
            rate: None,
            user: None,
            password: None,
            password_file: None,
            oauth2: None,
            ca_file: None,
            timeout: Duration::from_secs(30),
            connections: 8,
        }
    }
}
