//! Topics and their subscriptions.

use crate::support::{TestBackend, next_value, on_every_backend, receives_nothing};
use csf_queue::{Messaging, QueueError};

on_every_backend! {
    each_subscription_gets_every_message_and_a_durable_one_catches_up,
    a_full_subscription_refuses_and_evicts_nothing,
}

async fn each_subscription_gets_every_message_and_a_durable_one_catches_up(backend: TestBackend) {
    let messaging = backend.messaging();
    let topic = "topic:Prices.EU";
    let sender = messaging.sender(topic).unwrap();
    sender.send("to nobody").await.unwrap();
    let first_run = backend.messaging();
    drop(first_run.subscribe(topic, "billing").await.unwrap());
    first_run.close().await;
    sender.send("one").await.unwrap();

    let temporary = backend.messaging().receiver(topic).await.unwrap();
    let queue_of_same_name = messaging.receiver("Prices.EU").await.unwrap();
    sender.send("two").await.unwrap();
    assert_eq!(next_value::<String>(&temporary).await, "two");
    assert!(receives_nothing(&temporary).await);
    assert!(receives_nothing(&queue_of_same_name).await);

    let subscriptions = messaging.subscriptions().await.unwrap();
    assert_eq!(subscriptions.len(), 2);
    assert_eq!(subscriptions[0].topic, "Prices.EU");
    assert_eq!(subscriptions[0].client_id, None);
    assert_eq!(subscriptions[0].backlog.depth, 0);
    assert_eq!(subscriptions[1].topic, "Prices.EU");
    assert_eq!(subscriptions[1].client_id.as_deref(), Some("billing"));
    assert_eq!(subscriptions[1].backlog.depth, 2);
    temporary.close().await;

    let second_run = backend.messaging();
    let durable = second_run.subscribe(topic, "billing").await.unwrap();
    assert_eq!(next_value::<String>(&durable).await, "one");
    assert_eq!(next_value::<String>(&durable).await, "two");

    sender.send("three").await.unwrap();
    messaging.unsubscribe(topic, "billing").await.unwrap();
    assert!(messaging.subscriptions().await.unwrap().is_empty());
    let resubscribed = messaging.subscribe(topic, "billing").await.unwrap();
    assert!(receives_nothing(&resubscribed).await);

    assert!(messaging.subscribe("Orders", "a").await.is_err());
    assert!(messaging.subscribe(topic, "a.b").await.is_err());
}

async fn a_full_subscription_refuses_and_evicts_nothing(backend: TestBackend) {
    let messaging = Messaging::new(&backend.settings("queue.max_messages = 1"));
    let slow = messaging.subscribe("topic:T", "slow").await.unwrap();
    let sender = messaging.sender("topic:T").unwrap();
    sender.send("kept").await.unwrap();
    let refused = sender.send("refused").await;
    assert!(matches!(refused, Err(QueueError::Full { .. })));
    assert_eq!(next_value::<String>(&slow).await, "kept");
}
