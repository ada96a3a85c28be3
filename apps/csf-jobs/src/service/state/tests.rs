use super::*;
use crate::report::{Kind, Report};
use crate::service::view::Status;
use csf_message_handling::EventId;
use std::collections::HashMap;

/// Returns the time so many seconds after the start of 2026.
fn at(second: u64) -> Timestamp {
    "2026-01-01T00:00:00Z".parse::<Timestamp>().unwrap() + Duration::from_secs(second)
}

const HOUR: u64 = 3600;

/// A job with its stored runs. A resolving event is noted as the negative of its code.
#[derive(Default)]
struct Job {
    state: JobState,
    runs: HashMap<String, RunRecord>,
    events: Vec<i32>,
}

impl Job {
    fn new(settings: &[(&str, &str)]) -> Self {
        let mut job = Self::default();
        job.change(|state, effects| state.declare(owned(settings), at(0), effects));
        job
    }

    fn change(&mut self, change: impl FnOnce(&mut JobState, &mut Effects)) {
        let mut effects = Effects::default();
        change(&mut self.state, &mut effects);
        self.runs.extend(
            effects
                .runs
                .into_iter()
                .map(|run| (run.summary.id.clone(), run)),
        );
        for id in effects.lost_runs {
            self.runs.get_mut(&id).unwrap().summary.outcome = Outcome::Lost;
        }
        for Announcement {
            trouble,
            is_resolved,
            ..
        } in effects.announcements
        {
            self.events
                .push(trouble.code as i32 * if is_resolved { -1 } else { 1 });
        }
    }

    fn take(&mut self, second: u64, report: &Report) {
        let ended = self
            .runs
            .values()
            .find(|run| run.ended_by == Some(report.id.to_string()));
        let known = ended.or(self.runs.get(&report.run.unwrap_or(report.id).to_string()));
        let known = known.map(|run| run.summary.clone());
        self.change(|state, effects| state.take(report, at(second), known.as_ref(), effects));
    }

    fn ping(&mut self, second: u64, kind: Kind) {
        self.take(second, &Report::new("a", kind));
    }

    /// Lets time pass only if the state has asked for that, as the watcher does.
    fn status_at(&mut self, second: u64) -> Status {
        if self.state.wake_at().is_some_and(|wake| wake <= at(second)) {
            self.change(|state, effects| state.pass_time(at(second), effects));
        }
        assert!(self.state.wake_at().is_none_or(|wake| wake > at(second)));
        Status::of(&self.state, at(second))
    }
}

fn owned(settings: &[(&str, &str)]) -> JobSettings {
    settings
        .iter()
        .map(|(name, value)| (name.to_string(), value.to_string()))
        .collect()
}

/// Returns a report of the wrapper.
fn of_run(run: u8, kind: Kind, elapsed_seconds: u64) -> Report {
    Report {
        run: Some(EventId::from([run; 16])),
        elapsed_ms: Some(elapsed_seconds * 1000),
        ..Report::new("a", kind)
    }
}

#[test]
fn a_miss_is_raised_once_until_the_job_reports_again() {
    let mut job = Job::new(&[("schedule", "0 2 * * *")]);
    assert_eq!(job.status_at(HOUR), Status::New);
    assert_eq!(job.status_at(2 * HOUR + 599), Status::Late);
    assert_eq!(job.status_at(2 * HOUR + 600), Status::Missed);
    assert_eq!(job.status_at(60 * HOUR), Status::Missed);
    // This report was made before the miss.
    job.ping(HOUR, Kind::Success);
    assert_eq!(job.events, [21]);
    job.ping(61 * HOUR, Kind::Success);
    assert_eq!(job.status_at(73 * HOUR), Status::Ok);
    assert_eq!(job.status_at(75 * HOUR), Status::Missed);
    assert_eq!(job.events, [21, -21, 21]);
}

#[test]
fn a_run_from_a_clock_that_is_a_little_ahead_is_on_time() {
    let mut job = Job::new(&[("schedule", "0 2 * * *")]);
    job.take(2 * HOUR - 50, &of_run(1, Kind::Success, 10));
    assert_eq!(job.status_at(3 * HOUR), Status::Ok);
    assert_eq!(job.state.next_due, Some(at(26 * HOUR)));
}

#[test]
fn failures_are_raised_from_the_set_number_on() {
    let mut job = Job::new(&[("failures_before_alert", "2")]);
    use Kind::{Failure, Success};
    for (second, kind) in (1..).zip([
        Failure, Success, Failure, Failure, Failure, Success, Success,
    ]) {
        job.ping(second, kind);
    }
    assert_eq!(job.events, [20, 20, -20]);
}

