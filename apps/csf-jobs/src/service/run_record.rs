//! One run, as it is kept.

use csf_core::Timestamp;
use serde::{Deserialize, Serialize};

/// How a run has gone so far.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// The run has started.
    Running,
    /// The run has succeeded.
    Ok,
    /// The run has failed.
    Failed,
    /// No end is expected any more. If one comes after all, it counts.
    Lost,
    /// The run did not start, since the one before it was still going.
    Skipped,
    /// This is a text that the job has sent, and not a run.
    Log,
}

impl Outcome {
    pub(super) const ALL: [Self; 6] = [
        Self::Running,
        Self::Ok,
        Self::Failed,
        Self::Lost,
        Self::Skipped,
        Self::Log,
    ];

    /// Returns the word for the outcome.
    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Ok => "ok",
            Self::Failed => "failed",
            Self::Lost => "lost",
            Self::Skipped => "skipped",
            Self::Log => "log",
        }
    }
}

/// What a list shows of a run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RunSummary {
    /// Identifies the run among those of its job.
    pub id: String,
    /// The start, or the end if no start was reported.
    pub time: Timestamp,
    /// How the run has gone.
    pub outcome: Outcome,
    /// How long the run took, if both its start and its end are known.
    pub duration_ms: Option<u64>,
}

impl RunSummary {
    /// Returns the duration in words, such as `1m 5s`.
    pub fn duration(&self) -> Option<String> {
        self.duration_ms.map(describe_millis)
    }
}

/// All that is kept of a run.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct RunRecord {
    /// When the run was, and how it went.
    #[serde(flatten)]
    pub summary: RunSummary,
    /// The machine that ran it, if that is known.
    pub host: String,
    /// Why it failed.
    pub detail: String,
    /// The end of its output.
    pub output: String,
    /// The id of the report that ended it.
    #[serde(skip)]
    pub(super) ended_by: Option<String>,
}

pub(super) fn describe_millis(millis: u64) -> String {
    let seconds = millis / 1000;
    match seconds {
        0 => format!("{millis}ms"),
        1..60 => format!("{seconds}s"),
        60..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        _ => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
    }
}
