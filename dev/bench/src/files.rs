//! From `csf raise --jsonl` to synced files.

use crate::measure::{Samples, Tail, format_figure, seconds};
use crate::processes::{finish, peak_mib, start_notifier, start_raising};
use crate::queue::Queue;
use crate::rsyslog::{MEMORY_QUEUE, Rsyslog, SYNCED_QUEUE};
use crate::workload::{FIRST_CODE, Workload};
use csf_testkit::{Database, Site, free_port, wait_up_to};
use std::path::{Path, PathBuf};
use std::time::Duration;

pub(crate) const EVENTS: usize = 1_000_000;
/// rsyslog's synced queue would take minutes for a million events.
const EVENTS_FOR_SYNCED_RSYSLOG: usize = 5000;

pub(crate) fn site_with_templates(queue: Queue, workload: &Workload) -> Site {
    let site = queue.site(Database::sqlite());
    workload.add_templates(&site);
    site
}

/// The figures of one run. The memory is the peak of each process.
pub(crate) struct Run {
    pub(crate) events_per_second: f64,
    producer_mib: f64,
    notifier_mib: f64,
}

/// Raises the events in `input` `repeats` times, while a notifier writes them to a file.
pub(crate) fn run_through_notifier(
    site: &Site,
    workload: &Workload,
    input: &Path,
    repeats: usize,
) -> Run {
    let notifier = start_notifier(site);
    let log = site.path("logs/mh.log");
    let events = repeats * EVENTS;
    let mut producer_mib = 0.0;
    let time = seconds(|| {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for _ in 0..repeats {
                    producer_mib = finish(start_raising(site, input));
                }
            });
            Tail::new(&log).wait_for(events);
        });
    });
    let notifier_mib = peak_mib(&notifier).unwrap();
    notifier.stop();
    workload.verify(events, &[log]);
    Run {
        events_per_second: events as f64 / time,
        producer_mib,
        notifier_mib,
    }
}

/// The figures of all runs with one queue.
#[derive(Default)]
struct Runs {
    events_per_second: Samples,
    producer_mib: Samples,
    notifier_mib: Samples,
}

pub(crate) fn compare_with_rsyslog(workload: &Workload, rounds: usize) {
    let memory_rsyslog = Rsyslog::new(workload, EVENTS, MEMORY_QUEUE);
    let synced_rsyslog = Rsyslog::new(workload, EVENTS_FOR_SYNCED_RSYSLOG, SYNCED_QUEUE);
    for rsyslog in [&memory_rsyslog, &synced_rsyslog] {
        let settings = rsyslog.settings("FOLDER", "PORT");
        println!("rsyslog's settings:\n{settings}\n");
    }
    let input = workload.json_lines(EVENTS);
    let mut memory_rates = Samples::default();
    let mut synced_rates = Samples::default();
    let mut runs_by_queue = Queue::ALL.map(|queue| (queue, Runs::default()));
    for _ in 0..rounds {
        memory_rates.push(memory_rsyslog.events_per_second());
        synced_rates.push(synced_rsyslog.events_per_second());
        for (queue, runs) in &mut runs_by_queue {
            let site = site_with_templates(*queue, workload);
            let run = run_through_notifier(&site, workload, input.path(), 1);
            runs.events_per_second.push(run.events_per_second);
            runs.producer_mib.push(run.producer_mib);
            runs.notifier_mib.push(run.notifier_mib);
        }
    }
    memory_rates.print("rsyslog, memory queue", "events/s", &[]);
    synced_rates.print("rsyslog, synced disk queue", "events/s", &[]);
    let baselines = [
        ("memory queue", &memory_rates),
        ("synced queue", &synced_rates),
    ];
    for (queue, runs) in &runs_by_queue {
        runs.events_per_second
            .print(queue.name(), "events/s", &baselines);
        runs.producer_mib
            .print("  peak memory of the producer", "MiB", &[]);
        runs.notifier_mib
            .print("  peak memory of the notifier", "MiB", &[]);
    }
}

fn report(queue: Queue, scenario: &str, events_per_second: f64, notifier_mib: f64) {
    println!(
        "{:<60} {:>9} events/s, notifier {} MiB",
        format!("{}: {scenario}", queue.name()),
        format_figure(events_per_second),
        format_figure(notifier_mib)
    );
}

