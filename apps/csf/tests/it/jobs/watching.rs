//! What the notifier makes of the reports and of their absence.

use super::{apply_jobs, codes_of, events_of, state_of};
use crate::{assert_contains, embedded, field_text, field_texts, on_servers};
use csf_core::Settings;
use csf_jobs::Run;
use csf_testkit::{Site, free_port, suite, wait_for};
use serde_json::json;
use std::time::Duration;

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    a_failure_and_the_recovery_are_raised_once_and_past_the_gate,
    misses_and_failures_are_raised_once_by_notifiers_that_are_killed,
    a_run_that_hangs_is_raised_while_it_runs,
    a_job_is_paused_resumed_and_removed,
}

fn a_failure_and_the_recovery_are_raised_once_and_past_the_gate(site: Site) {
    apply_jobs(
        &site,
        "[jobs.Load]\nclass = 'interfaces'\nseverity = 'warning'\nlabels = { env = 'prod' }\n",
    );
    let script = r"head -c 9000 /dev/zero; printf '\377 no space\n' >&2; exit 3";
    Site::run(
        site.command(&["sh", "-c", "\"$0\" \"$@\" 2>&1"], "csf")
            .args(["run", "load", "--", "sh", "-c", script]),
        "",
    )
    .exits(3);
    site.drain();
    assert_eq!(state_of(&site, "LOAD"), "failed");
    for _ in 0..2 {
        site.csf(&["run", "load", "--", "true"]).exits(0);
    }
    site.drain();
    assert_eq!(codes_of(&site, "Load"), [20, -20]);
    let events = events_of(&site, "Load");
    let text = field_text(&events[0], "text");
    assert!(text.starts_with("Job Load failed on "), "{text}");
    assert_contains(&text, "(exit status 3)\n");
    assert!(text.ends_with(" no space"), "{text}");
    assert!(text.len() < 4300);
    for event in &events {
        assert_eq!(event["key"], "jobs/Load");
        assert_eq!(event["severity"], "Warning");
        assert_eq!(event["labels"]["env"], "prod");
    }
    let shown = site.csf_json(&["job", "show", "load"]);
    assert_eq!(
        field_texts(shown["runs"].as_array().unwrap(), "outcome"),
        ["ok", "ok", "failed"]
    );
    assert_contains(&site.csf(&["job", "show", "load"]).out, "no space");
}

fn misses_and_failures_are_raised_once_by_notifiers_that_are_killed(site: Site) {
    const ROUNDS: u64 = 8;
    let jobs =
        (1..=4).map(|number| format!("[jobs.never-{number}]\nevery = '{number}s'\ngrace = '1s'\n"));
    apply_jobs(&site, &String::from_iter(jobs));
    for round in 0..ROUNDS {
        let _killed_when_dropped = [site.notifier(&[]), site.notifier(&[])];
        site.csf(&["run", "load", "--", "false"]).exits(1);
        std::thread::sleep(Duration::from_millis(150 * round));
    }
    let notifiers = [site.notifier(&[]), site.notifier(&[])];
    wait_for("all events", || {
        codes_of(&site, "load").len() >= ROUNDS as usize && !codes_of(&site, "never-4").is_empty()
    });
    notifiers
        .into_iter()
        .for_each(|notifier| drop(notifier.stop()));
    site.drain();
    assert_eq!(codes_of(&site, "load"), [20; ROUNDS as usize]);
    for number in 1..=4 {
        assert_eq!(codes_of(&site, &format!("never-{number}")), [21]);
    }
    assert_eq!(state_of(&site, "never-1"), "missed");
}

fn a_run_that_hangs_is_raised_while_it_runs(site: Site) {
    apply_jobs(&site, "[jobs.slow]\nmax_runtime = '1s'\n");
    let _notifier = site.notifier(&[]);
    let mut job = site.start(site.command(&[], "csf").args([
        "run",
        "slow",
        "--",
        "sh",
        "-c",
        "until test -e done; do sleep 0.1; done",
    ]));
    wait_for("the event", || codes_of(&site, "slow") == [22]);
    site.write("done", "");
    assert!(job.wait().success());
    wait_for("the recovery", || codes_of(&site, "slow") == [22, -22]);
}

