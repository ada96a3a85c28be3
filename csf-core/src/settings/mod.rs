//! The settings of `arch.toml`. Every one has a default.
//!
//! Once loaded, every path is absolute, and the names of datasources, destinations, SNMP targets,
//! webhooks, transports and code files are in lower case.

mod choice;
mod duration;
mod error;
mod files;
mod gateway;
mod heartbeat;
mod helpdesk;
mod http;
mod jobs;
pub(crate) mod load;
mod notification;
mod paths;
pub(crate) mod properties;
mod rate;
pub(crate) mod reload;
mod search;
mod smtp;
mod snmp;
mod storage;
pub(crate) mod table_names;
mod transports;
pub(crate) mod unknown;
mod validate;
mod webhook;

pub use error::SettingsError;
pub use gateway::GatewaySettings;
pub use heartbeat::HeartbeatSettings;
pub use helpdesk::HelpdeskSettings;
pub use http::{HttpSettings, OAuth2Settings};
pub use jobs::JobSettings;
pub use notification::{
    FallbackMail, LaneQuota, NotificationSettings, RetrySettings, TransportCodes,
};
pub use paths::SettingsPath;
use paths::resolve_paths_in_fields;
pub use rate::Rate;
pub use smtp::{SmtpSettings, SmtpTls};
pub use snmp::{SnmpSettings, SnmpTarget, SnmpVersion};
pub use storage::{DataAccessSettings, DatasourceSettings, QueueSettings};
pub use table_names::TableNames;
use transports::TransportSection;
pub use webhook::{WebhookFormat, WebhookSettings};

use crate::stamps::FileStamps;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

const DEFAULT_DATASOURCE: &str = "archdb";

/// All the settings of an installation. Start with [`Settings::load`].
///
/// The constructors, such as [`load_from`](Self::load_from) and [`from_toml`](Self::from_toml),
/// validate the settings, add `archdb` and make the paths absolute. `Default` and `Deserialize` do
/// none of that. Secrets are masked when the settings are serialized.
#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// `[datasources.NAME]`: the databases. `archdb` is always among them.
    pub datasources: BTreeMap<String, DatasourceSettings>,
    /// `[data_access]`
    pub data_access: DataAccessSettings,
    /// `[queue]`
    pub queue: QueueSettings,
    /// `[message_handling]`
    pub message_handling: MessageHandlingSettings,
    /// `[notification]`
    pub notification: NotificationSettings,
    /// `[smtp]`
    pub smtp: SmtpSettings,
    /// `[snmp]`
    pub snmp: SnmpSettings,
    /// `[codedecode]`
    pub codedecode: CodeDecodeSettings,
    /// `[parameterization]`
    pub parameterization: ParameterizationSettings,
    /// `[tables.NAME]`
    pub tables: TableNames,
    /// `[webhooks.NAME]`
    pub webhooks: BTreeMap<String, WebhookSettings>,
    /// `[gateway]`
    pub gateway: GatewaySettings,
    /// `[helpdesk]`
    pub helpdesk: HelpdeskSettings,
    /// `[jobs]`
    pub jobs: JobSettings,
    /// `[heartbeat]`
    pub heartbeat: HeartbeatSettings,
    /// `[http]`
    pub http: HttpSettings,
    /// `[transports.NAME]`, which [`Settings::transport`] reads.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    transports: BTreeMap<String, TransportSection>,
    /// The keys that were left out because this version does not know them.
    #[serde(skip)]
    unknown_keys: Vec<unknown::UnknownKey>,
    #[serde(skip)]
    folder: PathBuf,
    #[serde(skip)]
    file: Option<PathBuf>,
    /// How `file` was when it was read.
    #[serde(skip)]
    stamp: FileStamps,
}

resolve_paths_in_fields!(Settings {
    datasources, data_access, queue, message_handling, notification, smtp, snmp, codedecode,
    parameterization, tables, webhooks, gateway, helpdesk, jobs, heartbeat, http, transports,
} except { unknown_keys, folder, file, stamp });

impl Settings {
    /// Returns the folder that relative paths start at.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Returns the file that these settings came from, if there was one.
    pub fn file(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    /// Returns the effective settings as TOML, with secrets masked.
    pub fn to_toml(&self) -> String {
        // Only a path that is not Unicode can fail.
        toml::to_string(self).unwrap_or_else(|error| format!("# cannot be shown: {error}\n"))
    }
}

/// `[message_handling]`: raising and formatting events.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MessageHandlingSettings {
    /// The datasource with the levels, templates and routes.
    pub datasource: String,
    /// The queue that raised events go on.
    pub queue: String,
    /// The placeholder for a parameter in a template.
    pub token: String,
    /// A CSV file that overrides the level table while it exists.
    pub level_file: PathBuf,
    /// The time within which a change to the tables takes effect.
    #[serde(with = "duration")]
    pub refresh: Duration,
    /// Where events wait while NATS is unreachable.
    pub spool: PathBuf,
}

resolve_paths_in_fields!(MessageHandlingSettings {
    datasource,
    queue,
    token,
    level_file,
    refresh,
    spool,
});

impl Default for MessageHandlingSettings {
    fn default() -> Self {
        Self {
            datasource: DEFAULT_DATASOURCE.into(),
            queue: "MH_Queue".into(),
            token: "$".into(),
            level_file: "loglevel.csv".into(),
            refresh: Duration::from_secs(2),
            spool: "data/spool.db".into(),
        }
    }
}

/// `[codedecode]`: cached code tables.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct CodeDecodeSettings {
    /// The datasource with the code tables.
    pub datasource: String,
    /// How often loaded tables are read again.
    #[serde(with = "duration")]
    pub refresh: Duration,
    /// Code tables that are flat files, by name.
    pub files: BTreeMap<String, PathBuf>,
}

resolve_paths_in_fields!(CodeDecodeSettings {
    datasource,
    refresh,
    files,
});

impl Default for CodeDecodeSettings {
    fn default() -> Self {
        Self {
            datasource: DEFAULT_DATASOURCE.into(),
            refresh: Duration::from_secs(60),
            files: BTreeMap::new(),
        }
    }
}

/// `[parameterization]`: connection profiles and named values.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ParameterizationSettings {
    /// The datasource with the profiles.
    pub datasource: String,
    /// The file with the keys that encrypt passwords.
    pub key_file: PathBuf,
}

resolve_paths_in_fields!(ParameterizationSettings {
    datasource,
    key_file,
});

impl Default for ParameterizationSettings {
    fn default() -> Self {
        Self {
            datasource: DEFAULT_DATASOURCE.into(),
            key_file: "data/secret.key".into(),
        }
    }
}
