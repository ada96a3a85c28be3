//! Queues and topics as targets, on the embedded queue and on NATS.

use crate::{Folder, assert_contains, assert_fails, params, service, util};
use csf_gateway::{Completion, ListenOptions, Request};
use csf_queue::{Limits, Message, Messaging};
use csf_testkit::{Nats, NatsVersion, suite};
use std::time::Duration;

suite! {
    async [embedded = None, nats = Some(Nats::start(NatsVersion::Packaged))]
    a_payload_is_sent_without_an_envelope_and_stays_queued_if_a_plugin_refuses_it,
    a_message_that_a_plugin_always_refuses_becomes_a_dead_letter,
    a_topic_keeps_its_subscription_across_reloads,
    serving_returns_the_completion_code_and_the_reply,
    a_message_that_no_handler_finishes_becomes_a_dead_letter,
}

const RECEIVE_TIMEOUT: Duration = Duration::from_secs(40);

fn folder(nats: &Option<Nats>) -> Folder {
    match nats {
        Some(nats) => Folder::new(&format!("queue.url = '{}'", nats.url())),
        None => Folder::new(""),
    }
}

fn one_attempt() -> ListenOptions {
    let mut options = ListenOptions::default();
    options.attempts = 1;
    options
}

async fn a_payload_is_sent_without_an_envelope_and_stays_queued_if_a_plugin_refuses_it(
    nats: Option<Nats>,
) {
    let folder = folder(&nats);
    let gunzip = util("gzip", &[], "PostRcv", "execute");
    let gateway = folder.gateway(&[
        service("out", "SEND", "queue:A", ""),
        service("in", "RECV", "A", ""),
        service("unzip", "RECV", "A", &gunzip),
    ]);
    gateway.send("out", [0, 255]).await.unwrap();
    let messaging = Messaging::new(&folder.settings);
    let queue = messaging.broker().queue("A").unwrap();
    let queued = queue.browse(0, Limits::up_to(9)).await.unwrap();
    assert_eq!(queued[0].message(), &Message::new([0, 255]));

    assert_fails(gateway.receive("unzip").await, "does not unpack");
    for should_acknowledge in [false, true] {
        let received = gateway.receive("in").await.unwrap().unwrap();
        assert_eq!(received.payload(), [0, 255]);
        if should_acknowledge {
            received.ack().await.unwrap();
        }
    }
    let short_timeout = folder.gateway(&[service("in", "RECV", "A", "<Timeout>50ms</Timeout>")]);
    assert!(short_timeout.receive("in").await.unwrap().is_none());

    let outcome = gateway.send("out", vec![0; 16 << 20]).await;
    assert_fails(outcome, "larger than the queue's limit");
}

async fn a_message_that_a_plugin_always_refuses_becomes_a_dead_letter(nats: Option<Nats>) {
    let folder = folder(&nats);
    let gunzip = util("gzip", &[], "PostRcv", "execute") + "<Timeout>40</Timeout>";
    let gateway = folder.gateway(&[
        service("out", "SEND", "A", ""),
        service("unzip", "RECV", "A", &gunzip),
    ]);
    gateway.send("out", "plain").await.unwrap();
    for _ in 0..5 {
        assert_fails(gateway.receive("unzip").await, "does not unpack");
    }
    let broker = Messaging::new(&folder.settings).broker().clone();
    let browse = async |name| {
        broker
            .queue(name)
            .unwrap()
            .browse(0, Limits::up_to(9))
            .await
            .unwrap()
    };
    let letters = browse("A.dead").await;
    assert_eq!(letters[0].message().body(), b"plain");
    assert_contains(
        letters[0].message().header("Dead-Error").unwrap(),
        "does not unpack",
    );
    assert!(browse("A").await.is_empty());
}

