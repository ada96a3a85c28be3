//! What the library's calls cost an application.

use crate::measure::{Samples, Tail, seconds};
use crate::queue::Queue;
use csf_message_handling::{Class, Event, MessageHandler, Settings, Severity, emit};
use csf_testkit::{Database, Site};
use std::hint::black_box;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

pub(crate) fn connect(runtime: &Runtime, site: &Site) -> MessageHandler {
    let settings = Settings::load_from(site.path("arch.toml")).unwrap();
    runtime
        .block_on(MessageHandler::connect(&settings))
        .unwrap()
}

pub(crate) fn event(number: usize) -> Event {
    Event::new(4, Severity::WARNING, Class::INTERFACES)
        .param("timeout")
        .param(number)
        .param("orders")
        .source("orders/import")
}

fn verify_delivered(site: &Site, events: usize) {
    site.drain();
    assert_eq!(Tail::new(&site.path("logs/mh.log")).lines(), events);
}

/// Tasks that run at once, and each await every event that they raise.
#[derive(Clone, Copy)]
struct Load {
    tasks: usize,
    events_per_task: usize,
}

impl Load {
    fn events(self) -> usize {
        self.tasks * self.events_per_task
    }

    fn events_per_second(self, runtime: &Runtime, handler: &MessageHandler) -> f64 {
        let raise_all = async {
            let mut tasks = JoinSet::new();
            for _ in 0..self.tasks {
                let handler = handler.clone();
                tasks.spawn(async move {
                    for number in 0..self.events_per_task {
                        handler.raise(event(number)).await.unwrap().id().unwrap();
                    }
                });
            }
            tasks.join_all().await;
        };
        self.events() as f64 / seconds(|| runtime.block_on(raise_all))
    }
}

pub(crate) fn tasks(rounds: usize) {
    const ONE_TASK: Load = Load {
        tasks: 1,
        events_per_task: 2000,
    };
    const MANY_TASKS: Load = Load {
        tasks: 256,
        events_per_task: 400,
    };
    for queue in Queue::ALL {
        let site = queue.site(Database::sqlite());
        let runtime = Runtime::new().unwrap();
        let handler = connect(&runtime, &site);
        let mut one_task = Samples::default();
        let mut many_tasks = Samples::default();
        for _ in 0..rounds {
            one_task.push(ONE_TASK.events_per_second(&runtime, &handler));
            many_tasks.push(MANY_TASKS.events_per_second(&runtime, &handler));
        }
        verify_delivered(&site, rounds * (ONE_TASK.events() + MANY_TASKS.events()));
        let name = queue.name();
        one_task.print(&format!("{name}: one task"), "events/s", &[]);
        many_tasks.print(
            &format!("{name}: 256 tasks"),
            "events/s",
            &[("one task", &one_task)],
        );
    }
}

fn nanoseconds_per_call(calls: usize, mut call: impl FnMut(usize)) -> f64 {
    let total = seconds(|| (0..calls).for_each(|number| call(black_box(number))));
    total * 1e9 / calls as f64
}

pub(crate) fn compare_with_tracing(rounds: usize) {
    const FILTERED_CALLS: usize = 200_000_000;
    // Both buffers hold this many events, so neither side drops one or waits.
    const LOGGED_CALLS: usize = 100_000;
    let site = Queue::Embedded.site(Database::sqlite());
    let runtime = Runtime::new().unwrap();
    let handler = connect(&runtime, &site);
    let log = site.path("tracing.log");
    let (writer, _guard) = tracing_appender::non_blocking(std::fs::File::create(&log).unwrap());
    tracing_subscriber::fmt()
        .with_writer(writer)
        .with_max_level(tracing::Level::INFO)
        .init();
    let emit_filtered = |number| {
        let outcome = emit!(
            handler,
            4,
            Severity::TRACE,
            Class::DATABASE,
            "timeout",
            number,
            "orders"
        );
        assert!(outcome.is_ok());
    };
    let mut tracing_disabled = Samples::default();
    let mut csf_filtered = Samples::default();
    let mut tracing_logged = Samples::default();
    let mut csf_logged = Samples::default();
    let mut tail = Tail::new(&log);
    for round in 1..=rounds {
        tracing_disabled.push(nanoseconds_per_call(FILTERED_CALLS, |number| {
            tracing::trace!(code = 4, "{} {number} {}", "timeout", "orders")
        }));
        csf_filtered.push(nanoseconds_per_call(FILTERED_CALLS, emit_filtered));
        tracing_logged.push(nanoseconds_per_call(LOGGED_CALLS, |number| {
            tracing::warn!(code = 4, "{} {number} {}", "timeout", "orders")
        }));
        tail.wait_for(round * LOGGED_CALLS);
        csf_logged.push(nanoseconds_per_call(LOGGED_CALLS, |number| {
            drop(handler.emit(event(number)).unwrap())
        }));
        runtime.block_on(handler.flush()).unwrap();
    }
    verify_delivered(&site, rounds * LOGGED_CALLS);
    tracing_disabled.print("a disabled tracing event", "ns", &[]);
    csf_filtered.print("a filtered emit!", "ns", &[("its time", &tracing_disabled)]);
    let allocations = allocation_counter::measure(|| (0..1000).for_each(emit_filtered));
    println!(
        "  allocations in 1,000 of them: {}",
        allocations.count_total
    );
    tracing_logged.print("tracing, non-blocking file writer", "ns", &[]);
    csf_logged.print(
        "building and emitting a logged event",
        "ns",
        &[("its time", &tracing_logged)],
    );
}
