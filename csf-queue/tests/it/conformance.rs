//! The behaviour that every back end must have.

use crate::support::{
    DEADLINE, TestBackend, bodies, broker_with, depth, on_every_backend, take, take_one,
};
use csf_core::{ErrorKind, Fault, Timestamp};
use csf_queue::internal::BrokerExt;
use csf_queue::{Backlog, Delivery, Limits, Message, Queue};
use futures_util::future::{join_all, try_join_all};
use std::time::Duration;

on_every_backend! {
    messages_arrive_unchanged_and_in_order,
    a_waiting_receiver_is_woken,
    an_unacknowledged_message_is_redelivered,
    a_lease_is_renewed_until_its_holder_dies,
    receivers_share_the_work,
    a_repeated_id_is_stored_once,
    a_full_queue_refuses_and_evicts_nothing,
    a_receive_keeps_to_its_limits,
    browsing_consumes_nothing,
    bad_input_is_refused,
    one_of_several_concurrent_writes_to_a_slot_wins,
}

fn numbered(count: usize) -> Vec<Message> {
    (0..count)
        .map(|number| Message::new(number.to_string()))
        .collect()
}

async fn is_idle(queue: &Queue) -> bool {
    let limits = Limits::up_to(10).wait(Duration::from_millis(100));
    queue.receive(limits).await.unwrap().is_empty()
}

async fn messages_arrive_unchanged_and_in_order(backend: TestBackend) {
    let queue = backend.queue();
    let first = Message::new([0, 255, 10])
        .with_id("a b")
        .with_header("Kind", "ü: x");
    queue.send(first.clone()).await.unwrap();
    let rest = [vec![Message::new("")], numbered(600)].concat();
    queue.send_all(rest).await.unwrap();

    let deliveries = take(&backend.queue(), 602).await;
    assert_eq!(deliveries[0].message(), &first);
    assert_eq!(deliveries[0].attempt(), 1);
    assert_eq!(deliveries[1].message(), &Message::new(""));
    let numbers: Vec<_> = (0..600).map(|number| number.to_string()).collect();
    assert_eq!(bodies(&deliveries[2..]), numbers);
    assert_eq!(depth(&queue).await, 602);

    Delivery::ack_all(deliveries).await.unwrap();
    assert!(is_idle(&queue).await);
    assert_eq!(queue.backlog().await.unwrap(), Backlog::default());
}

async fn a_waiting_receiver_is_woken(backend: TestBackend) {
    let receiver = backend.queue();
    let sender = backend.queue();
    assert!(is_idle(&receiver).await);
    let (deliveries, sent) = tokio::join!(take(&receiver, 1), sender.send(Message::new("late")));
    sent.unwrap();
    assert_eq!(bodies(&deliveries), ["late"]);
}

async fn an_unacknowledged_message_is_redelivered(backend: TestBackend) {
    let queue = backend.queue();
    queue.send_all(numbered(2)).await.unwrap();
    let mut deliveries = take(&queue, 2).await;
    let delayed = deliveries.remove(0);
    delayed
        .retry_after(Duration::from_secs(3600))
        .await
        .unwrap();
    drop(deliveries);

    let second = take_one(&queue).await;
    assert_eq!(second.message().body(), b"1");
    assert_eq!(second.attempt(), 2);
    second.retry_after(Duration::from_millis(50)).await.unwrap();

    let third = take_one(&backend.queue()).await;
    assert_eq!(third.message().body(), b"1");
    assert_eq!(third.attempt(), 3);
    third.ack().await.unwrap();
    assert!(is_idle(&queue).await, "the delayed message must not be due");
    assert_eq!(depth(&queue).await, 1);
}

async fn a_lease_is_renewed_until_its_holder_dies(backend: TestBackend) {
    let queue = backend.queue();
    queue.send_all(numbered(2)).await.unwrap();
    let held = take(&queue, 1).await;
    let dying_receiver = backend.queue();
    // To the queue, a runtime that ends with a delivery unsettled looks like a killed process.
    let dying_thread = std::thread::spawn(move || {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        std::mem::forget(runtime.block_on(take(&dying_receiver, 1)));
    });
    dying_thread.join().unwrap();

    let other = backend.queue();
    let redelivered = take(&other, 1).await;
    assert_eq!(bodies(&held), ["0"]);
    assert_eq!(bodies(&redelivered), ["1"]);
    assert!(is_idle(&other).await, "the older lease has been renewed");
}

async fn receivers_share_the_work(backend: TestBackend) {
    backend.queue().send_all(numbered(300)).await.unwrap();
    let work = async |queue: Queue| {
        let limits = Limits::up_to(7).wait(Duration::from_millis(50));
        let mut handled = Vec::new();
        while depth(&queue).await > 0 {
            let deliveries = queue.receive(limits).await.unwrap();
            handled.extend(bodies(&deliveries));
            Delivery::ack_all(deliveries).await.unwrap();
        }
        handled
    };
    let workers = join_all((0..3).map(|_| work(backend.queue())));
    let handled = tokio::time::timeout(DEADLINE, workers).await.unwrap();
    let mut numbers: Vec<usize> = handled
        .iter()
        .flatten()
        .map(|body| body.parse().unwrap())
        .collect();
    numbers.sort_unstable();
    assert_eq!(numbers, (0..300).collect::<Vec<_>>());
}

