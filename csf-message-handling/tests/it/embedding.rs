//! The handler in other surroundings: with no runtime, behind `tracing`, and in a panic.

use crate::handler::{Fixture, logged};
use csf_message_handling::{BlockingHandler, Class, EventLayer, MessageHandler, Settings};
use csf_testkit::Site;
use serde_json::json;
use tokio::runtime::{Builder, Runtime};
use tracing_subscriber::prelude::*;

#[test]
fn a_blocking_handler_needs_no_runtime_and_minds_none() {
    let runtime = Runtime::new().unwrap();
    let site = runtime.block_on(Fixture::new(""));
    let use_it = |name: &str| {
        let events = BlockingHandler::connect(&site.settings).unwrap();
        assert!(events.raise(logged(name)).unwrap().id().is_some());
        assert!(
            events
                .raise_all([logged("batch"), logged("x".repeat(300 << 10))])
                .unwrap()[1]
                .is_err()
        );
        events
            .clone()
            .handler()
            .emit(logged("flushed by the drop"))
            .unwrap();
    };
    use_it("plain");
    runtime.block_on(async { use_it("in a runtime") });
    let rest = ["batch", "flushed by the drop"];
    assert_eq!(
        runtime.block_on(site.first_params()),
        [&["plain"][..], &rest, &["in a runtime"], &rest].concat()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn log_calls_with_a_code_become_events() {
    let site = Fixture::new("").await;
    let handler = site.handler().await;
    let layer = EventLayer::new(handler.clone()).class(Class::INTERFACES);
    tracing::subscriber::with_default(tracing_subscriber::registry().with(layer), || {
        tracing::error!(code = 4, kind = "timeout", rows = 7, ok = ?Some(true), "while {}", "loading");
        tracing::info!(
            code = "0001",
            class = "commonservices",
            source = "orders",
            event_type = "load"
        );
        tracing::debug!(
            code = 2,
            severity = "critical",
            class = "no such class",
            long = "x".repeat(1 << 20)
        );
        tracing::warn!(code = 1, "filtered by the gate");
        tracing::error!(code = "E42", "not one of our codes");
        tracing::error!("no code");
        tracing::error!(target: "csf_queue::nats", code = 1, "our own");
        tracing::error!(target: "sqlx::query", code = 1, "of what we use");
    });
    handler.flush().await.unwrap();
    let events = site.frames().await.concat();
    let seen: Vec<_> = events
        .iter()
        .map(|event| {
            json!(["code", "severity", "class", "source", "event_type"].map(|field| &event[field]))
        })
        .collect();
    assert_eq!(
        seen,
        [
            json!([4, 4, 2, "it::embedding", ""]),
            json!([1, 2, 3, "orders", "load"]),
            json!([2, 4, 2, "it::embedding", ""])
        ]
    );
    assert_eq!(
        events[0]["params"],
        json!(["timeout", "7", "Some(true)", "while loading"])
    );
}

/// The hook is the whole process's, so this test starts itself again, and that process panics and
/// ends at once.
#[test]
fn a_panic_is_raised_after_what_was_emitted_on_any_runtime() {
    if let Ok(flavour) = std::env::var("PANIC_ON") {
        let mut runtime = if flavour == "one thread" {
            Builder::new_current_thread()
        } else {
            Builder::new_multi_thread()
        };
        runtime.enable_all().build().unwrap().block_on(async {
            let handler = MessageHandler::connect(&Settings::load().unwrap())
                .await
                .unwrap();
            handler.raise_panics(Class::ARCHITECTURE);
            handler.emit(logged("before")).unwrap();
            std::process::exit(
                std::panic::catch_unwind(|| assert_eq!(flavour, "", "on purpose"))
                    .map_or(7, |()| 0),
            );
        });
    }
    for flavour in ["one thread", "many threads"] {
        let runtime = Runtime::new().unwrap();
        let site = runtime.block_on(Fixture::new(""));
        std::fs::write(
            site.settings.folder().join("arch.toml"),
            site.database.setting(),
        )
        .unwrap();
        let mut again = std::process::Command::new(std::env::current_exe().unwrap());
        again
            .args(["a_panic_is_raised", "--nocapture"])
            .env("PANIC_ON", flavour)
            .env("CSF_CONFIG", site.settings.folder());
        assert!(
            Site::run(&mut again, "")
                .exits(7)
                .err
                .contains("on purpose"),
            "the earlier hook still runs"
        );
        let events = runtime.block_on(site.frames()).concat();
        assert_eq!(
            (
                events.len(),
                &events[0]["params"][0],
                &events[1]["code"],
                &events[1]["severity"]
            ),
            (2, &json!("before"), &json!(3), &json!(4))
        );
        assert!(
            ["embedding.rs:", "on purpose"]
                .iter()
                .all(|words| events[1]["params"].to_string().contains(words)),
            "{events:?}"
        );
    }
}
