//! From `csf raise --jsonl` to synced files.

use crate::Queue;
use crate::measure::{Samples, Tail, finish, peak_mib, running_notifier, seconds, shown};
use crate::rsyslog::Rsyslog;
use crate::workload::{FIRST_CODE, Workload};
use csf_testkit::{Database, Process, Site, free_port, wait_up_to};
use std::path::{Path, PathBuf};
use std::time::Duration;

const EVENTS: usize = 1_000_000;
/// rsyslog's synced queue would take minutes for them all.
const EVENTS_FOR_SYNCED_RSYSLOG: usize = 5000;

pub(crate) fn raise(site: &Site, input: &Path) -> Process {
    site.start(
        site.command(&[], "csf")
            .args(["raise", "--jsonl"])
            .arg(input),
    )
}

fn site(queue: Queue, workload: &Workload) -> Site {
    let site = queue.site(Database::sqlite());
    workload.add_templates(&site);
    site
}

/// Events a second through a running notifier, and the peak memory of the producer and of the
/// notifier.
fn through_notifier(site: &Site, workload: &Workload, input: &Path, times: usize) -> [f64; 3] {
    let (notifier, log, mut producer_mib) = (running_notifier(site), site.path("logs/mh.log"), 0.0);
    let time = seconds(|| {
        std::thread::scope(|scope| {
            scope.spawn(|| (0..times).for_each(|_| producer_mib = finish(raise(site, input))));
            Tail::new(&log).wait_for(times * EVENTS);
        });
    });
    let notifier_mib = peak_mib(&notifier).unwrap();
    notifier.stop();
    workload.verify(times * EVENTS, &[log]);
    [(times * EVENTS) as f64 / time, producer_mib, notifier_mib]
}

pub(crate) fn beside_rsyslog(workload: &Workload, rounds: usize) {
    let peers = [
        Rsyslog::new(workload, EVENTS, false),
        Rsyslog::new(workload, EVENTS_FOR_SYNCED_RSYSLOG, true),
    ];
    peers
        .iter()
        .for_each(|peer| println!("rsyslog's settings:\n{}\n", peer.settings("FOLDER", "PORT")));
    let (input, queues) = (
        workload.json_lines(EVENTS),
        [Queue::Embedded, Queue::Nats, Queue::NatsSyncingAlways],
    );
    let (mut theirs, mut ours) = <([Samples; 2], [[Samples; 3]; 3])>::default();
    for _ in 0..rounds {
        peers
            .iter()
            .zip(&mut theirs)
            .for_each(|(peer, rates)| rates.push(peer.rate()));
        for (queue, samples) in queues.iter().zip(&mut ours) {
            let figures = through_notifier(&site(*queue, workload), workload, input.path(), 1);
            samples
                .iter_mut()
                .zip(figures)
                .for_each(|(samples, figure)| samples.push(figure));
        }
    }
    theirs[0].print("rsyslog, memory queue", "events/s", &[]);
    theirs[1].print("rsyslog, synced disk queue", "events/s", &[]);
    for (queue, [rates, producer, notifier]) in queues.iter().zip(&ours) {
        rates.print(
            queue.name(),
            "events/s",
            &[("memory queue", &theirs[0]), ("synced queue", &theirs[1])],
        );
        producer.print("  peak memory of the producer", "MiB", &[]);
        notifier.print("  peak memory of the notifier", "MiB", &[]);
    }
}

fn report(queue: Queue, what: &str, rate: f64, notifier_mib: f64) {
    println!(
        "{:<60} {:>9} events/s, notifier {} MiB",
        format!("{}: {what}", queue.name()),
        shown(rate),
        shown(notifier_mib)
    );
}

/// One round of each, since each is long.
pub(crate) fn at_scale(workload: &Workload) {
    let input = workload.json_lines(EVENTS);
    for queue in Queue::BOTH {
        for (times, what) in [(1, "1,000,000 events"), (10, "10,000,000 events")] {
            let [rate, _, mib] =
                through_notifier(&site(queue, workload), workload, input.path(), times);
            report(queue, what, rate, mib);
        }
        let mut blocked = site(queue, workload);
        blocked.set(&format!("smtp.url = 'smtp://127.0.0.1:{}'", free_port()));
        blocked.route(None, "EM", blocked.mail_group("TEAM", &["a"]));
        let [rate, _, mib] = through_notifier(&blocked, workload, input.path(), 1);
        report(
            queue,
            "1,000,000, each also for a dead mail server",
            rate,
            mib,
        );
        backlog(queue, workload, input.path());
        many_lanes(queue);
    }
}

fn backlog(queue: Queue, workload: &Workload, input: &Path) {
    let site = site(queue, workload);
    let file_mib = || {
        site.path("data/queue.db")
            .metadata()
            .map_or(0, |file| file.len() >> 20)
    };
    (0..10).for_each(|_| _ = finish(raise(&site, input)));
    let (full, notifier, log) = (file_mib(), site.notifier(&[]), site.path("logs/mh.log"));
    let time = seconds(|| Tail::new(&log).wait_for(10 * EVENTS));
    report(
        queue,
        "working off a backlog of 10,000,000",
        (10 * EVENTS) as f64 / time,
        peak_mib(&notifier).unwrap(),
    );
    workload.verify(10 * EVENTS, &[log]);
    if queue == Queue::Embedded {
        wait_up_to(Duration::from_secs(30), || file_mib() <= 17);
        println!(
            "  its file had {full} MiB with the backlog, and {} MiB after it",
            file_mib()
        );
    }
}

fn many_lanes(queue: Queue) {
    const LANES: u64 = 1000;
    let workload = Workload::seeded(10 * LANES);
    let (site, input) = (site(queue, &workload), workload.json_lines(EVENTS));
    let [rate, _, mib] = through_notifier(&site, &workload, input.path(), 1);
    report(queue, "10,000 templates, one lane", rate, mib);
    site.sql(&format!(
        "BEGIN; DELETE FROM mh_dist_trans_code_table;
        INSERT INTO notif_distr_code SELECT mh_msgcode_msgcode, 'L' || mh_msgcode_msgcode FROM mh_msgcode_table WHERE mh_msgcode_msgcode < {FIRST_CODE} + {LANES};
        INSERT INTO notif_distr_matrix SELECT 'FF', char_distr_code, 'logs/lanes/' || int_distr_code FROM notif_distr_code WHERE int_distr_code >= {FIRST_CODE};
        INSERT INTO mh_dist_trans_code_table SELECT mh_msgcode_msgcode, NULL, {FIRST_CODE} + mh_msgcode_msgcode % {LANES}, 2 FROM mh_msgcode_table;
        COMMIT;"
    ));
    let files: Vec<PathBuf> = (FIRST_CODE..FIRST_CODE + LANES)
        .map(|lane| site.path(&format!("logs/lanes/{lane}")))
        .collect();
    let (notifier, expected) = (
        running_notifier(&site),
        site.path("logs/mh.log").metadata().unwrap().len(),
    );
    std::thread::sleep(Duration::from_secs(5));
    let written = || {
        files
            .iter()
            .filter_map(|file| file.metadata().ok())
            .map(|file| file.len())
            .sum::<u64>()
    };
    let time = seconds(|| {
        finish(raise(&site, input.path()));
        assert!(
            wait_up_to(Duration::from_secs(600), || written() >= expected),
            "{}",
            notifier.log()
        );
    });
    report(
        queue,
        "10,000 templates, spread over 1,000 lanes",
        EVENTS as f64 / time,
        peak_mib(&notifier).unwrap(),
    );
    workload.verify(EVENTS, &files);
}
