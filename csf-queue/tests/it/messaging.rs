//! Typed messaging, on both back ends.

#[path = "../../examples/loan/credit.rs"]
mod credit;

use crate::DEADLINE;
use crate::conformance::Home;
use csf_core::internal::lock;
use csf_core::{Backoff, Cause, Settings, Timestamp, describe};
use csf_data_access::Datasources;
use csf_queue::{
    Converter, Destination, Limits, ListenOptions, Message, Messaging, Outbox, QueueError, Receiver,
};
use csf_testkit::{Database, NatsVersion, suite};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::{Barrier, mpsc};

suite! {
    async [embedded = Home::embedded(), packaged_nats = Home::nats(NatsVersion::Packaged), current_nats = Home::nats(NatsVersion::Current)]
    values_of_every_sort_come_back, a_converter_can_be_replaced, each_subscription_gets_all_and_a_durable_one_catches_up,
    a_full_subscription_refuses_and_evicts_nothing, a_listener_retries_and_then_buries, a_listener_is_concurrent_and_can_pause,
    each_request_gets_its_own_reply, a_message_goes_out_only_with_its_commit, loans_are_decided_while_the_applicant_is_away,
}

const BRIEF: Duration = Duration::from_millis(200);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Order {
    id: u32,
}

fn settings(home: &Home, more: &str) -> Settings {
    Settings::from_toml(&format!("queue.url = '{}'\n{more}", home.url), "/").unwrap()
}

fn process(home: &Home) -> Messaging {
    Messaging::new(&settings(home, ""))
}

async fn next<T: DeserializeOwned>(receiver: &Receiver<impl Converter>) -> T {
    let (value, delivery) = receiver.receive(DEADLINE).await.unwrap().unwrap();
    delivery.ack().await.unwrap();
    value
}

async fn is_idle(receiver: &Receiver) -> bool {
    receiver.receive_message(BRIEF).await.unwrap().is_none()
}

#[test]
fn names_are_resolved_from_the_settings() {
    let toml =
        "[queue]\ndefault_destination = 'prices'\ndestinations = { Prices = 'topic:Prices.EU' }";
    let messaging = Messaging::new(&Settings::from_toml(toml, "/").unwrap());
    let found = ["", "PRICES", "queue:prices", " Orders ", "Topic:News"]
        .map(|name| messaging.destination(name).unwrap().to_string());
    assert_eq!(
        found,
        [
            "topic:Prices.EU",
            "topic:Prices.EU",
            "queue:prices",
            "queue:Orders",
            "topic:News"
        ]
    );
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
    assert!(
        describe(&Messaging::new(&Default::default()).sender("").unwrap_err())
            .contains("queue.default_destination")
    );
}

async fn values_of_every_sort_come_back(home: Home) {
    let (messaging, map) = (process(&home), BTreeMap::from([("a".to_owned(), 1)]));
    let (sender, receiver) = (
        messaging.sender("Orders").unwrap(),
        process(&home).receiver("Orders").await.unwrap(),
    );
    sender
        .send("\"7\" é")
        .await
        .and(sender.send(&map).await)
        .and(sender.send(&Order { id: 7 }).await)
        .unwrap();
    sender
        .send_message(Message::new("from elsewhere"))
        .await
        .unwrap();
    sender
        .send_message(
            Message::new([0, 255])
                .with_header("Kind", "raw")
                .transient(),
        )
        .await
        .unwrap();
    sender
        .send("no order")
        .await
        .and(sender.send(&Order { id: 8 }).await)
        .unwrap();
    assert_eq!(
        receiver
            .receive_message(DEADLINE)
            .await
            .unwrap()
            .unwrap()
            .message()
            .body(),
        "\"7\" é".as_bytes()
    );
    // That one was dropped, and comes back a moment later.
    let mut bodies = Vec::new();
    while bodies.len() < 7 {
        let delivery = receiver.receive_message(DEADLINE).await.unwrap().unwrap();
        bodies.push((delivery.queued().sequence(), delivery.message().clone()));
        delivery.ack().await.unwrap();
    }
    bodies.sort_by_key(|(sequence, _)| *sequence);
    let message = |at: usize| &bodies[at].1;
    assert_eq!(
        [0, 3].map(|at| messaging.decode::<String>(message(at)).unwrap()),
        ["\"7\" é", "from elsewhere"]
    );
    assert_eq!(
        (
            messaging.decode(message(1)).ok(),
            messaging.decode(message(2)).ok()
        ),
        (Some(map), Some(Order { id: 7 }))
    );
    assert_eq!(
        (message(4).body(), message(4).header("Kind")),
        (&[0, 255][..], Some("raw"))
    );
    sender
        .send_message(message(5).clone())
        .await
        .and(sender.send_message(message(6).clone()).await)
        .unwrap();
    assert!(matches!(
        receiver.receive::<Order>(DEADLINE).await,
        Err(QueueError::Conversion { .. })
    ));
    assert_eq!(next::<Order>(&receiver).await, Order { id: 8 });
    assert_eq!(
        receiver
            .dead_letters()
            .browse(0, Limits::up_to(9))
            .await
            .unwrap()[0]
            .message()
            .body(),
        b"no order"
    );
    assert!(is_idle(&receiver).await);
}