/// Runs each scenario only once, since each takes long.
pub(crate) fn at_scale(workload: &Workload) {
    let input = workload.json_lines(EVENTS);
    for queue in Queue::DEFAULTS {
        for (repeats, scenario) in [(1, "1,000,000 events"), (10, "10,000,000 events")] {
            let site = site_with_templates(queue, workload);
            let run = run_through_notifier(&site, workload, input.path(), repeats);
            report(queue, scenario, run.events_per_second, run.notifier_mib);
        }
        dead_mail_server(queue, workload, input.path());
        backlog(queue, workload, input.path());
        many_lanes(queue);
    }
}

fn dead_mail_server(queue: Queue, workload: &Workload, input: &Path) {
    let mut site = site_with_templates(queue, workload);
    site.set(&format!("smtp.url = 'smtp://127.0.0.1:{}'", free_port()));
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    let run = run_through_notifier(&site, workload, input, 1);
    let scenario = "1,000,000, each also for a dead mail server";
    report(queue, scenario, run.events_per_second, run.notifier_mib);
}

fn backlog(queue: Queue, workload: &Workload, input: &Path) {
    const REPEATS: usize = 10;
    let site = site_with_templates(queue, workload);
    let queue_file = site.path("data/queue.db");
    let queue_file_mib = || queue_file.metadata().map_or(0, |file| file.len() >> 20);
    for _ in 0..REPEATS {
        finish(start_raising(&site, input));
    }
    let full_mib = queue_file_mib();
    let notifier = site.notifier(&[]);
    let log = site.path("logs/mh.log");
    let events = REPEATS * EVENTS;
    let time = seconds(|| Tail::new(&log).wait_for(events));
    let notifier_mib = peak_mib(&notifier).unwrap();
    let scenario = "working off a backlog of 10,000,000";
    report(queue, scenario, events as f64 / time, notifier_mib);
    workload.verify(events, &[log]);
    if queue == Queue::Embedded {
        wait_up_to(Duration::from_secs(30), || queue_file_mib() <= 17);
        let drained_mib = queue_file_mib();
        println!("  its file had {full_mib} MiB with the backlog, and {drained_mib} MiB after it");
    }
}

fn many_lanes(queue: Queue) {
    const LANES: u64 = 1000;
    let workload = Workload::seeded(10 * LANES);
    let site = site_with_templates(queue, &workload);
    let input = workload.json_lines(EVENTS);
    let run = run_through_notifier(&site, &workload, input.path(), 1);
    let scenario = "10,000 templates, one lane";
    report(queue, scenario, run.events_per_second, run.notifier_mib);

    site.sql(&format!(
        "BEGIN;
        DELETE FROM mh_dist_trans_code_table;
        INSERT INTO notif_distr_code
            SELECT mh_msgcode_msgcode, 'L' || mh_msgcode_msgcode FROM mh_msgcode_table
            WHERE mh_msgcode_msgcode < {FIRST_CODE} + {LANES};
        INSERT INTO notif_distr_matrix
            SELECT 'FF', char_distr_code, 'logs/lanes/' || int_distr_code FROM notif_distr_code
            WHERE int_distr_code >= {FIRST_CODE};
        INSERT INTO mh_dist_trans_code_table
            SELECT mh_msgcode_msgcode, NULL, {FIRST_CODE} + mh_msgcode_msgcode % {LANES}, 2
            FROM mh_msgcode_table;
        COMMIT;"
    ));
    let files: Vec<PathBuf> = (FIRST_CODE..FIRST_CODE + LANES)
        .map(|lane| site.path(&format!("logs/lanes/{lane}")))
        .collect();
    let notifier = start_notifier(&site);
    // Together, the lanes' files must become as large as the one file of the first run.
    let expected_bytes = site.path("logs/mh.log").metadata().unwrap().len();
    std::thread::sleep(Duration::from_secs(5));
    let is_all_written = || {
        let existing = files.iter().filter_map(|file| file.metadata().ok());
        existing.map(|file| file.len()).sum::<u64>() >= expected_bytes
    };
    let time = seconds(|| {
        finish(start_raising(&site, input.path()));
        let is_complete = wait_up_to(Duration::from_secs(600), is_all_written);
        assert!(is_complete, "{}", notifier.log());
    });
    let notifier_mib = peak_mib(&notifier).unwrap();
    let scenario = "10,000 templates, spread over 1,000 lanes";
    report(queue, scenario, EVENTS as f64 / time, notifier_mib);
    workload.verify(EVENTS, &files);
}
