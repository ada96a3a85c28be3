//! What an operator can configure on a NATS server or on one of our streams.

use crate::nats::eventually;
use crate::{bodies, broker, take};
use csf_core::internal::Origin;
use csf_queue::internal::{Frame, FrameWriter, Kind, QueueExt};
use csf_queue::{Limits, Message, Queue, QueueError};
use csf_testkit::{Nats, NatsVersion, scratch};
use serde_json::json;

const VERSIONS: [NatsVersion; 2] = [NatsVersion::Packaged, NatsVersion::Current];

fn queue_on(server: &Nats) -> Queue {
    broker(&format!("url = '{}'", server.url()))
        .queue("A")
        .unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_on_bytes_evicts_nothing() {
    for version in VERSIONS {
        let server = Nats::start(version);
        let running = queue_on(&server);
        running
            .send_all(vec![Message::new("0123456789"); 3])
            .await
            .unwrap();
        let mut info = server.api("STREAM.INFO.csf~A", "").unwrap();
        // There is room for another payload, but not for its record.
        info["config"]["max_bytes"] = (info["state"]["bytes"].as_u64().unwrap() + 20).into();
        server
            .api("STREAM.UPDATE.csf~A", &info["config"].to_string())
            .unwrap();
        // A running process sees the change within a second.
        tokio::time::sleep(std::time::Duration::from_millis(1100)).await;
        let mut accepted = 3;
        for _ in 0..10 {
            accepted += u64::from(running.send(Message::new("0123456789")).await.is_ok());
        }
        assert_eq!(
            running.backlog().await.unwrap().depth,
            accepted,
            "{version:?}"
        );
        assert!(
            version == NatsVersion::Packaged || accepted == 3,
            "a current server keeps its limit"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn pulls_keep_within_the_limits_of_the_server_and_the_consumer() {
    let sent: Vec<_> = (0..30).map(|number| format!("{number:0500}")).collect();
    for version in VERSIONS {
        let limited = Nats::with_limits(
            version,
            "limits { max_request_batch: 4, max_ack_pending: 100 }",
            "",
        );
        let plain = Nats::start(version);
        queue_on(&plain).prepare().await.unwrap();
        let config = json!({"durable_name": "csf", "ack_policy": "explicit", "max_ack_pending": 5, "max_bytes": 2000, "max_expires": 50_000_000});
        let request = json!({"stream_name": "csf~A", "config": config}).to_string();
        assert!(
            plain
                .api("CONSUMER.DURABLE.CREATE.csf~A.csf", &request)
                .unwrap()["error"]
                .is_null()
        );
        for queue in [queue_on(&limited), queue_on(&plain)] {
            let wait = Limits::up_to(1000).wait(std::time::Duration::from_millis(200));
            assert!(queue.receive(wait).await.unwrap().is_empty());
            queue
                .send_all(
                    sent.iter()
                        .map(|body| Message::new(body.as_str()))
                        .collect(),
                )
                .await
                .unwrap();
            assert_eq!(bodies(&take(&queue, 30).await), sent);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn frames_are_split_to_fit_max_payload_and_keep_their_origins() {
    let server = Nats::with(NatsVersion::Packaged, false, "max_payload: 8KB");
    let queue = queue_on(&server);
    let mut random = 1_u64;
    let mut record = |length: usize| -> Vec<u8> {
        let mut next = || {
            random = random
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1);
            (random >> 56) as u8
        };
        (0..length).map(|_| next()).collect()
    };
    let records: Vec<_> = (0..50)
        .map(|number| record(if number == 20 { 9000 } else { 1000 }))
        .collect();
    let mut writer = FrameWriter::default();
    records
        .iter()
        .for_each(|record| writer.push(|out| out.extend_from_slice(record)));
    let whole = writer.finish(
        Kind::Events,
        Origin {
            producer: 7,
            serial: 100,
        },
    );
    for _ in 0..2 {
        let mut frames = vec![whole.clone()];
        assert!(matches!(
            queue.send_frames(&mut frames).await,
            Err(QueueError::TooLarge { limit: 8192, .. })
        ));
        assert_eq!(
            Vec::from_iter(
                frames
                    .iter()
                    .map(|left| Frame::decode(left.body()).unwrap().id().serial)
            ),
            [120]
        );
    }
    let mut stored = Vec::new();
    for queued in queue.browse(0, Limits::up_to(100)).await.unwrap() {
        let frame = Frame::decode(queued.message().body()).unwrap();
        stored.extend((frame.id().serial..).zip(frame.records().map(<[u8]>::to_vec)));
    }
    assert!(
        stored
            .into_iter()
            .eq((100..).zip(records).filter(|(serial, _)| *serial != 120))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_changed_password_or_token_needs_no_restart() {
    for (authorization, setting) in [
        ("user: csf, password", "user = 'csf'\npassword_file"),
        ("token", "token_file"),
    ] {
        let folder = scratch();
        let file = folder.path().join("secret");
        let login = |secret: &str| format!("authorization {{ {authorization}: {secret} }}");
        let mut server = Nats::with(NatsVersion::Current, false, &login("first"));
        std::fs::write(&file, "first\n").unwrap();
        let queue = broker(&format!(
            "url = '{}'\n{setting} = '{}'",
            server.url(),
            file.display()
        ))
        .queue("A")
        .unwrap();
        queue.send(Message::new("a")).await.unwrap();
        server.restart_with("", &login("second"));
        csf_testkit::wait_for("a refused login", || {
            server.log().contains("authentication error")
        });
        std::fs::write(&file, "second\n").unwrap();
        eventually(async || queue.send(Message::new("b").with_id("b")).await).await;
        assert_eq!(queue.backlog().await.unwrap().depth, 2);
    }
}

#[tokio::test]
async fn an_account_that_demands_a_limit_on_bytes_is_no_outage() {
    let account = "accounts { A { jetstream { max_bytes_required: true }, users: [{user: u, password: p}] } }\nno_auth_user: u";
    let server = Nats::with(NatsVersion::Current, false, account);
    let error = queue_on(&server).send(Message::new("x")).await.unwrap_err();
    assert_eq!(
        csf_core::Fault::kind(&error),
        csf_core::ErrorKind::Configuration,
        "{error:?}"
    );
}
