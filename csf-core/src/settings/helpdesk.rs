use super::paths::resolve_paths_in_fields;
use super::{DEFAULT_DATASOURCE, duration};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// `[helpdesk]`
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct HelpdeskSettings {
    /// The datasource with the cases and the locations.
    pub datasource: String,
    /// Whether this process runs case logging, the users' half.
    pub case_logging: bool,
    /// Whether this process runs case management, the assistants' half.
    pub case_management: bool,
    /// The queue from case logging to case management.
    pub request_queue: String,
    /// The queue from case management to case logging.
    pub response_queue: String,
    /// How long a case may stay open before it raises an event.
    #[serde(with = "duration")]
    pub escalate_after: Duration,
}

resolve_paths_in_fields!(HelpdeskSettings {
    datasource,
    case_logging,
    case_management,
    request_queue,
    response_queue,
    escalate_after,
});

impl Default for HelpdeskSettings {
    fn default() -> Self {
        Self {
            datasource: DEFAULT_DATASOURCE.into(),
            case_logging: true,
            case_management: true,
            request_queue: "requestQueue".into(),
            response_queue: "responseQueue".into(),
            escalate_after: Duration::from_secs(4 * 3600),
        }
    }
}
