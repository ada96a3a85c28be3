//! Listeners: retries, dead letters, concurrency and pauses.

use crate::support::{
    DEADLINE, Order, SHORT_WAIT, TestBackend, next_delivery, on_every_backend, wait_until_empty,
};
use csf_core::Backoff;
use csf_core::internal::lock;
use csf_queue::ListenOptions;
use futures_util::future::try_join_all;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::{Barrier, mpsc};
use tokio::time::timeout;

on_every_backend! {
    a_listener_retries_and_then_makes_a_dead_letter,
    a_listener_is_concurrent_and_can_pause,
}

async fn a_listener_retries_and_then_makes_a_dead_letter(backend: TestBackend) {
    let messaging = backend.messaging();
    let mut options = ListenOptions::default();
    options.attempts = 3;
    options.backoff = Backoff::new(Duration::from_millis(10), SHORT_WAIT);
    let seen_ids = Arc::<Mutex<Vec<u32>>>::default();
    let handler_ids = seen_ids.clone();
    // Order 0 succeeds, order 1 fails once, order 2 always fails, and order 3 panics.
    let handler = move |Order { id }, _| {
        let is_first_attempt = !lock(&handler_ids).contains(&id);
        lock(&handler_ids).push(id);
        assert!(id != 3, "on purpose");
        let fails = id == 2 || (id == 1 && is_first_attempt);
        async move {
            if fails {
                Err(format!("no {id}\n").into())
            } else {
                Ok(())
            }
        }
    };
    let receiver = messaging.receiver("A").await.unwrap();
    let listener = receiver.listen(options, handler);
    let sender = messaging.sender("A").unwrap();
    let dead_letter_receiver = messaging.receiver("A.dead").await.unwrap();
    for id in 0..4 {
        let message = messaging.encode(&Order { id }).unwrap();
        let message = message.with_id(id.to_string());
        sender.send_message(message).await.unwrap();
    }
    sender.send("nonsense").await.unwrap();

    let mut dead_letters = Vec::new();
    while dead_letters.len() < 3 {
        let delivery = next_delivery(&dead_letter_receiver).await;
        let id = delivery.message().header("Dead-Id").unwrap_or("-");
        let error = delivery.message().header("Dead-Error").unwrap_or("-");
        dead_letters.push(format!("{id} {error}"));
        delivery.ack().await.unwrap();
    }
    wait_until_empty(&messaging.broker().queue("A").unwrap()).await;
    listener.close().await;

    dead_letters.sort();
    assert!(
        dead_letters[0].starts_with("- a message cannot be converted"),
        "{dead_letters:?}"
    );
    assert_eq!(dead_letters[1], "2 no 2\\n");
    assert_eq!(dead_letters[2], "3 the handler panicked");
    lock(&seen_ids).sort_unstable();
    assert_eq!(*lock(&seen_ids), [0, 1, 1, 2, 2, 2, 3, 3, 3]);
}

async fn a_listener_is_concurrent_and_can_pause(backend: TestBackend) {
    let messaging = backend.messaging();
    // No handler finishes unless four run at the same time.
    let barrier = Arc::new(Barrier::new(4));
    let (report_handled, mut handled) = mpsc::unbounded_channel();
    let receiver = messaging.subscribe("topic:T", "me").await.unwrap();
    let listener = receiver.listen_to_messages(ListenOptions::default(), move |_| {
        let barrier = barrier.clone();
        let report_handled = report_handled.clone();
        async move {
            barrier.wait().await;
            Ok(report_handled.send(())?)
        }
    });
    let sender = messaging.sender("topic:T").unwrap();
    for is_paused in [false, true] {
        if is_paused {
            listener.pause();
        }
        let sends = (0..4).map(|_| sender.send("x"));
        try_join_all(sends).await.unwrap();
        if is_paused {
            assert!(timeout(5 * SHORT_WAIT, handled.recv()).await.is_err());
            listener.resume();
        }
        for _ in 0..4 {
            timeout(DEADLINE, handled.recv()).await.unwrap().unwrap();
        }
    }
    listener.close().await;
    sender.send("after").await.unwrap();
    assert!(handled.recv().await.is_none());
    let subscriptions = messaging.subscriptions().await.unwrap();
    assert_eq!(subscriptions[0].backlog.depth, 1);
}