async fn a_converter_can_be_replaced(home: Home) {
    #[derive(Clone)]
    struct Compact;
    impl Converter for Compact {
        fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Message, Cause> {
            Ok(Message::new(postcard::to_stdvec(value)?))
        }

        fn decode<T: DeserializeOwned>(&self, message: &Message) -> Result<T, Cause> {
            Ok(postcard::from_bytes(message.body())?)
        }
    }
    let messaging = process(&home).with_converter(Compact);
    messaging
        .sender("A")
        .unwrap()
        .send(&Order { id: 7 })
        .await
        .unwrap();
    let (order, delivery) = messaging
        .receiver("A")
        .await
        .unwrap()
        .receive::<Order>(DEADLINE)
        .await
        .unwrap()
        .unwrap();
    assert_eq!((order.id, delivery.message().body()), (7, &[7][..]));
}

async fn each_subscription_gets_all_and_a_durable_one_catches_up(home: Home) {
    let (messaging, topic) = (process(&home), "topic:Prices.EU");
    let sender = messaging.sender(topic).unwrap();
    sender.send("to nobody").await.unwrap();
    let away = process(&home);
    drop(away.subscribe(topic, "billing").await.unwrap());
    away.close().await;
    sender.send("one").await.unwrap();
    let (live, same_name) = (
        process(&home).receiver(topic).await.unwrap(),
        messaging.receiver("Prices.EU").await.unwrap(),
    );
    sender.send("two").await.unwrap();
    assert!(
        next::<String>(&live).await == "two" && is_idle(&live).await && is_idle(&same_name).await
    );
    let listed = async || {
        Vec::from_iter(
            messaging
                .subscriptions()
                .await
                .unwrap()
                .into_iter()
                .map(|one| (one.topic, one.client_id, one.backlog.depth)),
        )
    };
    assert_eq!(
        listed().await,
        [
            ("Prices.EU".into(), None, 0),
            ("Prices.EU".into(), Some("billing".into()), 2)
        ]
    );
    live.close().await;
    let back = process(&home).subscribe(topic, "billing").await.unwrap();
    assert_eq!(
        [next::<String>(&back).await, next(&back).await],
        ["one", "two"]
    );
    sender
        .send("three")
        .await
        .and(messaging.unsubscribe(topic, "billing").await)
        .unwrap();
    assert!(
        listed().await.is_empty()
            && is_idle(&messaging.subscribe(topic, "billing").await.unwrap()).await
    );
    assert!(
        messaging.subscribe("Orders", "a").await.is_err()
            && messaging.subscribe(topic, "a.b").await.is_err()
    );
}

async fn a_full_subscription_refuses_and_evicts_nothing(home: Home) {
    let messaging = Messaging::new(&settings(&home, "queue.max_messages = 1"));
    let (slow, sender) = (
        messaging.subscribe("topic:T", "slow").await.unwrap(),
        messaging.sender("topic:T").unwrap(),
    );
    sender.send("kept").await.unwrap();
    assert!(matches!(
        sender.send("refused").await,
        Err(QueueError::Full { .. })
    ));
    assert_eq!(next::<String>(&slow).await, "kept");
}

