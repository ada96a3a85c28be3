//! `csf run` changes nothing about the command that it runs.

use super::{apply_jobs, events_of};
use crate::{assert_contains, embedded, field_text, on_servers};
use csf_testkit::{CommandOutput, Site, output, wait_for};
use std::process::Command;

fn wrapping(site: &Site, options: &[&str], script: &str) -> Command {
    let mut csf = site.command(&[], "csf");
    // The lock of `--no-overlap` is in this folder.
    csf.env("TMPDIR", site.path(""));
    csf.args(["run", "load"])
        .args(options)
        .args(["--", "sh", "-c", script]);
    csf
}

fn run(site: &Site, options: &[&str], script: &str) -> CommandOutput {
    Site::run(&mut wrapping(site, options, script), "")
}

/// Runs a line of the shell, in which `$0` is `csf`.
fn shell(site: &Site, line: &str) -> CommandOutput {
    Site::run(&mut site.command(&["sh", "-c", line], "csf"), "")
}

fn has_ended(site: &Site, pid_file: &str) -> bool {
    let command_line = std::fs::read(format!("/proc/{}/cmdline", site.lines(pid_file)[0]));
    command_line.unwrap_or_default().is_empty()
}

#[test]
fn bytes_and_the_status_pass_through() {
    let site = embedded();
    let bytes = Vec::from_iter((0..3_000_000_u32).map(|number| (number % 251) as u8));
    let done = output(&mut wrapping(&site, &[], "tee /dev/stderr; exit 7"), &bytes);
    assert_eq!(done.status.code(), Some(7));
    assert!(done.stdout == bytes);
    assert!(done.stderr == bytes);
    let mixed = shell(
        &site,
        "$0 run a -- sh -c 'for n in $(seq 200); do echo 1; echo 2 >&2; done' 2>&1",
    );
    assert_eq!(mixed.out, "1\n2\n".repeat(200));
    assert_eq!(
        site.csf(&["run", "a", "--", "echo", "--json", "--quiet"])
            .out,
        "--json --quiet\n"
    );
    assert_eq!(shell(&site, "$0 run a -- yes | head -1").out, "y\n");
    let plain_script = shell(
        &site,
        "echo 'echo $1' >script; chmod +x script; $0 run a -- ./script one",
    );
    assert_eq!(plain_script.out, "one\n");
    run(&site, &[], "kill -9 $$").exits(137);
    site.csf(&["run", "a", "--", "./missing"]).exits(127);
    site.csf(&["run", "a", "--", "./arch.toml"]).exits(126);
}

#[test]
fn the_job_runs_whatever_is_wrong_with_csf() {
    let check = |site: &Site, options: &[&str], warning: &str| {
        let done = run(site, options, "echo out; exit 3").exits(3);
        assert_eq!(done.out, "out\n");
        assert_contains(&done.err, warning);
    };
    let mut site = embedded();
    check(
        &site,
        &["--schedule", "61 * * * *"],
        "--schedule is ignored",
    );
    check(
        &site,
        &["--schedule", "@daily", "--zone", "Zurich"],
        "Europe/Zurich",
    );
    check(
        &site,
        &["--grace", "-1", "--timeout", "soon"],
        "--timeout is ignored",
    );
    for options in [&["--timout", "5m"][..], &["--grace", "-5m"], &["--timeout"]] {
        check(&site, options, "a flag is ignored");
    }
    site.set("queue.url = 'sqlite:///dev/full/queue.db'");
    check(&site, &[], "has not been reported");
    site.write("arch.toml", "[broken");
    check(&site, &[], "has not been reported");
    // Nothing ever writes to this pipe, so reading the settings hangs.
    shell(&site, "rm arch.toml; mkfifo arch.toml").exits(0);
    check(&site, &[], "has not been reported");

    let mut site = on_servers();
    apply_jobs(&site, "");
    let silent_server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent_server.local_addr().unwrap();
    site.set(&format!(
        "queue.url = 'nats://{address}'\ndatasources.archdb.url = 'postgres://csf@{address}/x'"
    ));
    check(&site, &[], "");
}

