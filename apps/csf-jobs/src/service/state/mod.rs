//! The state of one job, and how reports and the passing of time change it. Nothing here does I/O
//! or reads a clock.
//!
//! ```text
//!            start            success
//! new, ok ─────────▶ running ─────────▶ ok        A success after trouble resolves it.
//!    │ due              │ failure, too long
//!    ▼                  ▼
//!  late ──▶ missed    failed                      Each of these two raises an event.
//! ```
//!
//! Reports can come in any order, so their times decide and not their order. The state is stored as
//! JSON, and a field that is added later must have a default.

mod reports;

use super::definition::{Definition, JobSettings};
use super::run_record::{Outcome, RunRecord, RunSummary};
use super::trouble::{Announcement, MISSED, TOO_LONG, Trouble, too_long};
use csf_core::Timestamp;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// A run that reports every minute is lost after this much silence.
const MAX_SILENCE: Duration = Duration::from_secs(300);
const MAX_RECENT_RUNS: usize = 8;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct JobState {
    pub(super) name: String,
    /// The settings from the site file. A job that is not in the file has none.
    pub(super) declared: JobSettings,
    /// The latest value that a `csf run` has given to each setting.
    flags: JobSettings,
    pub(super) is_paused: bool,
    pub(super) next_due: Option<Timestamp>,
    /// Whether the miss of `next_due` has been raised.
    pub(super) is_missed: bool,
    pub(super) open_runs: Vec<OpenRun>,
    /// The latest runs, the oldest first.
    pub(super) recent_runs: Vec<RunSummary>,
    pub(super) last_success: Option<Timestamp>,
    last_end: Option<Timestamp>,
    /// The time of the latest end that had no run id and found no start.
    last_unpaired_end: Option<Timestamp>,
    pub(super) failures_in_a_row: u32,
    /// The latest trouble that has been raised and not resolved.
    pub(super) trouble: Option<Trouble>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct OpenRun {
    id: String,
    /// Whether the job has given the id. If not, any end without one may close the run.
    has_own_id: bool,
    started_at: Timestamp,
    /// When the run last said that it is alive. A run that was pinged never does.
    alive_at: Option<Timestamp>,
    host: String,
    pub(super) is_too_long: bool,
}

/// What must be stored together with a changed state.
#[derive(Debug, Default)]
pub(super) struct Effects {
    pub(super) announcements: Vec<Announcement>,
    pub(super) runs: Vec<RunRecord>,
    /// The ids of the runs that have become lost.
    pub(super) lost_runs: Vec<String>,
}

impl OpenRun {
    fn silent_at(&self) -> Option<Timestamp> {
        Some(self.alive_at? + MAX_SILENCE)
    }

    fn too_long_at(&self, definition: &Definition) -> Option<Timestamp> {
        let max_runtime = definition.max_runtime.filter(|_| !self.is_too_long)?;
        Some(self.started_at + max_runtime)
    }
}

impl JobState {
    pub(super) fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            ..Self::default()
        }
    }

    pub(super) fn definition(&self) -> Definition {
        Definition::of(&self.declared, &self.flags)
    }

    /// Returns true if the job is neither in the site file nor has ever run.
    pub(super) fn is_obsolete(&self) -> bool {
        self.declared.is_empty() && self.recent_runs.is_empty()
    }

    /// Takes the job's settings from the site file.
    pub(super) fn declare(&mut self, settings: JobSettings, now: Timestamp, effects: &mut Effects) {
        let before = self.definition();
        self.declared = settings;
        self.follow_schedule(&before, now, effects);
    }

    fn follow_schedule(&mut self, before: &Definition, now: Timestamp, effects: &mut Effects) {
        let definition = self.definition();
        if definition.describe_schedule() == before.describe_schedule() {
            return;
        }
        self.next_due = definition.due_after(now);
        self.is_missed = false;
        if self.next_due.is_none()
            && self
                .trouble
                .as_ref()
                .is_some_and(|trouble| trouble.code == MISSED)
        {
            self.resolve(effects);
        }
    }

    /// Starts watching a paused job again. What happened during the pause raises nothing.
    pub(super) fn resume(&mut self, now: Timestamp, effects: &mut Effects) {
        if self.is_paused {
            self.pass_time(now, effects);
            self.is_paused = false;
            self.is_missed = false;
            self.next_due = self.definition().due_after(now);
        }
    }

    /// Returns when [`pass_time`](Self::pass_time) next has something to do.
    pub(super) fn wake_at(&self) -> Option<Timestamp> {
        let definition = self.definition();
        let of_runs = self
            .open_runs
            .iter()
            .flat_map(|run| [run.silent_at(), run.too_long_at(&definition)]);
        of_runs.chain([self.missed_at(&definition)]).flatten().min()
    }

    fn missed_at(&self, definition: &Definition) -> Option<Timestamp> {
        let due = self
            .next_due
            .filter(|_| !self.is_missed && !self.is_paused)?;
        Some(due + definition.grace)
    }

    /// Raises what has not happened by `now`. All reports from before `now` must have been taken.
    pub(super) fn pass_time(&mut self, now: Timestamp, effects: &mut Effects) {
        let definition = self.definition();
        let has_passed = |time: Option<Timestamp>| time.is_some_and(|time| time <= now);
        for mut run in std::mem::take(&mut self.open_runs) {
            let is_silent = has_passed(run.silent_at());
            if !run.is_too_long && (is_silent || has_passed(run.too_long_at(&definition))) {
                let limit = definition.max_runtime.filter(|_| !is_silent);
                self.raise(
                    TOO_LONG,
                    too_long(&run.host, run.started_at, limit),
                    &run.host,
                    now,
                    effects,
                );
                run.is_too_long = true;
            }
            if is_silent {
                self.lose(run.id, effects);
            } else {
                self.open_runs.push(run);
            }
        }
        if let Some(due) = self.next_due
            && has_passed(self.missed_at(&definition))
        {
            self.is_missed = true;
            self.raise(MISSED, due.to_string(), "", due, effects);
        }
    }

    fn raise(
        &mut self,
        code: u32,
        detail: String,
        host: &str,
        at: Timestamp,
        effects: &mut Effects,
    ) {
        if self.is_paused {
            return;
        }
        let since = self.trouble.as_ref().map_or(at, |earlier| earlier.since);
        let trouble = Trouble {
            code,
            detail,
            host: host.into(),
            since,
        };
        self.trouble = Some(trouble.clone());
        effects.announcements.push(Announcement {
            trouble,
            output: String::new(),
            is_resolved: false,
        });
    }

    /// Announces that the job's trouble is over, if it has any.
    pub(super) fn resolve(&mut self, effects: &mut Effects) {
        if let Some(trouble) = self.trouble.take() {
            effects.announcements.push(Announcement {
                trouble,
                output: String::new(),
                is_resolved: true,
            });
        }
    }

    fn lose(&mut self, id: String, effects: &mut Effects) {
        if let Some(run) = self.recent_runs.iter_mut().find(|run| run.id == id) {
            run.outcome = Outcome::Lost;
        }
        effects.lost_runs.push(id);
    }

    fn remember(&mut self, run: RunSummary) {
        self.recent_runs.retain(|known| known.id != run.id);
        self.recent_runs.push(run);
        self.recent_runs.sort_by_key(|run| run.time);
        self.recent_runs
            .drain(..self.recent_runs.len().saturating_sub(MAX_RECENT_RUNS));
    }
}

#[cfg(test)]
mod tests;
