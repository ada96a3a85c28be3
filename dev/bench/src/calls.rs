//! What the library's calls cost an application.

use crate::Queue;
use crate::measure::{Samples, Tail, seconds};
use csf_message_handling::{Class, Event, MessageHandler, Settings, Severity, emit};
use csf_testkit::{Database, Site};
use std::hint::black_box;
use tokio::runtime::Runtime;

pub(crate) fn connect(site: &Site) -> (Runtime, MessageHandler) {
    let runtime = Runtime::new().unwrap();
    let handler = runtime
        .block_on(MessageHandler::connect(
            &Settings::load_from(site.path("arch.toml")).unwrap(),
        ))
        .unwrap();
    (runtime, handler)
}

pub(crate) fn event(number: usize) -> Event {
    Event::new(4, Severity::WARNING, Class::INTERFACES)
        .param("timeout")
        .param(number)
        .param("orders")
        .source("orders/import")
}

fn verify(site: &Site, events: usize) {
    site.drain();
    assert_eq!(Tail::new(&site.path("logs/mh.log")).lines(), events);
}

pub(crate) fn tasks(rounds: usize) {
    const LOADS: [(usize, usize); 2] = [(1, 2000), (256, 400)];
    for queue in [Queue::Embedded, Queue::Nats, Queue::NatsSyncingAlways] {
        let site = queue.site(Database::sqlite());
        let ((runtime, handler), mut rates) = (connect(&site), <[Samples; 2]>::default());
        for (load, (tasks, each)) in LOADS.into_iter().enumerate().cycle().take(2 * rounds) {
            let task = |handler: MessageHandler| async move {
                for number in 0..each {
                    handler.raise(event(number)).await.unwrap().id().unwrap();
                }
            };
            let all = async {
                vec![handler.clone(); tasks]
                    .into_iter()
                    .map(task)
                    .collect::<tokio::task::JoinSet<_>>()
                    .join_all()
                    .await
            };
            rates[load].push((tasks * each) as f64 / seconds(|| drop(runtime.block_on(all))));
        }
        verify(
            &site,
            rounds
                * LOADS
                    .iter()
                    .map(|(tasks, each)| tasks * each)
                    .sum::<usize>(),
        );
        rates[0].print(&format!("{}: one task", queue.name()), "events/s", &[]);
        rates[1].print(
            &format!("{}: 256 tasks", queue.name()),
            "events/s",
            &[("one task", &rates[0])],
        );
    }
}

fn nanoseconds_each(calls: usize, mut call: impl FnMut(usize)) -> f64 {
    seconds(|| (0..calls).for_each(|number| call(black_box(number)))) * 1e9 / calls as f64
}

pub(crate) fn beside_tracing(rounds: usize) {
    const FILTERED: usize = 200_000_000;
    // Both buffers hold this many, so neither side drops or waits.
    const LOGGED: usize = 100_000;
    let site = Queue::Embedded.site(Database::sqlite());
    let ((runtime, handler), log) = (connect(&site), site.path("tracing.log"));
    let (writer, _guard) = tracing_appender::non_blocking(std::fs::File::create(&log).unwrap());
    tracing_subscriber::fmt()
        .with_writer(writer)
        .with_max_level(tracing::Level::INFO)
        .init();
    let filtered = |number| {
        assert!(
            emit!(
                handler,
                4,
                Severity::TRACE,
                Class::DATABASE,
                "timeout",
                number,
                "orders"
            )
            .is_ok()
        )
    };
    let ([mut disabled, mut ours_filtered, mut written, mut emitted], mut tail) =
        (<[Samples; 4]>::default(), Tail::new(&log));
    for round in 1..=rounds {
        disabled.push(nanoseconds_each(FILTERED, |number| {
            tracing::trace!(code = 4, "{} {number} {}", "timeout", "orders")
        }));
        ours_filtered.push(nanoseconds_each(FILTERED, filtered));
        written.push(nanoseconds_each(LOGGED, |number| {
            tracing::warn!(code = 4, "{} {number} {}", "timeout", "orders")
        }));
        tail.wait_for(round * LOGGED);
        emitted.push(nanoseconds_each(LOGGED, |number| {
            drop(handler.emit(event(number)).unwrap())
        }));
        runtime.block_on(handler.flush()).unwrap();
    }
    verify(&site, rounds * LOGGED);
    disabled.print("a disabled tracing event", "ns", &[]);
    ours_filtered.print("a filtered emit!", "ns", &[("its time", &disabled)]);
    println!(
        "  allocations in 1,000 of them: {}",
        allocation_counter::measure(|| (0..1000).for_each(filtered)).count_total
    );
    written.print("tracing, non-blocking file writer", "ns", &[]);
    emitted.print(
        "building and emitting a logged event",
        "ns",
        &[("its time", &written)],
    );
}