async fn a_listener_retries_and_then_buries(home: Home) {
    let (messaging, seen, mut options) = (
        process(&home),
        Arc::<Mutex<Vec<u32>>>::default(),
        ListenOptions::default(),
    );
    (options.attempts, options.backoff) = (3, Backoff::new(Duration::from_millis(10), BRIEF));
    let noted = seen.clone();
    let listener =
        messaging
            .receiver("A")
            .await
            .unwrap()
            .listen(options, move |Order { id }, _| {
                let is_first = !lock(&noted).contains(&id);
                lock(&noted).push(id);
                assert!(id != 3, "on purpose");
                async move {
                    if id == 2 || id == 1 && is_first {
                        Err(format!("no {id}\n").into())
                    } else {
                        Ok(())
                    }
                }
            });
    let (sender, dead) = (
        messaging.sender("A").unwrap(),
        messaging.receiver("A.dead").await.unwrap(),
    );
    for id in 0..4 {
        sender
            .send_message(
                messaging
                    .encode(&Order { id })
                    .unwrap()
                    .with_id(id.to_string()),
            )
            .await
            .unwrap();
    }
    sender.send("nonsense").await.unwrap();
    let mut letters = Vec::new();
    while letters.len() < 3 {
        let letter = dead.receive_message(DEADLINE).await.unwrap().unwrap();
        letters.push(
            ["Dead-Id", "Dead-Error"]
                .map(|name| letter.message().header(name).unwrap_or("-"))
                .join(" "),
        );
        letter.ack().await.unwrap();
    }
    while messaging
        .broker()
        .queue("A")
        .unwrap()
        .backlog()
        .await
        .unwrap()
        .depth
        > 0
    {
        tokio::time::sleep(BRIEF).await;
    }
    listener.close().await;
    letters.sort();
    lock(&seen).sort_unstable();
    assert!(
        letters[0].starts_with("- a message cannot be converted")
            && letters[1..] == ["2 no 2\\n", "3 the handler panicked"],
        "{letters:?}"
    );
    assert_eq!(*lock(&seen), [0, 1, 1, 2, 2, 2, 3, 3, 3]);
}

async fn a_listener_is_concurrent_and_can_pause(home: Home) {
    let (messaging, together, (done, mut handled)) = (
        process(&home),
        Arc::new(Barrier::new(4)),
        mpsc::unbounded_channel(),
    );
    let listener = messaging
        .subscribe("topic:T", "me")
        .await
        .unwrap()
        .listen_to_messages(ListenOptions::default(), move |_| {
            let (together, done) = (together.clone(), done.clone());
            async move { Ok(done.send(together.wait().await)?) }
        });
    let sender = messaging.sender("topic:T").unwrap();
    for is_paused in [false, true] {
        if is_paused {
            listener.pause();
        }
        futures_util::future::try_join_all([(); 4].map(|()| sender.send("x")))
            .await
            .unwrap();
        if is_paused {
            assert!(
                tokio::time::timeout(5 * BRIEF, handled.recv())
                    .await
                    .is_err()
            );
            listener.resume();
        }
        for _ in 0..4 {
            tokio::time::timeout(DEADLINE, handled.recv())
                .await
                .unwrap()
                .unwrap();
        }
    }
    listener.close().await;
    sender.send("after").await.unwrap();
    assert!(
        handled.recv().await.is_none()
            && messaging.subscriptions().await.unwrap()[0].backlog.depth == 1
    );
}

async fn each_request_gets_its_own_reply(home: Home) {
    let (server, clients) = (process(&home), [process(&home), process(&home)]);
    let senders = clients
        .each_ref()
        .map(|client| client.sender("Double").unwrap());
    assert!(matches!(
        senders[0].request::<_, u32>(&1000, BRIEF).await,
        Err(QueueError::NoReply { .. })
    ));
    let replier = server.clone();
    let _listener = server.receiver("Double").await.unwrap().listen(
        ListenOptions::default(),
        move |number: u32, request| {
            let replier = replier.clone();
            async move {
                Ok(replier
                    .reply(&request, replier.encode(&(2 * number))?)
                    .await?)
            }
        },
    );
    let ask = async |number: u32| {
        senders[number as usize % 2]
            .request::<_, u32>(&number, DEADLINE)
            .await
            .unwrap()
    };
    assert_eq!(
        futures_util::future::join_all((0..40).map(ask)).await,
        Vec::from_iter((0..80).step_by(2))
    );
    senders[0]
        .send_message(
            Message::new("21")
                .with_id("mine")
                .with_header("Reply-To", "Answers"),
        )
        .await
        .unwrap();
    let (answer, delivery) = server
        .receiver("Answers")
        .await
        .unwrap()
        .receive::<u32>(DEADLINE)
        .await
        .unwrap()
        .unwrap();
    assert_eq!(
        (answer, delivery.message().header("Correlation-Id")),
        (42, Some("mine"))
    );
    for reply_to in ["", "reply:a.b", "$JS.API.INFO"] {
        assert!(
            server
                .reply(
                    &Message::new("").with_header("Reply-To", reply_to),
                    Message::new("")
                )
                .await
                .is_err()
        );
    }
}

