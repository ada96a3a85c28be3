use super::files::secret_from;
use super::paths::resolve_paths_in_fields;
use super::{SettingsError, duration};
use crate::Secret;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::time::Duration;

/// `[heartbeat]`: a URL that the notifier calls while it is delivering, for a dead man's switch.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct HeartbeatSettings {
    url: Option<Secret>,
    url_file: Option<PathBuf>,
    /// The time from one call to the next.
    #[serde(with = "duration")]
    pub interval: Duration,
    /// The calls stop while anything has been waiting in a queue for longer than this.
    #[serde(with = "duration")]
    pub max_delay: Duration,
}

resolve_paths_in_fields!(HeartbeatSettings {
    url,
    url_file,
    interval,
    max_delay
});

impl Default for HeartbeatSettings {
    fn default() -> Self {
        Self {
            url: None,
            url_file: None,
            interval: Duration::from_secs(60),
            max_delay: Duration::from_secs(15 * 60),
        }
    }
}

impl HeartbeatSettings {
    /// Returns the content of `url_file`, or else `url`.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if `url_file` is set and cannot be read as text.
    pub fn url(&self) -> Result<Option<Secret>, SettingsError> {
        secret_from(&self.url, &self.url_file)
    }
}
