//! A killed process cannot show a missing sync, since the kernel still has its writes. `strace`
//! can.

use crate::{embedded, on_servers};
use csf_testkit::{Site, suite, wait_for};

suite! { sync [sqlite = embedded(), servers = on_servers()] a_line_that_cannot_be_synced_is_not_acknowledged }

const WATCHED: &str = "trace=write,writev,sendto,pwrite64,fsync,fdatasync";

/// The system calls of a command, each where it returned, with the names of their files.
fn calls(site: &Site, binary: &str, arguments: &[&str]) -> Vec<String> {
    Site::run(
        site.command(
            &["strace", "-fyz", "-s", "400", "-o", "calls", "-e", WATCHED],
            binary,
        )
        .args(arguments),
        "",
    )
    .exits(0);
    site.lines("calls")
}

/// Each step's words must all be in one call, after the call of the step before.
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
        // While it is open elsewhere, no closing syncs the file by the way.
        site.raise(1, "first");
        let _holder = site.notifier(&["--only", "notifier"]);
        let calls = calls(
            &site,
            "csf",
            &["raise", "1", "second", "--severity", "4", "--class", "3"],
        );
        let said = calls
            .iter()
            .position(|call| call.contains("\"accepted "))
            .unwrap();
        let written = calls[..said]
            .iter()
            .rposition(|call| call.contains("pwrite64") && call.contains(log))
            .unwrap();
        assert_in_order(&calls[written..said], &[&["sync(", log]]);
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
        let calls = calls(&site, "csf-notifier", &[&["--drain"], half].concat());
        let is_last = |call: &String| call.contains(&format!("PUB $JS.ACK.csf~{queue}"));
        // Under strace the short cut may well run out of patience, and then the lane's
        // acknowledgement counts.
        let by_lane = calls
            .iter()
            .position(|call| call.contains("PUB $JS.ACK.csf~NotifQueue~FF~CS"));
        let acknowledged = by_lane.or(calls.iter().position(is_last)).unwrap();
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
    let calls = calls(&site, "csf-notifier", &["--drain", "--only", "formatter"]);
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
    // With -D the notifier itself is our child.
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
    assert_eq!(
        (site.depth("FF/CS"), site.lines("logs/mh.log").len()),
        (1, 1)
    );
    site.drain();
    assert_eq!(
        site.texts("logs/mh.log"),
        ["Starting first", "Starting second"]
    );
}