fn a_job_is_paused_resumed_and_removed(site: Site) {
    apply_jobs(&site, "[jobs.load]\nschedule = '@yearly'\n");
    assert_eq!(site.csf_json(&["job", "list"])[0]["state"], "new");
    let fail = || {
        site.csf(&["run", "load", "--", "false"]).exits(1);
        site.drain();
    };
    assert_eq!(site.csf_json(&["job", "pause", "load"])["state"], "paused");
    fail();
    assert_eq!(codes_of(&site, "load"), [0; 0]);
    site.csf_json(&["job", "resume", "load"]);
    fail();
    site.csf_json(&["job", "remove", "load"]);
    site.drain();
    assert_eq!(codes_of(&site, "load"), [20, -20]);
    assert_eq!(site.csf_json(&["job", "list"]), json!([]));
    site.csf(&["job", "pause", "load"])
        .fails_with(&["there is no job load"]);
}

#[test]
fn a_notifier_that_was_down_reads_the_waiting_reports_first() {
    let site = embedded();
    apply_jobs(&site, "[jobs.load]\nevery = '1h'\n");
    site.drain();
    // The job is now overdue by what the tables know, and its report is behind a full batch of
    // others.
    site.sql("UPDATE csf_job_states SET wake_at = '2020-01-01T00:00:00.000Z', state = json_set(state, '$.next_due', '2020-01-01T00:00:00Z')");
    let settings = Settings::load_from(site.path("arch.toml")).unwrap();
    for _ in 0..210 {
        Run::start(&settings, "other").unwrap().succeed().unwrap();
    }
    site.csf(&["run", "load", "--", "true"]).exits(0);
    site.drain();
    assert_eq!(codes_of(&site, "load"), [0; 0]);
    assert_eq!(state_of(&site, "load"), "ok");
}

#[test]
fn a_report_waits_in_the_spool_while_nats_is_away() {
    let site = on_servers();
    apply_jobs(&site, "");
    let mut csf = site.command(&[], "csf");
    csf.env(
        "CSF_QUEUE__URL",
        format!("nats://127.0.0.1:{}", free_port()),
    );
    assert_eq!(
        Site::run(csf.args(["run", "load", "--", "false"]), "")
            .exits(1)
            .err,
        ""
    );
    site.csf(&["run", "load", "--", "true"]).exits(0);
    site.drain();
    assert_eq!(codes_of(&site, "load"), [20, -20]);
    assert_eq!(state_of(&site, "load"), "ok");
}

#[test]
fn a_wrong_clock_and_a_message_that_is_no_report_do_no_harm() {
    let site = embedded();
    apply_jobs(&site, "");
    let from_the_future = json!({"id": "0190a1b2-c3d4-7e5f-8a9b-0c1d2e3f4a5b", "job": "load", "kind": "failure", "spooled_at": "2999-01-01T00:00:00Z", "elapsed_ms": u64::MAX});
    for body in ["junk".into(), from_the_future.to_string()] {
        site.csf(&["queue", "send", "JobReports", &body]).exits(0);
    }
    site.csf(&["run", "load", "--", "true"]).exits(0);
    assert_contains(&site.drain(), "is not a report");
    assert_eq!(codes_of(&site, "load"), [20, -20]);
}

#[test]
fn a_program_reports_its_runs_and_a_dropped_one_has_failed() {
    let site = embedded();
    apply_jobs(&site, "");
    let settings = Settings::load_from(site.path("arch.toml")).unwrap();
    let start = || Run::start(&settings, "load").unwrap();
    start().fail("no rows").unwrap();
    drop(start());
    let run = start();
    let panics = std::thread::spawn(move || {
        let _run = run;
        panic!("on purpose");
    });
    assert!(panics.join().is_err());
    start().succeed().unwrap();
    assert!(Run::start(&settings, "a\nb").is_err());
    site.drain();
    assert_eq!(codes_of(&site, "load"), [20, 20, 20, -20]);
    for (event, reason) in events_of(&site, "load")
        .iter()
        .zip(["no rows", "dropped", "panicked"])
    {
        assert_contains(&field_text(event, "text"), reason);
    }
}

#[test]
fn old_runs_are_deleted() {
    let mut site = embedded();
    site.set("jobs.run_retention = '1d'");
    for _ in 0..2 {
        site.csf(&["run", "load", "--", "true"]).exits(0);
    }
    site.drain();
    site.sql("UPDATE csf_job_runs SET time = '2020-01-01T00:00:00.000Z' WHERE run_id = (SELECT min(run_id) FROM csf_job_runs)");
    site.drain();
    assert_eq!(site.sql("SELECT count(*) FROM csf_job_runs"), ["1"]);
}
