//! A job as the commands, the API and the console show it.

use super::run_record::{Outcome, RunSummary};
use super::state::JobState;
use super::trouble::MISSED;
use csf_core::Timestamp;
use serde::Serialize;

/// How a job is doing. The order is that of a list with trouble first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    /// The latest run has failed, or is taking too long.
    Failed,
    /// A run has not started within its grace.
    Missed,
    /// A run is due, and its grace is not over.
    Late,
    /// A run has started.
    Running,
    /// The job has never run.
    New,
    /// The latest run has succeeded.
    Ok,
    /// The job raises no events.
    Paused,
}

impl Status {
    /// Returns the word for the state.
    pub fn name(self) -> &'static str {
        match self {
            Self::Failed => "failed",
            Self::Missed => "missed",
            Self::Late => "late",
            Self::Running => "running",
            Self::New => "new",
            Self::Ok => "ok",
            Self::Paused => "paused",
        }
    }

    pub(super) fn of(job: &JobState, now: Timestamp) -> Self {
        let has_failed = job.failures_in_a_row > 0
            || job.open_runs.iter().any(|run| run.is_too_long)
            || job
                .trouble
                .as_ref()
                .is_some_and(|trouble| trouble.code != MISSED);
        match job.next_due {
            _ if job.is_paused => Self::Paused,
            _ if job.is_missed => Self::Missed,
            _ if job.open_runs.iter().any(|run| !run.is_too_long) => Self::Running,
            _ if has_failed => Self::Failed,
            Some(due) if due <= now => Self::Late,
            _ if job.last_success.is_some() => Self::Ok,
            _ => Self::New,
        }
    }
}

/// One job.
#[derive(Debug, Clone, Serialize)]
pub struct JobView {
    /// The job's name.
    pub name: String,
    /// How the job is doing.
    pub state: Status,
    /// The schedule in words.
    pub schedule: Option<String>,
    /// The start of the latest run.
    pub last_run: Option<Timestamp>,
    /// The end of the latest run that succeeded.
    pub last_success: Option<Timestamp>,
    /// When the next run should start. For a job that is late or missed, this is in the past.
    pub next_due: Option<Timestamp>,
    /// How many runs have failed since the last success.
    pub failures_in_a_row: u32,
    /// Whether the site file has the job.
    pub is_in_site_file: bool,
    /// The latest few runs, the oldest first.
    #[serde(skip)]
    pub recent_runs: Vec<RunSummary>,
}

impl JobView {
    pub(super) fn of(job: JobState, now: Timestamp) -> Self {
        let last_run = job
            .recent_runs
            .iter()
            .rfind(|run| run.outcome != Outcome::Skipped);
        Self {
            state: Status::of(&job, now),
            schedule: job.definition().describe_schedule(),
            last_run: last_run.map(|run| run.time),
            last_success: job.last_success,
            next_due: job.next_due.filter(|_| !job.is_paused),
            failures_in_a_row: job.failures_in_a_row,
            is_in_site_file: !job.declared.is_empty(),
            name: job.name,
            recent_runs: job.recent_runs,
        }
    }
}
