//! A notifier with little or nothing to do.

use crate::calls::{connect, event};
use crate::measure::{Samples, Tail, format_figure};
use crate::processes::{peak_mib, start_notifier};
use crate::queue::Queue;
use csf_message_handling::MessageHandler;
use csf_testkit::programs::command;
use csf_testkit::{Database, Process, run};
use std::time::{Duration, Instant};
use tokio::runtime::Runtime;

const EVENTS: usize = 3000;
const INTERVAL: Duration = Duration::from_millis(1);
const ROUND_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) fn latency(rounds: usize) {
    for queue in Queue::ALL {
        let site = queue.site(Database::sqlite());
        let _notifier = start_notifier(&site);
        let runtime = Runtime::new().unwrap();
        let handler = connect(&runtime, &site);
        let mut log = Tail::new(&site.path("logs/mh.log"));
        let mut median = Samples::default();
        let mut p99 = Samples::default();
        for round in 0..rounds {
            let latencies = latencies_ms(&runtime, &handler, &mut log, round * EVENTS);
            median.push(latencies.median());
            p99.push(latencies.quantile(0.99));
        }
        median.print(&format!("{}: p50", queue.name()), "ms", &[]);
        p99.print(&format!("{}: p99", queue.name()), "ms", &[]);
    }
}

/// Raises events at a fixed rate, and measures when each reaches the log. A latency counts from
/// when the event was due, so a stall counts against every event that it holds up.
fn latencies_ms(
    runtime: &Runtime,
    handler: &MessageHandler,
    log: &mut Tail,
    earlier_lines: usize,
) -> Samples {
    let start = Instant::now();
    let due = |number: usize| start + INTERVAL * number as u32;
    let mut latencies = Samples::default();
    let mut raised = 0;
    let mut seen = 0;
    while seen < EVENTS {
        assert!(start.elapsed() < ROUND_TIMEOUT, "not all events arrived");
        while raised < EVENTS && due(raised) <= Instant::now() {
            let handler = handler.clone();
            runtime.spawn(async move { handler.raise(event(raised)).await.unwrap() });
            raised += 1;
        }
        let arrived = log.lines() - earlier_lines;
        for number in seen..arrived {
            latencies.push(due(number).elapsed().as_secs_f64() * 1e3);
        }
        seen = arrived;
        std::thread::sleep(Duration::from_micros(100));
    }
    latencies
}

/// Returns the clock ticks that a process has spent in user and kernel mode.
fn cpu_ticks(process: &Process) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", process.id())).unwrap();
    let utime_and_stime = stat.split(' ').skip(13).take(2);
    utime_and_stime
        .map(|ticks| ticks.parse::<f64>().unwrap())
        .sum()
}

pub(crate) fn idle() {
    print_idle_costs(&[
        Queue::Embedded.site(Database::sqlite()),
        Queue::Nats.site(Database::postgres()),
    ]);
}

/// Measures a notifier of each site, in the order of [`Queue::DEFAULTS`].
pub(crate) fn print_idle_costs(sites: &[csf_testkit::Site; 2]) {
    const PERIOD: Duration = Duration::from_secs(20);
    let notifiers = sites.each_ref().map(start_notifier);
    let clock_rate = run(command("getconf").arg("CLK_TCK"), "");
    let ticks_per_second: f64 = clock_rate.trim().parse().unwrap();
    let before = notifiers.each_ref().map(cpu_ticks);
    std::thread::sleep(PERIOD);
    let after = notifiers.each_ref().map(cpu_ticks);
    for (index, queue) in Queue::DEFAULTS.into_iter().enumerate() {
        let busy_seconds = (after[index] - before[index]) / ticks_per_second;
        let percent = format_figure(busy_seconds * 100.0 / PERIOD.as_secs_f64());
        let mib = format_figure(peak_mib(&notifiers[index]).unwrap());
        let name = queue.name();
        println!("{name:<44} {percent:>9} % of a core over {PERIOD:?}, {mib} MiB");
    }
}
