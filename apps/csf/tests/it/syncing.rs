//! Data is synced to disk before it is acknowledged. These tests use `strace`, because killing a
//! process cannot reveal a missing sync: the kernel still has its writes.

use crate::{embedded, on_servers};
use csf_testkit::{Site, suite, wait_for};

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    a_line_that_cannot_be_synced_is_not_acknowledged,
}

const TRACED_CALLS: &str = "trace=write,writev,sendto,pwrite64,fsync,fdatasync";

/// Runs a binary, and returns its system calls with their file names, in the order in which they
/// returned.
fn trace_calls(site: &Site, binary: &str, arguments: &[&str]) -> Vec<String> {
    let strace = [
        "strace",
        "-fyz",
        "-s",
        "400",
        "-o",
        "calls",
        "-e",
        TRACED_CALLS,
    ];
    Site::run(site.command(&strace, binary).args(arguments), "").exits(0);
    site.lines("calls")
}

/// Asserts that each step has a call that contains all its words, and that those calls are in the
/// order of the steps.
#[track_caller]
fn assert_in_order(calls: &[String], steps: &[&[&str]]) {
    let mut rest = calls.iter();
    for step in steps {
        assert!(
            rest.any(|call| step.iter().all(|word| call.contains(word))),
            "no {step:?} in its place among {calls:#?}"
        );
    }
}

#[test]
fn the_queue_and_the_spool_are_synced_before_an_event_is_called_accepted() {
    let mut spooling = on_servers();
    spooling.nats.as_mut().unwrap().kill();
    for (site, log) in [(embedded(), "queue.db-wal>"), (spooling, "spool.db-wal>")] {
        // The notifier keeps the database open. Otherwise `csf` would sync it as a side effect of
        // closing it.
        site.raise(1, "first");
        let _holder = site.notifier(&["--only", "notifier"]);
        let calls = trace_calls(
            &site,
            "csf",
            &["raise", "1", "second", "--severity", "4", "--class", "3"],
        );
        let reported = calls
            .iter()
            .position(|call| call.contains("\"accepted "))
            .unwrap();
        let written = calls[..reported]
            .iter()
            .rposition(|call| call.contains("pwrite64") && call.contains(log))
            .unwrap();
        assert_in_order(&calls[written..reported], &[&["sync(", log]]);
    }
}

#[test]
fn a_file_and_its_journal_are_synced_before_the_acknowledgement() {
    for (half, queue) in [
        (&[][..], "MH_Queue"),
        (&["--only", "notifier"], "NotifQueue~FF~CS"),
    ] {
        let site = on_servers();
        site.raise(1, "x");
        if !half.is_empty() {
            assert!(
                site.notifier(&["--drain", "--only", "formatter"])
                    .wait()
                    .success()
            );
        }
        let calls = trace_calls(&site, "csf-notifier", &[&["--drain"], half].concat());
        let acknowledgement_on = |queue: &str| {
            let publication = format!("PUB $JS.ACK.csf~{queue}");
            calls.iter().position(|call| call.contains(&publication))
        };
        // Under strace the formatter's fast path to the file may time out. The line then goes
        // through the lane, and the lane's acknowledgement is the one that counts.
        let acknowledged = acknowledgement_on("NotifQueue~FF~CS")
            .or(acknowledgement_on(queue))
            .unwrap();
        let steps: [&[&str]; 4] = [
            &["fsync(", "/logs>"],
            &["fdatasync(", "csf-journal>"],
            &["write(", "/mh.log>", "Starting x"],
            &["fdatasync(", "/mh.log>"],
        ];
        assert_in_order(&calls[..acknowledged], &steps);
    }
}

#[test]
fn an_event_whose_sync_fails_is_not_called_accepted() {
    let site = embedded();
    site.raise(1, "first");
    let failing = [
        "strace",
        "-f",
        "-o",
        "calls",
        "-e",
        "inject=fdatasync:error=EIO",
    ];
    Site::run(
        site.command(&failing, "csf")
            .args(["raise", "1", "x", "--severity", "4", "--class", "3"]),
        "",
    )
    .fails_with(&["queue.db-wal", "Input/output error"]);
}

#[test]
fn the_lanes_are_synced_before_the_formatter_acknowledges() {
    let mut site = on_servers();
    site.set("queue.notification_url = 'sqlite://data/lanes.db'");
    site.drain();
    site.raise(1, "x");
    let calls = trace_calls(&site, "csf-notifier", &["--drain", "--only", "formatter"]);
    let acknowledged = calls
        .iter()
        .position(|call| call.contains("PUB $JS.ACK.csf~MH_Queue"))
        .unwrap();
    let written = calls[..acknowledged]
        .iter()
        .rposition(|call| call.contains("pwrite64") && call.contains("lanes.db-wal>"))
        .unwrap();
    assert_in_order(
        &calls[written..acknowledged],
        &[&["sync(", "lanes.db-wal>"]],
    );
}

fn a_line_that_cannot_be_synced_is_not_acknowledged(site: Site) {
    site.raise(1, "first");
    site.drain();
    site.raise(1, "second");
    let file = site.path("logs/mh.log").canonicalize().unwrap();
    // With -D, the child process is the notifier rather than strace, so the notifier can be
    // stopped.
    let failing = [
        "strace",
        "-Df",
        "-o",
        "calls",
        "-P",
        file.to_str().unwrap(),
        "-e",
        "inject=fsync,fdatasync:error=EIO",
    ];
    let notifier = site.start(&mut site.command(&failing, "csf-notifier"));
    wait_for("two attempts", || {
        notifier.log().matches("Input/output error").count() >= 2
    });
    notifier.stop();
    assert_eq!(site.depth("FF/CS"), 1);
    assert_eq!(site.lines("logs/mh.log").len(), 1);
    site.drain();
    assert_eq!(
        site.texts("logs/mh.log"),
        ["Starting first", "Starting second"]
    );
}
