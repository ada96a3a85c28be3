//! NATS under unsafe settings, refusals, restarts and failovers.

use crate::support::{
    DEADLINE, NATS_VERSIONS, bodies, broker_at, broker_with, eventually, queue_at, take_one,
};
use csf_core::{ErrorKind, Fault, describe};
use csf_queue::internal::BrokerExt;
use csf_queue::{Delivery, Limits, Message, Queue};
use csf_testkit::programs::command;
use csf_testkit::{Nats, NatsVersion, free_port, run};
use serde_json::json;

/// Receives and acknowledges one message, and returns its body as a list of one.
async fn next_body(queue: &Queue) -> Vec<String> {
    let deliveries =
        eventually(async || queue.receive(Limits::up_to(1).wait(DEADLINE)).await).await;
    let bodies = bodies(&deliveries);
    Delivery::ack_all(deliveries).await.unwrap();
    bodies
}

#[tokio::test]
async fn a_stream_or_a_consumer_that_would_drop_messages_is_refused() {
    let server = Nats::start(NatsVersion::Current);
    let stream_settings = [
        ("discard", json!("old")),
        ("max_msgs_per_subject", json!(2)),
        ("max_msg_size", json!(1000)),
        ("persist_mode", json!("async")),
        ("no_ack", json!(true)),
    ];
    let consumer_settings = [("max_deliver", json!(1)), ("headers_only", json!(true))];
    let unsafe_settings = stream_settings.iter().chain(&consumer_settings);
    for (number, (setting, value)) in unsafe_settings.enumerate() {
        let queue_name = format!("Q{number}");
        let stream_name = format!("csf~{queue_name}");
        let mut stream = json!({
            "name": stream_name,
            "subjects": [format!("csf.{queue_name}")],
            "retention": "workqueue",
            "discard": "new",
        });
        let mut consumer = json!({"durable_name": "csf", "ack_policy": "explicit"});
        if number < stream_settings.len() {
            stream[setting] = value.clone();
        } else {
            consumer[setting] = value.clone();
        }
        let endpoint = format!("STREAM.CREATE.{stream_name}");
        server.api(&endpoint, &stream.to_string()).unwrap();
        let endpoint = format!("CONSUMER.DURABLE.CREATE.{stream_name}.csf");
        let request = json!({"stream_name": stream_name, "config": consumer});
        server.api(&endpoint, &request.to_string()).unwrap();

        let queue = broker_at(&server.url()).queue(&queue_name).unwrap();
        let error = queue.receive(Limits::up_to(1)).await.unwrap_err();
        let expected = format!("has {setting} {value}, which can lose messages");
        assert!(describe(&error).contains(&expected), "{error:?}");
    }
}

