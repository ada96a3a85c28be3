//! How a report changes the state of its job.

use super::{Effects, JobState, OpenRun};
use crate::report::{Kind, Report};
use crate::service::definition::Definition;
use crate::service::run_record::{Outcome, RunRecord, RunSummary};
use crate::service::trouble::{FAILED, TOO_LONG, failed, too_long};
use csf_core::Timestamp;
use std::time::Duration;

/// Two starts with no run id that are this close are one start, which its client has sent again.
const RETRY_WINDOW: Duration = Duration::from_secs(60);
const MAX_FLAGS: usize = 8;
const MAX_OPEN_RUNS: usize = 100;

impl JobState {
    /// Takes a report that was made at `at`. `known` is its run, if that is stored.
    pub(in crate::service) fn take(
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
        if is_latest
            && report
                .settings
                .iter()
                .any(|flag| !self.flags.contains(flag))
        {
            let before = self.definition();
            self.flags
                .retain(|(known, _)| report.settings.iter().all(|(name, _)| name != known));
            self.flags.extend_from_slice(&report.settings);
            self.flags.truncate(MAX_FLAGS);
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
                let is_repeated =
                    |open: &OpenRun| !open.has_own_id && at.since(open.started_at) < RETRY_WINDOW;
                if report.run.is_none() && self.open_runs.iter().any(is_repeated) {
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

        // The limit may have passed while no notifier was running.
        let definition = self.definition();
        let is_raised = open.as_ref().map_or(is_known, |open| open.is_too_long);
        if let Some(limit) = definition.max_runtime
            && run
                .summary
                .duration_ms
                .is_some_and(|millis| Duration::from_millis(millis) > limit)
            && !is_raised
            && self.last_end.is_none_or(|last_end| last_end <= at)
        {
            self.raise(
                TOO_LONG,
                too_long(&run.host, run.summary.time, Some(limit)),
                &run.host,
                at,
                effects,
            );
        }

        // Nothing else would ever close an earlier run that was pinged and has died.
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
        let was_well = self.trouble.is_none();
        self.raise(FAILED, failed(run), &run.host, at, effects);
        if let Some(raised) = effects.announcements.last_mut().filter(|_| !self.is_paused) {
            raised.output = run.output.clone();
        }
        if has_recovered && was_well {
            self.resolve(effects);
        }
    }
}
