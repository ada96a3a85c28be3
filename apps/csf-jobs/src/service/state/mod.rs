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

use super::definition::{Definition, JobSettings};
use super::run_record::{Outcome, RunRecord, RunSummary, describe_millis};
use super::trouble::{Announcement, FAILED, MISSED, TOO_LONG, Trouble};
use crate::report::{Kind, Report};
use csf_core::Timestamp;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// A run that reports every minute is lost after this much silence.
const MAX_SILENCE: Duration = Duration::from_secs(300);
const MAX_OPEN_RUNS: usize = 100;
const MAX_RECENT_RUNS: usize = 8;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct JobState {
    pub(super) name: String,
    /// The settings from the site file. A job that is not in the file has none.
    pub(super) declared: JobSettings,
    /// The settings from the latest `csf run` that had any.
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

    /// Takes a report that was made at `at`. `known` is its run's outcome, if the run is stored.
    pub(super) fn take(
        &mut self,
        report: &Report,
        at: Timestamp,
        known: Option<&RunSummary>,
        effects: &mut Effects,
    ) {
        let is_end = matches!(report.kind, Kind::Success | Kind::Failure);
        match known.map(|run| run.outcome) {
            None | Some(Outcome::Running) => {}
            Some(Outcome::Lost) if is_end => {}
            Some(_) => return,
        }
        let reported_start = report
            .elapsed_ms
            .map(|elapsed| at - Duration::from_millis(elapsed));
        let is_latest = self.last_end.is_none_or(|last_end| last_end <= at);
        if !report.settings.is_empty() && report.settings != self.flags && is_latest {
            let before = self.definition();
            self.flags = report.settings.clone();
            self.follow_schedule(&before, reported_start.unwrap_or(at), effects);
        }
        let mut run = RunRecord {
            summary: RunSummary {
                id: report.run.unwrap_or(report.id).to_string(),
                time: known.map(|run| run.time).or(reported_start).unwrap_or(at),
                outcome: Outcome::Running,
                duration_ms: report.elapsed_ms.filter(|_| is_end),
            },
            host: report.host.clone(),
            detail: report.detail.clone(),
            output: report.output.clone(),
            ended_by: is_end.then(|| report.id.to_string()),
        };
        match report.kind {
            Kind::Log => run.summary.outcome = Outcome::Log,
            Kind::Skipped => run.summary.outcome = Outcome::Skipped,
            Kind::Start | Kind::Alive if known.is_some() => {
                let open = self
                    .open_runs
                    .iter_mut()
                    .find(|open| open.id == run.summary.id);
                if let Some(open) = open.filter(|_| report.kind == Kind::Alive) {
                    open.alive_at = open.alive_at.max(Some(at));
                }
                return;
            }
            Kind::Start | Kind::Alive => {
                self.note_start(run.summary.time, at);
                // The end of this run has overtaken its start, and has been kept as the run.
                if report.run.is_none() && self.last_unpaired_end.is_some_and(|end| at <= end) {
                    return;
                }
                self.open(report, &run, at, effects);
            }
            Kind::Success | Kind::Failure => {
                self.end(report, &mut run, at, known.is_some(), effects)
            }
        }
        if run.summary.outcome != Outcome::Log {
            self.remember(run.summary.clone());
        }
        effects.runs.push(run);
    }

    /// Moves the due time past a run that started at `start`, and was reported at `at`.
    fn note_start(&mut self, start: Timestamp, at: Timestamp) {
        let definition = self.definition();
        let after_run = definition.due_after_run(start);
        if self.is_missed && Some(at) >= self.next_due {
            self.is_missed = false;
            // The times that have passed meanwhile belong to the miss that has been raised.
            self.next_due = after_run
                .filter(|due| at < *due + definition.grace)
                .or_else(|| definition.due_after(at));
        } else if !self.is_missed {
            self.next_due = self.next_due.max(after_run);
        }
    }

    fn open(&mut self, report: &Report, run: &RunRecord, at: Timestamp, effects: &mut Effects) {
        if self.open_runs.len() >= MAX_OPEN_RUNS {
            let oldest = self.open_runs.remove(0);
            self.lose(oldest.id, effects);
        }
        self.open_runs.push(OpenRun {
            id: run.summary.id.clone(),
            has_own_id: report.run.is_some(),
            started_at: run.summary.time,
            alive_at: (report.kind == Kind::Alive).then_some(at),
            host: run.host.clone(),
            is_too_long: false,
        });
    }

    fn end(
        &mut self,
        report: &Report,
        run: &mut RunRecord,
        at: Timestamp,
        is_known: bool,
        effects: &mut Effects,
    ) {
        let position = self.open_runs.iter().rposition(|open| match report.run {
            Some(_) => open.id == run.summary.id,
            None => !open.has_own_id && open.started_at <= at,
        });
        let open = position.map(|position| self.open_runs.remove(position));
        if let Some(open) = &open {
            run.summary.id = open.id.clone();
            run.summary.time = open.started_at;
        } else if report.run.is_none() {
            self.last_unpaired_end = self.last_unpaired_end.max(Some(at));
        }
        if is_known || open.is_some() {
            let measured = at.since(run.summary.time).as_millis().try_into().ok();
            run.summary.duration_ms = run.summary.duration_ms.or(measured);
        }
        self.note_start(run.summary.time, at);

        // Nothing else would ever close an earlier run that was pinged and has died.
        let definition = self.definition();
        let is_abandoned = |open: &mut OpenRun| {
            open.started_at < run.summary.time
                && open.alive_at.is_none()
                && open.too_long_at(&definition).is_none()
        };
        for abandoned in Vec::from_iter(self.open_runs.extract_if(.., is_abandoned)) {
            self.lose(abandoned.id, effects);
        }

        if report.kind == Kind::Success {
            run.summary.outcome = Outcome::Ok;
            self.succeed(at, effects);
        } else {
            run.summary.outcome = Outcome::Failed;
            self.fail(run, at, &definition, effects);
        }
        self.last_end = self.last_end.max(Some(at));
    }

    fn succeed(&mut self, at: Timestamp, effects: &mut Effects) {
        self.last_success = self.last_success.max(Some(at));
        if self.last_end.is_none_or(|last_end| last_end <= at) {
            self.failures_in_a_row = 0;
            if !self.is_missed {
                self.resolve(effects);
            }
        }
    }

    fn fail(
        &mut self,
        run: &RunRecord,
        at: Timestamp,
        definition: &Definition,
        effects: &mut Effects,
    ) {
        let has_recovered = self.last_success.is_some_and(|success| at < success);
        if !has_recovered {
            self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        }
        let failures = if has_recovered {
            1
        } else {
            self.failures_in_a_row
        };
        if failures < definition.failures_before_alert {
            return;
        }
        let place = if run.host.is_empty() {
            String::new()
        } else {
            format!("on {} ", run.host)
        };
        let duration = run
            .summary
            .duration()
            .map(|duration| format!("after {duration} "))
            .unwrap_or_default();
        let was_well = self.trouble.is_none();
        self.raise(
            FAILED,
            format!("{place}{duration}({})", run.detail),
            &run.host,
            at,
            effects,
        );
        if let Some(raised) = effects.announcements.last_mut().filter(|_| !self.is_paused) {
            raised.output = run.output.clone();
        }
        if has_recovered && was_well {
            self.resolve(effects);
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
                let reason = match definition.max_runtime {
                    Some(limit) if !is_silent => {
                        format!("may take {}", describe_millis(limit.as_millis() as u64))
                    }
                    _ => "has been silent for five minutes".into(),
                };
                let place = if run.host.is_empty() {
                    String::new()
                } else {
                    format!(" on {}", run.host)
                };
                self.raise(
                    TOO_LONG,
                    format!("it started{place} at {}, and {reason}", run.started_at),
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
