//! The handler in a program with no runtime, behind `tracing`, and in a panic hook.

use crate::fixture::{Fixture, logged_event};
use csf_message_handling::{BlockingHandler, Class, EventLayer, MessageHandler, Settings};
use csf_testkit::Site;
use serde_json::json;
use tokio::runtime::{Builder, Runtime};
use tracing_subscriber::prelude::*;

#[test]
fn a_blocking_handler_works_outside_and_inside_a_runtime() {
    let runtime = Runtime::new().unwrap();
    let site = runtime.block_on(Fixture::new(""));
    let use_handler = |name: &str| {
        let events = BlockingHandler::connect(&site.settings).unwrap();
        let outcome = events.raise(logged_event(name)).unwrap();
        assert!(outcome.id().is_some());
        let too_large = logged_event("x".repeat(300 << 10));
        let outcomes = events
            .raise_all([logged_event("batch"), too_large])
            .unwrap();
        assert!(outcomes[1].is_err());
        let clone = events.clone();
        clone
            .handler()
            .emit(logged_event("flushed by the drop"))
            .unwrap();
    };
    use_handler("plain");
    runtime.block_on(async { use_handler("in a runtime") });
    assert_eq!(
        runtime.block_on(site.first_params()),
        [
            "plain",
            "batch",
            "flushed by the drop",
            "in a runtime",
            "batch",
            "flushed by the drop"
        ]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn log_calls_with_a_code_become_events() {
    let site = Fixture::new("").await;
    let handler = site.handler().await;
    let layer = EventLayer::new(handler.clone()).class(Class::INTERFACES);
    tracing::subscriber::with_default(tracing_subscriber::registry().with(layer), || {
        tracing::error!(
            code = 4,
            kind = "timeout",
            rows = 7,
            ok = ?Some(true),
            "while {}",
            "loading"
        );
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
        tracing::error!(target: "csf_queue::nats", code = 1, "from a CSF crate");
        tracing::error!(target: "sqlx::query", code = 1, "from a dependency of CSF");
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

/// Runs in the child process: emits an event, panics, and exits at once with status 7.
fn emit_and_panic(runtime_kind: &str) {
    let mut builder = if runtime_kind == "one thread" {
        Builder::new_current_thread()
    } else {
        Builder::new_multi_thread()
    };
    builder.enable_all().build().unwrap().block_on(async {
        let settings = Settings::load().unwrap();
        let handler = MessageHandler::connect(&settings).await.unwrap();
        handler.raise_panics(Class::ARCHITECTURE);
        handler.emit(logged_event("before")).unwrap();
        let result = std::panic::catch_unwind(|| assert_eq!(runtime_kind, "", "on purpose"));
        std::process::exit(if result.is_err() { 7 } else { 0 });
    });
}

/// A panic hook applies to the whole process, so this test starts itself again as a child process.
#[test]
fn a_panic_is_raised_after_what_was_emitted_on_any_runtime() {
    if let Ok(runtime_kind) = std::env::var("PANIC_ON") {
        emit_and_panic(&runtime_kind);
    }
    for runtime_kind in ["one thread", "many threads"] {
        let runtime = Runtime::new().unwrap();
        let site = runtime.block_on(Fixture::new(""));
        let folder = site.settings.folder();
        std::fs::write(folder.join("arch.toml"), site.database.setting()).unwrap();
        let mut child = std::process::Command::new(std::env::current_exe().unwrap());
        child
            .args(["a_panic_is_raised", "--nocapture"])
            .env("PANIC_ON", runtime_kind)
            .env("CSF_CONFIG", folder);
        let stderr = Site::run(&mut child, "").exits(7).err;
        assert!(
            stderr.contains("on purpose"),
            "the previous hook still runs"
        );

        let events = runtime.block_on(site.frames()).concat();
        assert_eq!(events.len(), 2, "{events:?}");
        assert_eq!(events[0]["params"][0], "before");
        assert_eq!(events[1]["code"], 3);
        assert_eq!(events[1]["severity"], 4);
        let params = events[1]["params"].to_string();
        assert!(params.contains("embedding.rs:"), "{params}");
        assert!(params.contains("on purpose"), "{params}");
    }
}
