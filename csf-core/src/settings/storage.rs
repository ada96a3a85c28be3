//! The settings of databases and queues.

use super::paths::resolve_paths_in_fields;
use super::{SettingsError, duration, secret};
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
    /// The most connections that one process opens.
    pub pool_size: u32,
    /// The longest wait for a connection, a lock or one answer.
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
    /// `password`, or the content of `password_file`.
    pub fn password(&self) -> Result<Option<Secret>, SettingsError> {
        secret(&self.password, &self.password_file)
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
    /// Another home for the notification queue.
    pub notification_url: Option<SecretUrl>,
    /// The first part of every NATS subject and stream name.
    pub prefix: String,
    /// How long one receive waits for a message.
    #[serde(with = "duration")]
    pub receive_timeout: Duration,
    /// Where an application's messages go if it names no destination.
    pub default_destination: Option<String>,
    /// Other names for `queue:NAME` and `topic:NAME`.
    pub destinations: BTreeMap<String, String>,
    /// The most messages that one queue holds; past that it refuses new ones.
    pub max_messages: u32,
    /// The copies that JetStream keeps of each queue.
    pub replicas: u8,
    /// The NATS user.
    pub user: Option<String>,
    password: Option<Secret>,
    password_file: Option<PathBuf>,
    token: Option<Secret>,
    token_file: Option<PathBuf>,
    /// A NATS `.creds` file.
    pub credentials_file: Option<PathBuf>,
    /// Whether to insist on TLS. A `tls://` URL, `ca_file` or `cert_file` does so too.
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
    /// `password`, or the content of `password_file`.
    pub fn password(&self) -> Result<Option<Secret>, SettingsError> {
        secret(&self.password, &self.password_file)
    }

    /// `token`, or the content of `token_file`.
    pub fn token(&self) -> Result<Option<Secret>, SettingsError> {
        secret(&self.token, &self.token_file)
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