async fn a_message_goes_out_only_with_its_commit(home: Home) {
    let database = if home.url.starts_with("nats") {
        Database::postgres()
    } else {
        Database::sqlite()
    };
    let settings = settings(&home, &(database.setting() + "queue.max_messages = 100"));
    let (messaging, datasource) = (
        Messaging::new(&settings),
        Datasources::new(&settings).get("archdb").unwrap(),
    );
    datasource.migrate().await.unwrap();
    let full = messaging.broker().queue("Full").unwrap();
    full.send_all(vec![Message::new(""); 100]).await.unwrap();
    let (outbox, receiver) = (
        Outbox::start(&messaging, datasource.clone()),
        messaging.receiver("A").await.unwrap(),
    );
    let mut undone = datasource.begin().await.unwrap();
    outbox
        .send(&mut undone, "A", Message::new("undone"))
        .await
        .and(outbox.flush().await)
        .unwrap();
    assert!(
        outbox
            .send(&mut undone, "A", Message::new(vec![0; 17 << 20]))
            .await
            .is_err()
            && is_idle(&receiver).await
    );
    undone.rollback().await.unwrap();
    let mut transaction = datasource.begin().await.unwrap();
    outbox
        .send(
            &mut transaction,
            "Full",
            Message::new([0, 255]).with_header("Kind", "ü"),
        )
        .await
        .unwrap();
    for number in 0..70 {
        outbox
            .send(&mut transaction, "A", messaging.encode(&number).unwrap())
            .await
            .unwrap();
    }
    // Its process ends with the commit, and two others find the rows.
    drop(outbox);
    transaction.commit().await.unwrap();
    let others = [(); 2].map(|()| Outbox::start(&messaging, datasource.clone()));
    for number in 0..70 {
        assert_eq!(next::<u32>(&receiver).await, number);
    }
    assert!(
        matches!(others[0].flush().await, Err(QueueError::Full { .. })) && is_idle(&receiver).await
    );
    full.purge()
        .await
        .map(drop)
        .and(others[0].flush().await)
        .unwrap();
    let sent = full.browse(0, Limits::up_to(9)).await.unwrap();
    assert_eq!(
        (
            sent.len(),
            sent[0].message().body(),
            sent[0].message().header("Kind")
        ),
        (1, &[0, 255][..], Some("ü"))
    );
    assert_eq!(database.sql("SELECT count(*) FROM csf_outbox;"), ["0"]);
}

async fn loans_are_decided_while_the_applicant_is_away(home: Home) {
    let cases = [
        (500_000.0, 680, true),
        (500_000.0, 679, false),
        (500_000.01, 700, false),
        (500_000.01, 701, true),
        (1.0, 0, false),
        (1.0, 800, false),
    ];
    let applicant = process(&home);
    for (loan_id, (amount, score, _)) in (0..).zip(cases) {
        let expiry = if score == 800 {
            Timestamp::now() - DEADLINE
        } else {
            Timestamp::now() + 100 * DEADLINE
        };
        credit::apply(
            &applicant,
            &credit::Application {
                loan_id,
                borrower: format!("b{score}"),
                expiry,
                amount,
            },
        )
        .await
        .unwrap();
    }
    applicant.close().await;
    let underwriter = process(&home);
    let listener = credit::underwrite(
        &underwriter,
        [679, 680, 700, 701, 800]
            .map(|score| (format!("b{score}"), score))
            .into(),
    )
    .await
    .unwrap();
    while underwriter
        .broker()
        .queue("CreditRequestSendQueue")
        .unwrap()
        .backlog()
        .await
        .unwrap()
        .depth
        > 0
    {
        tokio::time::sleep(BRIEF).await;
    }
    listener.close().await;
    let (applicant, mut decided) = (process(&home), BTreeMap::new());
    while credit::collect(&applicant, BRIEF, |decision| {
        _ = decided.insert(decision.loan_id, decision.approved)
    })
    .await
    .unwrap()
    {}
    assert_eq!(
        Vec::from_iter(decided.into_values()),
        cases.map(|(_, _, approved)| approved)
    );
}
