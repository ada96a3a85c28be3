use super::duration;
use super::paths::resolve_paths_in_fields;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// `[jobs]`: watching batch jobs. The jobs themselves are in the site file.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct JobSettings {
    /// The queue in which reports of runs wait for a notifier.
    pub queue: String,
    /// How long a run is kept.
    #[serde(with = "duration")]
    pub run_retention: Duration,
}

resolve_paths_in_fields!(JobSettings {
    queue,
    run_retention
});

impl Default for JobSettings {
    fn default() -> Self {
        Self {
            queue: "JobReports".into(),
            run_retention: Duration::from_secs(90 * 24 * 3600),
        }
    }
}
