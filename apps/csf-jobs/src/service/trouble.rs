//! What can be wrong with a job, and the events that say so.

use super::definition::Definition;
use super::run_record::{RunRecord, describe_millis};
use csf_core::Timestamp;
use csf_core::internal::text::whole_number;
use csf_message_handling::{Class, Event, Severity};
use serde::{Deserialize, Serialize};
use std::time::Duration;

pub(super) const FAILED: u32 = 20;
pub(super) const MISSED: u32 = 21;
pub(super) const TOO_LONG: u32 = 22;

/// One thing that has gone wrong.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Trouble {
    pub(super) code: u32,
    /// The rest of the sentence that the code's template begins.
    pub(super) detail: String,
    pub(super) host: String,
    /// When the job was first in trouble.
    pub(super) since: Timestamp,
}

/// Returns the detail of a run that has failed.
pub(super) fn failed(run: &RunRecord) -> String {
    let place = (!run.host.is_empty()).then(|| format!("on {} ", run.host));
    let duration = run
        .summary
        .duration()
        .map(|duration| format!("after {duration} "));
    format!(
        "{}{}({})",
        place.unwrap_or_default(),
        duration.unwrap_or_default(),
        run.detail
    )
}

/// Returns the detail of a run that has passed its limit or, with no limit, has fallen silent.
pub(super) fn too_long(host: &str, started_at: Timestamp, limit: Option<Duration>) -> String {
    let place = (!host.is_empty()).then(|| format!(" on {host}"));
    let reason = match limit {
        Some(limit) => format!("may take {}", describe_millis(limit.as_millis() as u64)),
        None => "has been silent for five minutes".into(),
    };
    format!(
        "it started{} at {started_at}, and {reason}",
        place.unwrap_or_default()
    )
}

/// An event that is to be raised.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Announcement {
    pub(super) trouble: Trouble,
    pub(super) output: String,
    pub(super) is_resolved: bool,
}

impl Announcement {
    pub(super) fn to_event(&self, job: &str, definition: &Definition) -> Event {
        let Trouble {
            code,
            detail,
            host,
            since,
        } = &self.trouble;
        let severity = whole_number(&definition.severity).map_or_else(
            || Severity::from(definition.severity.as_str()),
            Severity::from,
        );
        let class = whole_number(&definition.class)
            .map_or_else(|| Class::from(definition.class.as_str()), Class::from);
        let key = format!("jobs/{job}");
        let mut event = Event::new(*code, severity, class)
            .param(job)
            .param(format!("{detail}\n{}", self.output).trim_end())
            .event_type("job")
            .source(&key)
            .key(key)
            .since(*since);
        if !host.is_empty() {
            event = event.label("host", host);
        }
        event = event.labels(definition.labels.iter().map(|(name, value)| (name, value)));
        if self.is_resolved {
            event.resolved()
        } else {
            event
        }
    }
}
