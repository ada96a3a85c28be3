//! A notifier with little or nothing to do.

use crate::Queue;
use crate::calls::{connect, event};
use crate::measure::{Samples, Tail, peak_mib, running_notifier, shown};
use csf_testkit::programs::command;
use csf_testkit::{Database, run};
use std::time::{Duration, Instant};

const EVENTS: usize = 3000;
const INTERVAL: Duration = Duration::from_millis(1);

/// Each event counts from when it was due, so a stall counts against every event that it holds up.
pub(crate) fn latency(rounds: usize) {
    for queue in [Queue::Embedded, Queue::Nats, Queue::NatsSyncingAlways] {
        let site = queue.site(Database::sqlite());
        let (_notifier, (runtime, handler)) = (running_notifier(&site), connect(&site));
        let (mut tail, [mut median, mut p99]) = (
            Tail::new(&site.path("logs/mh.log")),
            <[Samples; 2]>::default(),
        );
        for round in 0..rounds {
            let (start, mut delays, mut raised, mut seen) =
                (Instant::now(), Samples::default(), 0, 0);
            let due = |number: usize| start + INTERVAL * number as u32;
            while seen < EVENTS {
                assert!(
                    start.elapsed() < Duration::from_secs(60),
                    "not all events arrived"
                );
                while raised < EVENTS && due(raised) <= Instant::now() {
                    let handler = handler.clone();
                    runtime.spawn(async move { handler.raise(event(raised)).await.unwrap() });
                    raised += 1;
                }
                let arrived = tail.lines() - round * EVENTS;
                (seen..arrived)
                    .for_each(|number| delays.push(due(number).elapsed().as_secs_f64() * 1e3));
                seen = arrived;
                std::thread::sleep(Duration::from_micros(100));
            }
            median.push(delays.median());
            p99.push(delays.quantile(0.99));
        }
        median.print(&format!("{}: p50", queue.name()), "ms", &[]);
        p99.print(&format!("{}: p99", queue.name()), "ms", &[]);
    }
}

pub(crate) fn idle() {
    const WATCH: Duration = Duration::from_secs(20);
    let sites = [
        Queue::Embedded.site(Database::sqlite()),
        Queue::Nats.site(Database::postgres()),
    ];
    let notifiers = sites.each_ref().map(running_notifier);
    let ticks_a_second: f64 = run(command("getconf").arg("CLK_TCK"), "")
        .trim()
        .parse()
        .unwrap();
    let busy_seconds = || {
        notifiers.each_ref().map(|notifier| {
            let stat = std::fs::read_to_string(format!("/proc/{}/stat", notifier.id())).unwrap();
            stat.split(' ')
                .skip(13)
                .take(2)
                .map(|ticks| ticks.parse::<f64>().unwrap())
                .sum::<f64>()
                / ticks_a_second
        })
    };
    let before = busy_seconds();
    std::thread::sleep(WATCH);
    for (at, after) in busy_seconds().into_iter().enumerate() {
        let (percent, mib) = (
            shown((after - before[at]) * 100.0 / WATCH.as_secs_f64()),
            shown(peak_mib(&notifiers[at]).unwrap()),
        );
        println!(
            "{:<44} {percent:>9} % of a core over {WATCH:?}, {mib} MiB",
            Queue::BOTH[at].name()
        );
    }
}
