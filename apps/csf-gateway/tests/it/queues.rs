use crate::{Folder, fails, params, service, util};
use csf_gateway::{Completion, ListenOptions, Request};
use csf_queue::{Message, Messaging};
use csf_testkit::{Nats, NatsVersion, suite};
use std::time::Duration;

suite! {
    async [embedded = None, nats = Some(Nats::start(NatsVersion::Packaged))]
    a_payload_goes_unwrapped_and_one_that_a_plugin_refuses_is_kept, a_topic_keeps_its_subscription_across_rereadings,
    the_shell_returns_code_and_reply, a_message_that_no_handler_finishes_becomes_a_dead_letter,
}

const DEADLINE: Duration = Duration::from_secs(40);

fn folder(nats: &Option<Nats>) -> Folder {
    Folder::new(&nats.as_ref().map_or(String::new(), |nats| {
        format!("queue.url = '{}'", nats.url())
    }))
}

async fn a_payload_goes_unwrapped_and_one_that_a_plugin_refuses_is_kept(nats: Option<Nats>) {
    let folder = folder(&nats);
    let gateway = folder.services(&[
        service("out", "SEND", "queue:A", ""),
        service("in", "RECV", "A", ""),
        service(
            "unzip",
            "RECV",
            "A",
            &util("gzip", &[], "PostRcv", "execute"),
        ),
    ]);
    gateway.send("out", [0, 255]).await.unwrap();
    let queued = Messaging::new(&folder.settings)
        .broker()
        .queue("A")
        .unwrap();
    assert_eq!(
        queued.browse(0, csf_queue::Limits::up_to(9)).await.unwrap()[0].message(),
        &Message::new([0, 255])
    );
    fails(gateway.receive("unzip").await, "does not unpack");
    for is_acknowledged in [false, true] {
        let received = gateway.receive("in").await.unwrap().unwrap();
        assert_eq!(received.payload(), [0, 255]);
        if is_acknowledged {
            received.ack().await.unwrap();
        }
    }
    assert!(
        folder
            .services(&[service("in", "RECV", "A", "<Timeout>50ms</Timeout>")])
            .receive("in")
            .await
            .unwrap()
            .is_none()
    );
    fails(
        gateway.send("out", vec![0; 16 << 20]).await,
        "larger than the queue's limit",
    );
}

async fn a_topic_keeps_its_subscription_across_rereadings(nats: Option<Nats>) {
    let (folder, brief) = (
        folder(&nats),
        "<Timeout>300ms</Timeout><ReCache_Invocations>0</ReCache_Invocations>",
    );
    let durable = brief.to_owned() + &params(&[("client_id", "me")]);
    let services = [
        service("out", "SEND", "topic:T", ""),
        service("live", "RECV", "topic:T", brief),
        service("durable", "RECV", "topic:T", &durable),
    ];
    let (gateway, away) = (folder.services(&services), folder.services(&services));
    assert!(
        gateway.receive("live").await.unwrap().is_none()
            && away.receive("durable").await.unwrap().is_none()
    );
    away.close().await;
    gateway.send("out", "news").await.unwrap();
    for name in ["live", "durable"] {
        assert_eq!(
            gateway.receive(name).await.unwrap().unwrap().payload(),
            b"news"
        );
    }
}

async fn the_shell_returns_code_and_reply(nats: Option<Nats>) {
    let (folder, packed) = (
        folder(&nats),
        util("zstd", &[], "PreSend", "execute") + &util("zstd", &[], "PostRcv", "execute"),
    );
    let services = [
        service("ask", "RPRQ", "queue:Q", &packed),
        service("tell", "SEND", "queue:Q", &packed),
        service("late", "RPRQ", "queue:Nobody", "<Timeout>100ms</Timeout>"),
    ];
    let (client, mut options) = (folder.services(&services), ListenOptions::default());
    options.attempts = 1;
    let handle = async |Request { payload, .. }| {
        Ok(Completion::new(payload[0].into()).with_reply(&payload[1..]))
    };
    let listener = folder
        .services(&services)
        .serve("ask", options, handle)
        .await
        .unwrap();
    assert_eq!(
        client.request("ask", b"\0yes").await.unwrap(),
        Completion::new(0).with_reply("yes")
    );
    assert_eq!(
        client.request("ask", [8]).await.unwrap(),
        Completion::new(8)
    );
    client.send("tell", [4]).await.unwrap();
    let dead = Messaging::new(&folder.settings)
        .receiver("Q.dead")
        .await
        .unwrap()
        .receive_message(DEADLINE)
        .await
        .unwrap()
        .unwrap();
    assert!(
        dead.message()
            .header("Dead-Error")
            .unwrap()
            .contains("completion code 4")
    );
    listener.close().await;
    fails(client.request("late", "").await, "no reply has come");
}

async fn a_message_that_no_handler_finishes_becomes_a_dead_letter(nats: Option<Nats>) {
    let folder = folder(&nats);
    let gateway = folder.services(&[
        service("out", "SEND", "A", ""),
        service("in", "RECV", "A", "<Timeout>50ms</Timeout>"),
    ]);
    let receiver = Messaging::new(&folder.settings)
        .receiver("A")
        .await
        .unwrap();
    for (unsettled, cause) in [
        (0, "has not finished within 50ms"),
        (11, "no handler finished"),
    ] {
        gateway.send("out", "x").await.unwrap();
        for _ in 0..unsettled {
            receiver
                .receive_message(DEADLINE)
                .await
                .unwrap()
                .unwrap()
                .retry_after(Duration::ZERO)
                .await
                .unwrap();
        }
        let mut options = csf_queue::ListenOptions::default();
        options.attempts = 1;
        let listener = gateway
            .serve("in", options, |_| std::future::pending())
            .await
            .unwrap();
        let dead = receiver
            .dead_letters()
            .receive(csf_queue::Limits::up_to(1).wait(DEADLINE))
            .await
            .unwrap()
            .remove(0);
        assert!(
            dead.message().header("Dead-Error").unwrap().contains(cause),
            "{:?}",
            dead.message()
        );
        dead.ack().await.unwrap();
        listener.close().await;
    }
}