#[test]
fn output_that_cannot_be_written_is_no_success() {
    let site = embedded();
    assert_contains(
        &shell(&site, "$0 run a -- echo dump >/dev/full")
            .exits(74)
            .err,
        "No space",
    );
    shell(&site, "$0 run a -- sh -c 'echo dump; exit 3' >/dev/full").exits(3);
    shell(
        &site,
        "$0 run a -- sh -c 'echo note >&2; exit 0' 2>/dev/full",
    )
    .exits(0);
}

#[test]
fn quiet_shows_the_output_only_after_a_failure() {
    let site = embedded();
    let done = run(&site, &["--quiet"], "echo out; echo err >&2").exits(0);
    assert_eq!(done.out + &done.err, "");
    let done = run(&site, &["--quiet"], "seq 100000; echo err >&2; false").exits(1);
    assert_eq!(done.out.lines().count(), 100_000);
    assert_eq!(done.err, "err\n");
}

#[test]
fn signals_reach_the_job_unless_they_are_ignored() {
    let site = embedded();
    for signal in ["TERM", "USR1", "ALRM"] {
        let script = format!("trap 'exit 9' {signal}; echo ready; while :; do sleep 0.1; done");
        let mut job = site.start(&mut wrapping(&site, &[], &script));
        wait_for("the job", || job.log().contains("ready"));
        job.signal(signal);
        assert_eq!(job.wait().code(), Some(9), "{signal}");
    }
    assert_eq!(
        shell(
            &site,
            "trap '' HUP; $0 run a -- sh -c 'kill -HUP $$; echo alive'"
        )
        .out,
        "alive\n"
    );
}

#[test]
fn a_timeout_ends_the_whole_process_group() {
    let site = embedded();
    apply_jobs(&site, "");
    run(
        &site,
        &["--timeout", "1s"],
        "(trap '' TERM; exec sleep 600) & echo $! >pid; sleep 600",
    )
    .exits(124);
    wait_for("the process to end", || has_ended(&site, "pid"));
    site.drain();
    assert_contains(
        &field_text(&events_of(&site, "load")[0], "text"),
        "timed out after 1s",
    );
}

#[test]
fn a_process_that_the_job_leaves_behind_holds_nothing_up_and_can_still_write() {
    let site = embedded();
    let script = "(until test -e go; do sleep 0.1; done; echo late) & echo early";
    let mut job = site.start(&mut wrapping(&site, &[], script));
    assert!(job.wait().success());
    site.write("go", "");
    wait_for("the late line", || job.log() == "early\nlate\n");
}

#[test]
fn no_overlap_skips_a_run_while_another_is_going() {
    let site = embedded();
    let mut first = site.start(&mut wrapping(
        &site,
        &["--no-overlap"],
        "echo ready; until test -e go; do sleep 0.1; done",
    ));
    wait_for("the first run", || first.log().contains("ready"));
    assert_eq!(run(&site, &["--no-overlap"], "echo ran").exits(75).out, "");
    site.write("go", "");
    first.wait();
    assert_eq!(
        run(&site, &["--no-overlap"], "echo ran").exits(0).out,
        "ran\n"
    );
}

#[test]
fn a_job_can_read_its_terminal_and_ctrl_c_stops_the_calling_script() {
    let site = embedded();
    site.write(
        "job",
        "read answer </dev/tty; echo got $answer; kill -INT 0; sleep 600",
    );
    site.write("caller", "echo | $1 run a -- sh job; echo went on");
    // `script` gives its command a terminal, and types its own input there.
    let terminal = [
        "sh",
        "-c",
        "SHELL=/bin/sh script -qec \"exec env --default-signal bash caller $0\" /dev/null",
    ];
    let seen = Site::run(&mut site.command(&terminal, "csf"), "yes\n").out;
    assert_contains(&seen, "got yes");
    crate::assert_lacks(&seen, "went on");
}
