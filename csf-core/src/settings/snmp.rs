use super::files::{read_secret, secret_from};
use super::paths::{has_no_paths, resolve_paths_in_fields};
use super::reload::NamedFiles;
use super::{SettingsError, choice, duration};
use crate::Secret;
use serde::{Deserialize, Deserializer, Serialize};
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

/// `[snmp]`
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SnmpSettings {
    community: Secret,
    community_file: Option<PathBuf>,
    /// The OID that the notification and its objects lie under.
    pub oid_root: String,
    /// Our engine id for v3 traps, in hexadecimal; a random one is made and kept if this is unset.
    pub engine_id: Option<String>,
    /// Where the engine id and its boot count are kept.
    pub engine_file: PathBuf,
    /// The time limit for a name lookup. The same limit then applies to the response to an inform.
    #[serde(with = "duration")]
    pub timeout: Duration,
    /// `[snmp.targets.NAME]`
    pub targets: BTreeMap<String, SnmpTarget>,
}

resolve_paths_in_fields!(SnmpSettings {
    community,
    community_file,
    oid_root,
    engine_id,
    engine_file,
    timeout,
    targets,
});

impl SnmpSettings {
    /// Returns the content of `community_file`, or else `community`.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if `community_file` is set and cannot be read as text.
    pub fn community(&self) -> Result<Secret, SettingsError> {
        match &self.community_file {
            Some(file) => read_secret(file),
            None => Ok(self.community.clone()),
        }
    }
}

impl NamedFiles for SnmpSettings {
    fn files(&self) -> Vec<PathBuf> {
        let of_targets = self.targets.values().flat_map(|target| {
            [
                &target.community_file,
                &target.auth_password_file,
                &target.priv_password_file,
            ]
        });
        of_targets
            .chain([&self.community_file])
            .flatten()
            .cloned()
            .collect()
    }
}

impl Default for SnmpSettings {
    fn default() -> Self {
        Self {
            community: Secret::new("public"),
            community_file: None,
            oid_root: "1.3.6.1.4.1.32473.1".into(),
            engine_id: None,
            engine_file: "data/snmp-engine".into(),
            timeout: Duration::from_secs(5),
            targets: BTreeMap::new(),
        }
    }
}

/// `snmp.targets.NAME.version`
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SnmpVersion {
    /// A community, in clear.
    #[default]
    V2c,
    /// A user, with authentication and privacy.
    V3,
}

has_no_paths!(SnmpVersion);

impl<'de> Deserialize<'de> for SnmpVersion {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        choice::deserialize(
            deserializer,
            &[
                (Self::V2c, &["v2c", "v2", "2c", "2"]),
                (Self::V3, &["v3", "3"]),
            ],
        )
    }
}

/// `[snmp.targets.NAME]`: one receiver of traps or informs.
#[derive(Debug, Clone, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SnmpTarget {
    /// `host`, `host:port` or `[v6]:port`.
    pub address: String,
    /// The protocol version.
    pub version: SnmpVersion,
    /// Whether to send informs, which the receiver confirms, in place of traps.
    pub inform: bool,
    community: Option<Secret>,
    community_file: Option<PathBuf>,
    /// The v3 user.
    pub user: Option<String>,
    /// The v3 authentication protocol. It is `SHA-256` if unset.
    pub auth_protocol: Option<String>,
    auth_password: Option<Secret>,
    auth_password_file: Option<PathBuf>,
    /// The v3 privacy protocol. It is `AES-128` if unset.
    pub priv_protocol: Option<String>,
    priv_password: Option<Secret>,
    priv_password_file: Option<PathBuf>,
}

resolve_paths_in_fields!(SnmpTarget {
    address,
    version,
    inform,
    community,
    community_file,
    user,
    auth_protocol,
    auth_password,
    auth_password_file,
    priv_protocol,
    priv_password,
    priv_password_file,
});

impl SnmpTarget {
    /// Returns the content of `community_file`, or else `community`.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if `community_file` is set and cannot be read as text.
    pub fn community(&self) -> Result<Option<Secret>, SettingsError> {
        secret_from(&self.community, &self.community_file)
    }

    /// Returns the content of `auth_password_file`, or else `auth_password`.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if `auth_password_file` is set and cannot be read as text.
    pub fn auth_password(&self) -> Result<Option<Secret>, SettingsError> {
        secret_from(&self.auth_password, &self.auth_password_file)
    }

    /// Returns the content of `priv_password_file`, or else `priv_password`.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if `priv_password_file` is set and cannot be read as text.
    pub fn priv_password(&self) -> Result<Option<Secret>, SettingsError> {
        secret_from(&self.priv_password, &self.priv_password_file)
    }
}
