//! The settings of databases and queues.

use super::files::secret_from;
use super::paths::resolve_paths_in_fields;
use super::{SettingsError, duration};
use crate::{Secret, SecretUrl};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

/// `[datasources.NAME]`: one database.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DatasourceSettings {
    /// `sqlite://PATH` or `postgres://HOST/DATABASE`.
    pub url: SecretUrl,
    /// The user, in place of the one in the URL.
    pub user: Option<String>,
    password: Option<Secret>,
    password_file: Option<PathBuf>,
    /// The maximum number of connections that one process opens.
    pub pool_size: u32,
    /// The time limit for getting a connection, a lock or one response.
    #[serde(with = "duration")]
    pub timeout: Duration,
}

resolve_paths_in_fields!(DatasourceSettings {
    url,
    user,
    password,
    password_file,
    pool_size,
    timeout,
});

impl DatasourceSettings {
    /// Returns the content of `password_file`, or else `password`.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if `password_file` is set and cannot be read as text.
    pub fn password(&self) -> Result<Option<Secret>, SettingsError> {
        secret_from(&self.password, &self.password_file)
    }
}

impl Default for DatasourceSettings {
    fn default() -> Self {
        Self {
            url: SecretUrl::new(""),
            user: None,
            password: None,
            password_file: None,
            pool_size: 8,
            timeout: Duration::from_secs(30),
        }
    }
}

/// `[data_access]`
#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DataAccessSettings {
    /// A file that database errors are also written to.
    pub log: Option<PathBuf>,
}

resolve_paths_in_fields!(DataAccessSettings { log });

/// `[queue]`: the embedded queue or NATS JetStream.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct QueueSettings {
    /// `sqlite://PATH`, or `nats://` or `tls://` URLs separated by commas.
    pub url: SecretUrl,
    /// The URL of the notification queue, if it is not at `url`.
    pub notification_url: Option<SecretUrl>,
    /// The first part of every NATS subject and stream name.
    pub prefix: String,
    /// How long one receive waits for a message.
    #[serde(with = "duration")]
    pub receive_timeout: Duration,
    /// Where an application's messages go if it names no destination.
    pub default_destination: Option<String>,
    /// Aliases for `queue:NAME` and `topic:NAME`.
    pub destinations: BTreeMap<String, String>,
    /// The maximum number of messages in one queue. A full queue refuses new ones.
    pub max_messages: u32,
    /// How many copies JetStream keeps of each queue.
    pub replicas: u8,
    /// The NATS user.
    pub user: Option<String>,
    password: Option<Secret>,
    password_file: Option<PathBuf>,
    token: Option<Secret>,
    token_file: Option<PathBuf>,
    /// A NATS `.creds` file.
    pub credentials_file: Option<PathBuf>,
    /// Whether TLS is required. A `tls://` URL, `ca_file` or `cert_file` implies it.
    pub tls: bool,
    /// A private certificate authority, as PEM.
    pub ca_file: Option<PathBuf>,
    /// Our own certificate, for servers that verify clients.
    pub cert_file: Option<PathBuf>,
    /// The key of `cert_file`.
    pub key_file: Option<PathBuf>,
}

resolve_paths_in_fields!(QueueSettings {
    url,
    notification_url,
    prefix,
    receive_timeout,
    default_destination,
    destinations,
    max_messages,
    replicas,
    user,
    password,
    password_file,
    token,
    token_file,
    credentials_file,
    tls,
    ca_file,
    cert_file,
    key_file,
});

impl QueueSettings {
    /// Returns the content of `password_file`, or else `password`.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if `password_file` is set and cannot be read as text.
    pub fn password(&self) -> Result<Option<Secret>, SettingsError> {
        secret_from(&self.password, &self.password_file)
    }

    /// Returns the content of `token_file`, or else `token`.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if `token_file` is set and cannot be read as text.
    pub fn token(&self) -> Result<Option<Secret>, SettingsError> {
        secret_from(&self.token, &self.token_file)
    }
}

impl Default for QueueSettings {
    fn default() -> Self {
        Self {
            url: SecretUrl::new("sqlite://data/queue.db"),
            notification_url: None,
            prefix: "csf".into(),
            receive_timeout: Duration::from_secs(10),
            default_destination: None,
            destinations: BTreeMap::new(),
            max_messages: 10_000_000,
            replicas: 1,
            user: None,
            password: None,
            password_file: None,
            token: None,
            token_file: None,
            credentials_file: None,
            tls: false,
            ca_file: None,
            cert_file: None,
            key_file: None,
        }
    }
}