#[tokio::test]
async fn refusals_that_look_like_an_outage_name_their_cause() {
    let permissions = "authorization { users = [{ user: csf, password: p, \
        permissions: { publish: { deny: \"csf.>\" } } }] }";
    let server = Nats::with(NatsVersion::Current, false, permissions);
    let login = "user = 'csf'\npassword = 'p'";
    let queue = broker_with(&server.url(), login).queue("A").unwrap();
    let error = describe(&queue.send(Message::new("x")).await.unwrap_err());
    assert!(
        error.to_lowercase().contains("permissions violation"),
        "{error}"
    );

    let small_account = "accounts { A { jetstream { max_file: 1MB }, \
        users = [{ user: csf, password: p }] } }\n\
        no_auth_user: csf";
    let server = Nats::with(NatsVersion::Current, false, small_account);
    let queue = queue_at(&server.url());
    let with_long_header = Message::new("x").with_header("Long", "x".repeat(70_000));
    let error = queue.send(with_long_header).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput, "{error:?}");
    assert!(error.to_string().contains("64 KiB"), "{error}");

    let more_than_fits = vec![Message::new(vec![0; 400_000]); 4];
    let error = queue.send_all(more_than_fits).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Full, "{error:?}");
    assert!(error.to_string().contains("max_file_store"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn replicas_keep_the_order_and_can_be_added_later() {
    let nodes = Nats::cluster();
    let single = broker_with(&nodes[0].url(), "replicas = 1");
    let replicated = broker_with(&nodes[0].url(), "replicas = 3");
    for broker in [&single, &replicated] {
        let slot = broker.slot("S").unwrap();
        let write_slot = async || {
            let revision = slot.read().await?.revision;
            slot.replace(revision, b"x").await
        };
        eventually(write_slot).await;
    }
    let info = nodes[0].api("STREAM.INFO.csf~@slots", "").unwrap();
    assert_eq!(info["config"]["num_replicas"], 3);

    let queue = replicated.queue("A").unwrap();
    let sent: Vec<_> = (0..30).map(|number| format!("{number:01000}")).collect();
    let to_message = |body: &String| Message::new(body.as_str()).with_id(&body[990..]);
    let messages: Vec<_> = sent.iter().map(to_message).collect();
    eventually(async || queue.send_all(messages.clone()).await).await;

    // These limits end a pull by its count, by its bytes, and before its first message.
    let all_limits = [
        Limits::up_to(1),
        Limits::up_to(2),
        Limits::up_to(9).bytes(3000),
        Limits::up_to(9).bytes(10),
    ];
    let mut received = Vec::new();
    for limits in all_limits.into_iter().cycle() {
        let deliveries = eventually(async || queue.receive(limits.wait(DEADLINE)).await).await;
        assert!(deliveries.iter().all(|delivery| delivery.attempt() == 1));
        received.extend(bodies(&deliveries));
        Delivery::ack_all(deliveries).await.unwrap();
        if received.len() >= sent.len() {
            break;
        }
    }
    assert_eq!(received, sent);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_old_server_survives_being_read_while_it_creates_a_stream() {
    let server = Nats::start(NatsVersion::Packaged);
    for number in 0..30 {
        let settings = format!("prefix = 'p{number}'");
        let reader = broker_with(&server.url(), &settings);
        let writer = broker_with(&server.url(), &settings);
        let slot = reader.slot("S").unwrap();
        let queue = reader.queue("A").unwrap();
        let reading = tokio::spawn(async move {
            let mut revision = 0;
            while revision == 0 {
                revision = slot.read().await.unwrap().revision;
            }
            while queue.browse(0, Limits::up_to(1)).await.unwrap().is_empty() {}
        });
        assert!(writer.slot("S").unwrap().replace(0, b"x").await.unwrap());
        let sender = writer.queue("A").unwrap();
        sender.send(Message::new("x")).await.unwrap();
        let finished = tokio::time::timeout(DEADLINE, reading).await;
        finished.unwrap().unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restart_and_a_deleted_consumer_lose_nothing() {
    for version in NATS_VERSIONS {
        let mut server = Nats::start(version);
        let queue = queue_at(&server.url());
        let messages = ["a", "b", "c"].map(Message::new);
        queue.send_all(messages.into()).await.unwrap();
        take_one(&queue).await.ack().await.unwrap();
        let deletion = server.api("CONSUMER.DELETE.csf~A.csf", "").unwrap();
        assert_eq!(deletion["success"], true);
        assert_eq!(next_body(&queue).await, ["b"]);

        server.kill();
        let error = queue.send(Message::new("d")).await.unwrap_err();
        assert!(error.is_retryable(), "{error:?}");
        server.start_again();
        let left = eventually(async || queue.browse(2, Limits::up_to(1)).await).await;
        assert_eq!(left[0].message().body(), b"c");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn messages_that_a_consumer_has_skipped_are_delivered() {
    let mut server = Nats::start(NatsVersion::Packaged);
    let url = server.url();
    let queue = queue_at(&url);
    let stream_folder = server.store().join("$G/streams/csf~A");
    let copy = |from: &str, to: &str| {
        let mut shell = command("sh");
        shell.args(["-c", "rm -rf $1 && cp -r $0 $1", from, to]);
        run(shell.current_dir(&stream_folder), "")
    };
    queue.send(Message::new("a")).await.unwrap();

    // This recreates what a crash can leave behind: the consumer's state from after an
    // acknowledgement, and the stream's messages from before it.
    server.stop();
    copy("msgs", "../../../before");
    server.start_again();
    assert_eq!(next_body(&queue).await, ["a"]);
    server.stop();
    copy("../../../before", "msgs");
    server.start_again();

    let consumer = server.api("CONSUMER.INFO.csf~A.csf", "").unwrap();
    assert_eq!(consumer["ack_floor"]["stream_seq"], 1);
    assert_eq!(next_body(&queue_at(&url)).await, ["a"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replicated_queue_outlives_its_leader() {
    let mut nodes = Nats::cluster();
    // Nothing listens at the first URL.
    let mut urls = vec![format!("nats://127.0.0.1:{}", free_port())];
    urls.extend(nodes.iter().map(Nats::url));
    let broker = broker_with(&urls.join(", "), "replicas = 3");
    let queue = broker.queue("A").unwrap();
    eventually(async || queue.send(Message::new("kept").with_id("1")).await).await;
    let info = nodes[0].api("STREAM.INFO.csf~A", "").unwrap();
    assert_eq!(info["config"]["num_replicas"], 3);

    // A node's name is one letter and the node's index.
    let leader_name = info["cluster"]["leader"].as_str().unwrap();
    let leader_index: usize = leader_name[1..].parse().unwrap();
    nodes[leader_index].kill();
    assert_eq!(next_body(&queue).await, ["kept"]);
}