async fn a_topic_keeps_its_subscription_across_reloads(nats: Option<Nats>) {
    let folder = folder(&nats);
    let live = "<Timeout>300ms</Timeout><ReCache_Invocations>0</ReCache_Invocations>";
    let durable = live.to_owned() + &params(&[("client_id", "me")]);
    let services = [
        service("out", "SEND", "topic:T", ""),
        service("live", "RECV", "topic:T", live),
        service("durable", "RECV", "topic:T", &durable),
    ];
    let gateway = folder.gateway(&services);
    let earlier_subscriber = folder.gateway(&services);
    assert!(gateway.receive("live").await.unwrap().is_none());
    let received = earlier_subscriber.receive("durable").await.unwrap();
    assert!(received.is_none());
    earlier_subscriber.close().await;

    gateway.send("out", "news").await.unwrap();
    for name in ["live", "durable"] {
        let received = gateway.receive(name).await.unwrap().unwrap();
        assert_eq!(received.payload(), b"news");
    }
}

async fn serving_returns_the_completion_code_and_the_reply(nats: Option<Nats>) {
    let folder = folder(&nats);
    let zstd = util("zstd", &[], "PreSend", "execute") + &util("zstd", &[], "PostRcv", "execute");
    let services = [
        service("ask", "RPRQ", "queue:Q", &zstd),
        service("tell", "SEND", "queue:Q", &zstd),
        service("late", "RPRQ", "queue:Nobody", "<Timeout>100ms</Timeout>"),
    ];
    let client = folder.gateway(&services);
    // The first byte of a payload becomes the completion code, and the rest becomes the reply.
    let handler = async |Request { payload, .. }| {
        Ok(Completion::new(payload[0].into()).with_reply(&payload[1..]))
    };
    // The gateway is dropped here, which shows that the listener does not need it.
    let listener = folder
        .gateway(&services)
        .serve("ask", one_attempt(), handler)
        .await
        .unwrap();
    let completion = client.request("ask", b"\0yes").await.unwrap();
    assert_eq!(completion, Completion::new(0).with_reply("yes"));
    let completion = client.request("ask", [8]).await.unwrap();
    assert_eq!(completion, Completion::new(8));

    client.send("tell", [4]).await.unwrap();
    let messaging = Messaging::new(&folder.settings);
    let dead_letters = messaging.receiver("Q.dead").await.unwrap();
    let received = dead_letters.receive_message(RECEIVE_TIMEOUT).await;
    let dead_letter = received.unwrap().unwrap();
    let error = dead_letter.message().header("Dead-Error").unwrap();
    assert_contains(error, "completion code 4");
    listener.close().await;

    assert_fails(client.request("late", "").await, "no reply has come");
}

async fn a_message_that_no_handler_finishes_becomes_a_dead_letter(nats: Option<Nats>) {
    let folder = folder(&nats);
    let gateway = folder.gateway(&[
        service("out", "SEND", "A", ""),
        service("in", "RECV", "A", "<Timeout>50ms</Timeout>"),
    ]);
    let messaging = Messaging::new(&folder.settings);
    let receiver = messaging.receiver("A").await.unwrap();
    for (earlier_deliveries, expected_error) in [
        (0, "has not finished within 50ms"),
        (11, "no handler finished"),
    ] {
        gateway.send("out", "x").await.unwrap();
        for _ in 0..earlier_deliveries {
            let received = receiver.receive_message(RECEIVE_TIMEOUT).await;
            let delivery = received.unwrap().unwrap();
            delivery.retry_after(Duration::ZERO).await.unwrap();
        }
        let listener = gateway
            .serve("in", one_attempt(), |_| std::future::pending())
            .await
            .unwrap();
        let limits = Limits::up_to(1).wait(RECEIVE_TIMEOUT);
        let mut dead_letters = receiver.dead_letters().receive(limits).await.unwrap();
        let dead_letter = dead_letters.remove(0);
        let error = dead_letter.message().header("Dead-Error").unwrap();
        assert_contains(error, expected_error);
        dead_letter.ack().await.unwrap();
        listener.close().await;
    }
}
