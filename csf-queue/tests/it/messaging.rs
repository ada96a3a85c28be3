//! Typed messaging: names, converters and requests.

use crate::support::{
    DEADLINE, Order, SHORT_WAIT, TestBackend, next_delivery, next_value, on_every_backend,
    receives_nothing,
};
use csf_core::{Cause, Settings, describe};
use csf_queue::{Converter, Destination, Limits, ListenOptions, Message, Messaging, QueueError};
use futures_util::future::join_all;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::collections::BTreeMap;

on_every_backend! {
    values_of_every_type_arrive,
    a_converter_can_be_replaced,
    each_request_gets_its_own_reply,
}

#[test]
fn names_are_resolved_from_the_settings() {
    let toml =
        "[queue]\ndefault_destination = 'prices'\ndestinations = { Prices = 'topic:Prices.EU' }";
    let messaging = Messaging::new(&Settings::from_toml(toml, "/").unwrap());
    for (name, expected) in [
        ("", "topic:Prices.EU"),
        ("PRICES", "topic:Prices.EU"),
        ("queue:prices", "queue:prices"),
        (" Orders ", "queue:Orders"),
        ("Topic:News", "topic:News"),
    ] {
        assert_eq!(messaging.destination(name).unwrap().to_string(), expected);
    }
    assert_eq!(
        messaging.destination("a").unwrap(),
        Destination::Queue("a".into())
    );
    for bad in [
        "topic:",
        "topic:a:b",
        "reply:1",
        "a b",
        "a.*",
        "@slots",
        &"x".repeat(129),
    ] {
        assert!(messaging.destination(bad).is_err(), "{bad}");
    }
    let without_default = Messaging::new(&Settings::default());
    let error = describe(&without_default.sender("").unwrap_err());
    assert!(error.contains("queue.default_destination"), "{error}");
}

async fn values_of_every_type_arrive(backend: TestBackend) {
    let messaging = backend.messaging();
    let sender = messaging.sender("Orders").unwrap();
    let receiver = backend.messaging().receiver("Orders").await.unwrap();
    let text = "\"7\" é";
    let map = BTreeMap::from([("a".to_owned(), 1)]);
    let foreign = Message::new("from elsewhere");
    let raw = Message::new([0, 255])
        .with_header("Kind", "raw")
        .transient();
    sender.send(text).await.unwrap();
    sender.send(&map).await.unwrap();
    sender.send(&Order { id: 7 }).await.unwrap();
    sender.send_message(foreign).await.unwrap();
    sender.send_message(raw).await.unwrap();
    sender.send("no order").await.unwrap();
    sender.send(&Order { id: 8 }).await.unwrap();

    let first = next_delivery(&receiver).await;
    assert_eq!(first.message().body(), text.as_bytes());
    // The dropped message is redelivered a moment later, so the messages must be sorted.
    drop(first);
    let mut received = Vec::new();
    while received.len() < 7 {
        let delivery = next_delivery(&receiver).await;
        received.push(delivery.queued().clone());
        delivery.ack().await.unwrap();
    }
    received.sort_by_key(|queued| queued.sequence());
    let message = |index: usize| received[index].message();
    assert_eq!(messaging.decode::<String>(message(0)).unwrap(), text);
    assert_eq!(messaging.decode(message(1)).ok(), Some(map));
    assert_eq!(messaging.decode(message(2)).ok(), Some(Order { id: 7 }));
    assert_eq!(
        messaging.decode::<String>(message(3)).unwrap(),
        "from elsewhere"
    );
    assert_eq!(message(4).body(), [0, 255]);
    assert_eq!(message(4).header("Kind"), Some("raw"));

    // A message of the wrong type becomes a dead letter, and does not block the next message.
    sender.send_message(message(5).clone()).await.unwrap();
    sender.send_message(message(6).clone()).await.unwrap();
    let wrong_type = receiver.receive::<Order>(DEADLINE).await;
    assert!(matches!(wrong_type, Err(QueueError::Conversion { .. })));
    assert_eq!(next_value::<Order>(&receiver).await, Order { id: 8 });
    let dead_letter_queue = receiver.dead_letters();
    let dead_letters = dead_letter_queue.browse(0, Limits::up_to(9)).await.unwrap();
    assert_eq!(dead_letters[0].message().body(), b"no order");
    assert!(receives_nothing(&receiver).await);
}

#[derive(Clone)]
struct Postcard;

impl Converter for Postcard {
    fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Message, Cause> {
        Ok(Message::new(postcard::to_stdvec(value)?))
    }

    fn decode<T: DeserializeOwned>(&self, message: &Message) -> Result<T, Cause> {
        Ok(postcard::from_bytes(message.body())?)
    }
}

async fn a_converter_can_be_replaced(backend: TestBackend) {
    let messaging = backend.messaging().with_converter(Postcard);
    let sender = messaging.sender("A").unwrap();
    sender.send(&Order { id: 7 }).await.unwrap();
    let receiver = messaging.receiver("A").await.unwrap();
    let (order, delivery) = receiver.receive::<Order>(DEADLINE).await.unwrap().unwrap();
    assert_eq!(order.id, 7);
    assert_eq!(delivery.message().body(), [7]);
}

async fn each_request_gets_its_own_reply(backend: TestBackend) {
    let server = backend.messaging();
    let clients = [backend.messaging(), backend.messaging()];
    let senders = clients
        .each_ref()
        .map(|client| client.sender("Double").unwrap());
    let unanswered = senders[0].request::<_, u32>(&1000, SHORT_WAIT).await;
    assert!(matches!(unanswered, Err(QueueError::NoReply { .. })));

    let replier = server.clone();
    let double = move |number: u32, request: Message| {
        let replier = replier.clone();
        async move {
            let reply = replier.encode(&(2 * number))?;
            Ok(replier.reply(&request, reply).await?)
        }
    };
    let requests = server.receiver("Double").await.unwrap();
    let _listener = requests.listen(ListenOptions::default(), double);
    let request = async |number: u32| {
        let sender = &senders[number as usize % 2];
        sender.request::<_, u32>(&number, DEADLINE).await.unwrap()
    };
    let doubled: Vec<u32> = (0..80).step_by(2).collect();
    assert_eq!(join_all((0..40).map(request)).await, doubled);

    // Another program may ask for its reply on a queue.
    let foreign_request = Message::new("21")
        .with_id("mine")
        .with_header("Reply-To", "Answers");
    senders[0].send_message(foreign_request).await.unwrap();
    let answers = server.receiver("Answers").await.unwrap();
    let (answer, delivery) = answers.receive::<u32>(DEADLINE).await.unwrap().unwrap();
    assert_eq!(answer, 42);
    assert_eq!(delivery.message().header("Correlation-Id"), Some("mine"));

    for reply_to in ["", "reply:a.b", "$JS.API.INFO"] {
        let bad_request = Message::new("").with_header("Reply-To", reply_to);
        let outcome = server.reply(&bad_request, Message::new("")).await;
        assert!(outcome.is_err(), "{reply_to}");
    }
}
