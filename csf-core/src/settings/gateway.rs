use super::paths::resolve_paths_in_fields;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::time::Duration;

/// `[gateway]`: calling services by name.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct GatewaySettings {
    /// The file with the services' profiles. Relative paths in it start at its folder.
    pub profiles: PathBuf,
    /// The largest payload in MiB, before and after each plugin.
    pub max_payload_mib: u16,
    /// The folder for the last good profiles, and for payloads that were received and then refused
    /// by a plugin.
    pub state_folder: PathBuf,
    /// The path of the library `libexslt`, if the system does not find it by itself.
    pub libexslt: Option<PathBuf>,
    /// How long the dated logs of the services are kept. If this is unset, none is deleted.
    #[serde(with = "super::duration::optional")]
    pub log_retention: Option<Duration>,
}

resolve_paths_in_fields!(GatewaySettings {
    profiles,
    max_payload_mib,
    state_folder,
    libexslt,
    log_retention,
});

impl Default for GatewaySettings {
    fn default() -> Self {
        Self {
            profiles: "services.xml".into(),
            max_payload_mib: 16,
            state_folder: "data/gateway".into(),
            libexslt: None,
            log_retention: None,
        }
    }
}