async fn a_repeated_id_is_stored_once(backend: TestBackend) {
    let queue = backend.queue();
    let other = backend.broker().queue("Other").unwrap();
    let message = Message::new("x").with_id("same");
    queue.send_all(vec![message.clone(); 2]).await.unwrap();
    queue.send(message.clone()).await.unwrap();
    other.send(message.clone()).await.unwrap();
    assert_eq!(depth(&queue).await, 1);
    assert_eq!(depth(&other).await, 1);

    take_one(&queue).await.ack().await.unwrap();
    queue.send(message).await.unwrap();
    assert!(
        is_idle(&queue).await,
        "a duplicate is dropped even once the first message has been consumed"
    );
}

async fn a_full_queue_refuses_and_evicts_nothing(backend: TestBackend) {
    let limited_to = |max_messages| {
        let broker = broker_with(&backend.url, &format!("max_messages = {max_messages}"));
        broker.queue("Small").unwrap()
    };
    let queue = limited_to(3);
    let last = Message::new("last").with_id("last");
    queue.send_all(numbered(3)).await.unwrap();
    for sender in [&queue, &limited_to(1)] {
        let error = sender.send(last.clone()).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Full, "{error:?}");
        assert!(error.to_string().contains("queue Small is full"), "{error}");
    }
    let deliveries = take(&queue, 3).await;
    assert_eq!(bodies(&deliveries), ["0", "1", "2"]);
    limited_to(4).send(last).await.unwrap();
    assert_eq!(
        bodies(&take(&queue, 1).await),
        ["last"],
        "a refused id must not count as seen"
    );
}

async fn a_receive_keeps_to_its_limits(backend: TestBackend) {
    let queue = backend.queue();
    let messages = vec![Message::new(vec![7; 10_000]); 9];
    queue.send_all(messages).await.unwrap();
    // The deliveries are kept, since dropped ones would be received again.
    let mut held = Vec::new();
    for (limits, count) in [
        (Limits::up_to(2), 2),
        (Limits::up_to(9).bytes(35_000), 3),
        (Limits::up_to(9).bytes(1), 1),
        (Limits::up_to(9), 3),
    ] {
        let deliveries = queue.receive(limits).await.unwrap();
        assert_eq!(deliveries.len(), count, "{limits:?}");
        held.push(deliveries);
    }
}

async fn browsing_consumes_nothing(backend: TestBackend) {
    let queue = backend.queue();
    let before = Timestamp::now() - Duration::from_secs(1);
    assert!(queue.browse(0, Limits::up_to(9)).await.unwrap().is_empty());
    assert_eq!(queue.purge().await.unwrap(), 0);

    queue.send_all(numbered(5)).await.unwrap();
    let first = queue.browse(0, Limits::up_to(2)).await.unwrap();
    for _ in 0..2 {
        queue.remove(&[first[0].sequence(), 999]).await.unwrap();
    }
    let after = first[1].sequence();
    let rest = queue.browse(after, Limits::up_to(9)).await.unwrap();
    let browsed = first.iter().chain(&rest);
    let messages: Vec<_> = browsed.map(|queued| queued.message().clone()).collect();
    assert_eq!(messages, numbered(5));

    let backlog = queue.backlog().await.unwrap();
    assert_eq!(backlog.depth, 4);
    assert!(backlog.bytes >= 4, "{backlog:?}");
    assert!(backlog.oldest > Some(before), "{backlog:?}");
    let queues = backend.broker().queues().await.unwrap();
    let names: Vec<_> = queues.iter().map(Queue::name).collect();
    assert_eq!(names, ["Orders.new"]);
    assert_eq!(queue.purge().await.unwrap(), 4);
    assert!(is_idle(&queue).await);
}

async fn bad_input_is_refused(backend: TestBackend) {
    for name in ["", "a b", "a.*", "a..b", "a/b", ">"] {
        let error = backend.broker().queue(name).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput, "{name}");
    }
    for message in [
        Message::new("x").with_header("a b", "c"),
        Message::new("x").with_header("a", "b\r\nc: d"),
        Message::new("x").with_id("\n"),
        Message::new(vec![0; 17 << 20]),
    ] {
        let error = backend.queue().send(message).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
    }
    assert_eq!(depth(&backend.queue()).await, 0);
}

async fn one_of_several_concurrent_writes_to_a_slot_wins(backend: TestBackend) {
    let open_slot = |name| backend.broker().slot(name).unwrap();
    let slots: Vec<_> = (0..4).map(|_| open_slot("Lane.digests")).collect();
    let csf_queue::internal::SlotContent { revision, value } = slots[0].read().await.unwrap();
    assert_eq!(revision, 0);
    assert_eq!(value, Message::new(""));
    for size in [1, 900 << 10] {
        let revision = slots[0].read().await.unwrap().revision;
        let values = [0, 1, 2, 3].map(|byte| vec![byte; size]);
        let writes = slots
            .iter()
            .zip(&values)
            .map(|(slot, value)| slot.replace(revision, value));
        let has_won = try_join_all(writes).await.unwrap();
        let winners: Vec<_> = (0..slots.len()).filter(|index| has_won[*index]).collect();
        assert_eq!(winners.len(), 1);
        let stored = slots[1].read().await.unwrap().value;
        // `assert_eq!` would print 900 KiB.
        assert!(stored.body() == values[winners[0]]);
    }
    assert!(backend.broker().queues().await.unwrap().is_empty());
    let other_revision = open_slot("Other").read().await.unwrap().revision;
    assert_eq!(other_revision, 0);
}
