//! The limits that an operator can set on a NATS server or on one of CSF's streams.

use crate::support::{NATS_VERSIONS, SHORT_WAIT, bodies, depth, queue_at, take};
use csf_core::internal::Origin;
use csf_core::{ErrorKind, Fault};
use csf_queue::internal::{Frame, FrameKind, FrameWriter, QueueExt};
use csf_queue::{Limits, Message, QueueError};
use csf_testkit::{Nats, NatsVersion};
use serde_json::json;
use std::time::Duration;

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_on_bytes_evicts_nothing() {
    for version in NATS_VERSIONS {
        let server = Nats::start(version);
        let queue = queue_at(&server.url());
        let message = Message::new("0123456789");
        queue.send_all(vec![message.clone(); 3]).await.unwrap();
        let mut info = server.api("STREAM.INFO.csf~A", "").unwrap();
        // The limit leaves room for another payload, but not for its whole record.
        let max_bytes = info["state"]["bytes"].as_u64().unwrap() + 20;
        info["config"]["max_bytes"] = max_bytes.into();
        let config = info["config"].to_string();
        server.api("STREAM.UPDATE.csf~A", &config).unwrap();
        // A running process sees the change within a second.
        tokio::time::sleep(Duration::from_millis(1100)).await;

        let mut accepted = 3;
        for _ in 0..10 {
            if queue.send(message.clone()).await.is_ok() {
                accepted += 1;
            }
        }
        assert_eq!(depth(&queue).await, accepted, "{version:?}");
        if version != NatsVersion::Packaged {
            assert_eq!(accepted, 3, "a current server keeps its limit");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn pulls_keep_within_the_limits_of_the_server_and_the_consumer() {
    let sent: Vec<_> = (0..30).map(|number| format!("{number:0500}")).collect();
    for version in NATS_VERSIONS {
        let server_limits = "limits { max_request_batch: 4, max_ack_pending: 100 }";
        let limited_server = Nats::with_limits(version, server_limits, "");

        // The other server has no limits of its own, but its consumer has some.
        let other_server = Nats::start(version);
        queue_at(&other_server.url()).prepare().await.unwrap();
        let config = json!({
            "durable_name": "csf",
            "ack_policy": "explicit",
            "max_ack_pending": 5,
            "max_bytes": 2000,
            "max_expires": 50_000_000,
        });
        let request = json!({"stream_name": "csf~A", "config": config}).to_string();
        let endpoint = "CONSUMER.DURABLE.CREATE.csf~A.csf";
        let response = other_server.api(endpoint, &request).unwrap();
        assert!(response["error"].is_null(), "{response}");

        for server in [&limited_server, &other_server] {
            let queue = queue_at(&server.url());
            let limits = Limits::up_to(1000).wait(SHORT_WAIT);
            assert!(queue.receive(limits).await.unwrap().is_empty());
            let messages = sent.iter().map(|body| Message::new(body.as_str()));
            queue.send_all(messages.collect()).await.unwrap();
            assert_eq!(bodies(&take(&queue, 30).await), sent);
        }
    }
}

/// Returns pseudo-random bytes, which do not compress.
fn noise(state: &mut u64, length: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    for _ in 0..length {
        *state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        bytes.push((*state >> 56) as u8);
    }
    bytes
}

#[tokio::test(flavor = "multi_thread")]
async fn frames_are_split_to_fit_max_payload_and_keep_their_origins() {
    const FIRST_SERIAL: u64 = 100;
    const OVERSIZED_SERIAL: u64 = 120;
    let server = Nats::with(NatsVersion::Packaged, false, "max_payload: 8KB");
    let queue = queue_at(&server.url());
    let mut random_state = 1;
    let mut writer = FrameWriter::default();
    let mut expected = Vec::new();
    for serial in FIRST_SERIAL..FIRST_SERIAL + 50 {
        let is_oversized = serial == OVERSIZED_SERIAL;
        let record = noise(&mut random_state, if is_oversized { 9000 } else { 1000 });
        writer.push(|out| out.extend_from_slice(&record));
        if !is_oversized {
            expected.push((serial, record));
        }
    }
    let origin = Origin {
        producer: 7,
        serial: FIRST_SERIAL,
    };
    let whole = writer.finish(FrameKind::Events, origin);

    // The second send must add no duplicates.
    for _ in 0..2 {
        let mut frames = vec![whole.clone()];
        let error = queue.send_frames(&mut frames).await.unwrap_err();
        assert!(matches!(error, QueueError::TooLarge { limit: 8192, .. }));
        assert_eq!(frames.len(), 1);
        let unsent = Frame::decode(frames[0].body()).unwrap();
        assert_eq!(unsent.id().serial, OVERSIZED_SERIAL);
    }
    let mut stored = Vec::new();
    for queued in queue.browse(0, Limits::up_to(100)).await.unwrap() {
        let frame = Frame::decode(queued.message().body()).unwrap();
        for (serial, record) in (frame.id().serial..).zip(frame.records()) {
            stored.push((serial, record.to_vec()));
        }
    }
    // `assert_eq!` would print every byte.
    assert!(stored == expected);
}

#[tokio::test]
async fn an_account_that_demands_a_limit_on_bytes_is_a_configuration_error() {
    let account = "accounts { A { jetstream { max_bytes_required: true }, \
        users: [{user: u, password: p}] } }\n\
        no_auth_user: u";
    let server = Nats::with(NatsVersion::Current, false, account);
    let queue = queue_at(&server.url());
    let error = queue.send(Message::new("x")).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Configuration, "{error:?}");
}
