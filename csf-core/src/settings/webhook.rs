use super::files::{read_secret, secret_from};
use super::paths::{has_no_paths, resolve_paths_in_fields};
use super::reload::NamedFiles;
use super::{Rate, SettingsError, choice, duration};
use crate::Secret;
use serde::{Deserialize, Deserializer, Serialize};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

/// `webhooks.NAME.format`
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum WebhookFormat {
    /// The whole event.
    Json,
    /// `{"text":…}`, for chat tools.
    Text,
    /// A message for an incoming webhook of Slack.
    Slack,
    /// An Adaptive Card for a workflow of Microsoft Teams.
    Teams,
    /// A message for a webhook of Discord.
    Discord,
    /// A message for an incoming webhook of Mattermost.
    Mattermost,
    /// A message for a webhook of Google Chat.
    GoogleChat,
    /// A call of `sendMessage` in the Bot API of Telegram.
    Telegram,
    /// A message for a topic of ntfy.
    Ntfy,
    /// An event for version 2 of the Events API of PagerDuty.
    Pagerduty,
    /// The JSON of the operator's template.
    Template,
}

has_no_paths!(WebhookFormat);

impl<'de> Deserialize<'de> for WebhookFormat {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        choice::deserialize(
            deserializer,
            &[
                (Self::Json, &["json"]),
                (Self::Text, &["text"]),
                (Self::Slack, &["slack"]),
                (Self::Teams, &["teams"]),
                (Self::Discord, &["discord"]),
                (Self::Mattermost, &["mattermost"]),
                (Self::GoogleChat, &["google-chat", "google_chat"]),
                (Self::Telegram, &["telegram"]),
                (Self::Ntfy, &["ntfy"]),
                (Self::Pagerduty, &["pagerduty"]),
                (Self::Template, &["template"]),
            ],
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
    /// The format of the request body.
    pub format: WebhookFormat,
    /// The chat to which the format `telegram` sends.
    pub chat_id: Option<String>,
    routing_key: Option<Secret>,
    routing_key_file: Option<PathBuf>,
    template: Option<Secret>,
    template_file: Option<PathBuf>,
    /// How fast requests may be sent. The default depends on the format.
    pub rate: Option<Rate>,
    /// How many requests one lane sends at the same time. The default depends on the format.
    pub connections: Option<u16>,
    headers: BTreeMap<String, Secret>,
    header_files: BTreeMap<String, PathBuf>,
    secret: Option<Secret>,
    secret_file: Option<PathBuf>,
    /// A private certificate authority, as PEM, trusted beside the system's.
    pub ca_file: Option<PathBuf>,
    /// Our certificate and its chain, as PEM, for a receiver that verifies its clients.
    pub cert_file: Option<PathBuf>,
    /// The key of `cert_file`.
    pub key_file: Option<PathBuf>,
    /// The time limit for one response.
    #[serde(with = "duration")]
    pub timeout: Duration,
}

resolve_paths_in_fields!(WebhookSettings {
    url,
    url_file,
    format,
    chat_id,
    routing_key,
    routing_key_file,
    template,
    template_file,
    rate,
    connections,
    cert_file,
    key_file,
    headers,
    header_files,
    secret,
    secret_file,
    ca_file,
    timeout,
});

impl WebhookSettings {
    /// Returns the content of `url_file`, or else `url`. The URL is a secret, since a chat tool's
    /// URL acts as its password.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if `url_file` is set and cannot be read as text.
    pub fn url(&self) -> Result<Option<Secret>, SettingsError> {
        secret_from(&self.url, &self.url_file)
    }

    /// Returns the key that signs each request: the content of `secret_file`, or else `secret`.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if `secret_file` is set and cannot be read as text.
    pub fn secret(&self) -> Result<Option<Secret>, SettingsError> {
        secret_from(&self.secret, &self.secret_file)
    }

    /// Returns the integration key of the format `pagerduty`: the content of `routing_key_file`, or
    /// else `routing_key`.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if `routing_key_file` is set and cannot be read as text.
    pub fn routing_key(&self) -> Result<Option<Secret>, SettingsError> {
        secret_from(&self.routing_key, &self.routing_key_file)
    }

    /// Returns the body of the format `template`: the content of `template_file`, or else
    /// `template`. It is a secret, since some receivers want their key in the body.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if `template_file` is set and cannot be read as text.
    pub fn template(&self) -> Result<Option<Secret>, SettingsError> {
        secret_from(&self.template, &self.template_file)
    }

    /// Returns `headers` together with the contents of `header_files`, which take precedence.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if one of `header_files` cannot be read as text.
    pub fn headers(&self) -> Result<BTreeMap<String, Secret>, SettingsError> {
        let mut headers = self.headers.clone();
        for (name, file) in &self.header_files {
            headers.insert(name.clone(), read_secret(file)?);
        }
        Ok(headers)
    }
}

impl NamedFiles for WebhookSettings {
    fn files(&self) -> Vec<PathBuf> {
        let files = [
            &self.url_file,
            &self.routing_key_file,
            &self.template_file,
            &self.secret_file,
            &self.ca_file,
            &self.cert_file,
            &self.key_file,
        ];
        files
            .into_iter()
            .flatten()
            .chain(self.header_files.values())
            .cloned()
            .collect()
    }
}

impl Default for WebhookSettings {
    fn default() -> Self {
        Self {
            url: None,
            url_file: None,
            format: WebhookFormat::Json,
            chat_id: None,
            routing_key: None,
            routing_key_file: None,
            template: None,
            template_file: None,
            rate: None,
            connections: None,
            cert_file: None,
            key_file: None,
            headers: BTreeMap::new(),
            header_files: BTreeMap::new(),
            secret: None,
            secret_file: None,
            ca_file: None,
            timeout: Duration::from_secs(15),
        }
    }
}