#[test]
fn each_of_two_overlapping_runs_is_timed() {
    let mut job = Job::new(&[("max_runtime", "100s")]);
    job.take(0, &of_run(1, Kind::Alive, 0));
    job.take(50, &of_run(2, Kind::Alive, 0));
    job.take(60, &of_run(2, Kind::Success, 10));
    assert_eq!(job.status_at(99), Status::Running);
    assert_eq!(job.status_at(100), Status::Failed);
    // The run is not raised again when it falls silent.
    assert_eq!(job.status_at(HOUR), Status::Failed);
    job.take(2 * HOUR, &of_run(1, Kind::Success, 2 * HOUR));
    assert_eq!(job.events, [22, -22]);
}

#[test]
fn a_wrapper_that_is_silent_for_five_minutes_is_raised() {
    let mut job = Job::new(&[]);
    job.take(0, &of_run(1, Kind::Alive, 0));
    job.take(60, &of_run(1, Kind::Alive, 60));
    assert_eq!(job.status_at(359), Status::Running);
    assert_eq!(job.status_at(360), Status::Failed);
    assert_eq!(job.events, [22]);
    assert_eq!(job.state.recent_runs[0].outcome, Outcome::Lost);
}

#[test]
fn pings_with_no_run_id_are_paired_by_their_times() {
    let mut job = Job::new(&[]);
    job.ping(0, Kind::Start);
    job.ping(100, Kind::Start);
    // The client has sent this one again.
    job.ping(101, Kind::Start);
    job.ping(105, Kind::Success);
    let runs = Vec::from_iter(
        job.state
            .recent_runs
            .iter()
            .map(|run| (run.outcome, run.duration_ms)),
    );
    assert_eq!(runs, [(Outcome::Lost, None), (Outcome::Ok, Some(5000))]);
    job.ping(300, Kind::Success);
    job.ping(200, Kind::Start);
    assert_eq!(job.status_at(HOUR), Status::Ok);
}

#[test]
fn a_paused_job_raises_nothing_and_is_due_anew_when_it_resumes() {
    let mut job = Job::new(&[("every", "1h")]);
    job.state.is_paused = true;
    job.ping(1, Kind::Failure);
    assert_eq!(job.status_at(9 * HOUR), Status::Paused);
    job.change(|state, effects| state.resume(at(9 * HOUR), effects));
    job.status_at(10 * HOUR);
    assert_eq!(job.events, [0; 0]);
    assert_eq!(job.status_at(11 * HOUR), Status::Missed);
}

#[test]
fn the_site_file_wins_over_the_flags_and_a_run_keeps_those_that_it_lacks() {
    let mut job = Job::new(&[("grace", "1m")]);
    let settings = owned(&[
        ("schedule", "0 2 * * *"),
        ("zone", "Asia/Tokyo"),
        ("grace", "5h"),
    ]);
    job.take(
        1,
        &Report {
            settings,
            ..of_run(1, Kind::Success, 0)
        },
    );
    let settings = owned(&[("grace", "2h")]);
    job.take(
        2,
        &Report {
            settings,
            ..of_run(2, Kind::Success, 0)
        },
    );
    assert_eq!(job.state.wake_at(), Some(at(17 * HOUR + 60)));
    job.change(|state, effects| state.declare(owned(&[("schedule", "0 3 * * *")]), at(3), effects));
    assert_eq!(job.state.next_due, Some(at(3 * HOUR)));
}

#[test]
fn reports_in_any_order_and_any_number_of_times_leave_the_same_state() {
    for seed in 0..500 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let kinds = Vec::from_iter((0..5).map(|_| {
            if rng.bool() {
                Kind::Success
            } else {
                Kind::Failure
            }
        }));
        let mut reports = Vec::new();
        for (run, kind) in (0..).zip(&kinds) {
            let start = u64::from(run) * HOUR;
            reports.push((start, of_run(run, Kind::Alive, 0)));
            reports.push((start + 60, of_run(run, Kind::Alive, 60)));
            reports.push((start + 90, of_run(run, *kind, 90)));
        }
        reports.extend_from_within(rng.usize(..reports.len())..);
        rng.shuffle(&mut reports);
        let mut job = Job::new(&[("schedule", "@hourly")]);
        for (second, report) in &reports {
            job.take(*second, report);
        }
        let has_failed = kinds[4] == Kind::Failure;
        assert_eq!(
            job.status_at(5 * HOUR - 1),
            if has_failed {
                Status::Failed
            } else {
                Status::Ok
            },
            "seed {seed}"
        );
        assert_eq!(job.state.next_due, Some(at(5 * HOUR)), "seed {seed}");
        let failures = kinds.iter().filter(|kind| **kind == Kind::Failure).count();
        assert_eq!(
            job.events.iter().filter(|code| **code == 20).count(),
            failures,
            "seed {seed}"
        );
        assert_eq!(job.events.last() == Some(&20), has_failed, "seed {seed}");
    }
}

#[test]
fn a_run_that_took_too_long_while_nobody_watched_is_raised_at_its_end() {
    let mut job = Job::new(&[("max_runtime", "100s")]);
    job.take(100, &of_run(1, Kind::Success, 100));
    job.take(300, &of_run(2, Kind::Success, 101));
    assert_eq!(job.events, [22, -22]);
}
