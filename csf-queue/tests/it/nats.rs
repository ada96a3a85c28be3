use crate::{DEADLINE, bodies, broker, take};
use csf_core::{ErrorKind, Fault, describe};
use csf_queue::internal::BrokerExt;
use csf_queue::{Limits, Message, Queue, QueueError};
use csf_testkit::programs::command;
use csf_testkit::{Certificates, Nats, NatsVersion, free_port, run, scratch};
use serde_json::json;

async fn send_with(settings: &str) -> Result<(), QueueError> {
    broker(settings).queue("A")?.send(Message::new("x")).await
}

/// Passing errors are expected while a server restarts or a cluster elects.
pub(crate) async fn eventually<T>(attempt: impl AsyncFn() -> Result<T, QueueError>) -> T {
    let attempts = async {
        loop {
            match attempt().await {
                Ok(value) => return value,
                Err(error) => assert!(error.is_retryable(), "{error:?}"),
            }
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(DEADLINE, attempts).await.unwrap()
}

async fn next_body(queue: &Queue) -> Vec<String> {
    let deliveries =
        eventually(async || queue.receive(Limits::up_to(1).wait(DEADLINE)).await).await;
    let bodies = bodies(&deliveries);
    csf_queue::Delivery::ack_all(deliveries).await.unwrap();
    bodies
}

#[tokio::test]
async fn a_user_or_a_token_logs_in() {
    for (authorization, right, in_url, wrong) in [
        (
            "user: csf, password: \"p@ss\"",
            "user = 'csf'\npassword = 'p@ss'",
            "csf:p%40ss",
            "user = 'csf'\npassword = 'hunter2'",
        ),
        (
            "token: s3cret",
            "token = 's3cret'",
            "s3cret",
            "token = 'hunter2'",
        ),
    ] {
        let server = Nats::with(
            NatsVersion::Current,
            false,
            &format!("authorization {{ {authorization} }}"),
        );
        send_with(&format!("url = '{}'\n{right}", server.url()))
            .await
            .unwrap();
        send_with(&format!(
            "url = 'nats://{in_url}@127.0.0.1:{}'",
            server.port
        ))
        .await
        .unwrap();
        let error = send_with(&format!("url = '{}'\n{wrong}", server.url()))
            .await
            .unwrap_err();
        assert!(
            error.kind() == ErrorKind::Configuration && !format!("{error:?}").contains("hunter2"),
            "{error:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_credentials_file_logs_in_and_is_read_again_for_each_connection() {
    use base64::Engine;
    use nkeys::KeyPair;
    let encoded = |bytes: &[u8]| base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(bytes);
    let token = |issuer: &KeyPair, subject: &KeyPair, mut nats: serde_json::Value| {
        nats["version"] = 2.into();
        let claims = json!({"iss": issuer.public_key(), "sub": subject.public_key(), "iat": 1, "nats": nats});
        let signed = format!(
            "{}.{}",
            encoded(br#"{"typ":"JWT","alg":"ed25519-nkey"}"#),
            encoded(claims.to_string().as_bytes())
        );
        format!(
            "{signed}.{}",
            encoded(&issuer.sign(signed.as_bytes()).unwrap())
        )
    };
    let (operator, system, account, user) = (
        KeyPair::new_operator(),
        KeyPair::new_account(),
        KeyPair::new_account(),
        KeyPair::new_user(),
    );
    let limits = json!({"subs": -1, "conn": -1, "data": -1, "payload": -1, "disk_storage": -1, "streams": -1, "consumer": -1});
    let config = format!(
        "operator: {}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{\n{}: {}\n{}: {}\n}}",
        token(&operator, &operator, json!({"type": "operator"})),
        system.public_key(),
        system.public_key(),
        token(&operator, &system, json!({"type": "account"})),
        account.public_key(),
        token(
            &operator,
            &account,
            json!({"type": "account", "limits": limits})
        ),
    );
    let mut server = Nats::with(NatsVersion::Current, false, &config);
    let folder = scratch();
    let jwt = token(
        &account,
        &user,
        json!({"type": "user", "subs": -1, "data": -1, "payload": -1}),
    );
    let block =
        |name, text| format!("-----BEGIN {name}-----\r\n{text}\r\n------END {name}------\r\n\r\n");
    let file = folder.path().join("csf.creds");
    let write_with_key = |key: &KeyPair| {
        std::fs::write(
            &file,
            block("NATS USER JWT", jwt.clone()) + &block("USER NKEY SEED", key.seed().unwrap()),
        )
    };
    write_with_key(&user).unwrap();
    let queue = broker(&format!(
        "url = '{}'\ncredentials_file = '{}'",
        server.url(),
        file.display()
    ))
    .queue("A")
    .unwrap();
    queue.send(Message::new("x")).await.unwrap();
    write_with_key(&KeyPair::new_user()).unwrap();
    server.restart_with("", &config);
    csf_testkit::wait_for("the changed file to be tried", || {
        server.log().contains("authentication error")
    });
    write_with_key(&user).unwrap();
    eventually(async || queue.send(Message::new("y")).await).await;
    assert_eq!(
        send_with(&format!("url = '{}'", server.url()))
            .await
            .unwrap_err()
            .kind(),
        ErrorKind::Configuration
    );
}

#[tokio::test]
async fn tls_verifies_both_sides() {
    let (ours, foreign) = (Certificates::generate(), Certificates::generate());
    let [authority, certificate, key] =
        [&ours.authority, &ours.certificate, &ours.key].map(|path| path.display());
    let tls = format!(
        "tls {{ cert_file: '{certificate}', key_file: '{key}', ca_file: '{authority}', verify: true }}"
    );
    let (server, plain) = (
        Nats::with(NatsVersion::Current, false, &tls),
        Nats::with(NatsVersion::Current, false, ""),
    );
    let client = format!(
        "url = '{}'\ncert_file = '{certificate}'\nkey_file = '{key}'\nca_file",
        server.url()
    );
    send_with(&format!("{client} = '{authority}'"))
        .await
        .unwrap();
    let error = send_with(&format!("{client} = '{}'", foreign.authority.display()))
        .await
        .unwrap_err();
    assert!(
        error.kind() == ErrorKind::Configuration && describe(&error).contains("certificate"),
        "{error:?}"
    );
    send_with(&format!("url = '{}'\ntls = true", plain.url()))
        .await
        .expect_err("nothing may go in clear");
}

#[tokio::test]
async fn a_stream_or_a_consumer_that_would_drop_messages_is_refused() {
    let server = Nats::start(NatsVersion::Current);
    let of_stream = [
        ("discard", json!("old")),
        ("max_msgs_per_subject", json!(2)),
        ("max_msg_size", json!(1000)),
        ("persist_mode", json!("async")),
        ("no_ack", json!(true)),
    ];
    let of_consumer = [("max_deliver", json!(1)), ("headers_only", json!(true))];
    for (number, (setting, value)) in of_stream.iter().chain(&of_consumer).enumerate() {
        let name = format!("csf~Q{number}");
        let mut stream = json!({"name": name, "subjects": [name.replace('~', ".")], "retention": "workqueue", "discard": "new"});
        let mut consumer = json!({"durable_name": "csf", "ack_policy": "explicit"});
        (if number < of_stream.len() {
            &mut stream
        } else {
            &mut consumer
        })[setting] = value.clone();
        server
            .api(&format!("STREAM.CREATE.{name}"), &stream.to_string())
            .unwrap();
        server
            .api(
                &format!("CONSUMER.DURABLE.CREATE.{name}.csf"),
                &json!({"stream_name": name, "config": consumer}).to_string(),
            )
            .unwrap();
        let error = broker(&format!("url = '{}'", server.url()))
            .queue(&name[4..])
            .unwrap()
            .receive(Limits::up_to(1))
            .await
            .unwrap_err();
        assert!(
            describe(&error).contains(&format!("has {setting} {value}, which can lose messages")),
            "{error:?}"
        );
    }
}

#[tokio::test]
async fn refusals_that_look_like_an_outage_name_their_cause() {
    let permissions = "authorization { users = [{ user: csf, password: p, permissions: { publish: { deny: \"csf.>\" } } }] }";
    let server = Nats::with(NatsVersion::Current, false, permissions);
    let error = describe(
        &send_with(&format!(
            "url = '{}'\nuser = 'csf'\npassword = 'p'",
            server.url()
        ))
        .await
        .unwrap_err(),
    );
    assert!(
        error.to_lowercase().contains("permissions violation"),
        "{error}"
    );

    let small = "accounts { A { jetstream { max_file: 1MB }, users = [{ user: csf, password: p }] } }\nno_auth_user: csf";
    let server = Nats::with(NatsVersion::Current, false, small);
    let queue = broker(&format!("url = '{}'", server.url()))
        .queue("A")
        .unwrap();
    let error = queue
        .send(Message::new("x").with_header("Long", "x".repeat(70_000)))
        .await
        .unwrap_err();
    assert!(error.kind() == ErrorKind::InvalidInput && error.to_string().contains("64 KiB"));
    let error = queue
        .send_all(vec![Message::new(vec![0; 400_000]); 4])
        .await
        .unwrap_err();
    assert!(
        error.kind() == ErrorKind::Full && error.to_string().contains("max_file_store"),
        "{error:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn replicas_keep_the_order_and_can_be_added_later() {
    let nodes = Nats::cluster();
    let [single, replicated] = [1, 3].map(|replicas| {
        broker(&format!(
            "url = '{}'\nreplicas = {replicas}",
            nodes[0].url()
        ))
    });
    for broker in [&single, &replicated] {
        let slot = broker.slot("S").unwrap();
        eventually(async || slot.replace(slot.read().await?.0, b"x").await).await;
    }
    assert_eq!(
        nodes[0].api("STREAM.INFO.csf~@slots", "").unwrap()["config"]["num_replicas"],
        3
    );
    let (queue, sent) = (
        replicated.queue("A").unwrap(),
        Vec::from_iter((0..30).map(|number| format!("{number:01000}"))),
    );
    eventually(async || {
        queue
            .send_all(
                sent.iter()
                    .map(|body| Message::new(body.as_str()).with_id(&body[990..]))
                    .collect(),
            )
            .await
    })
    .await;
    let mut taken = Vec::new();
    // Pulls that end by their count, by their bytes, and before their first message.
    for limits in [
        Limits::up_to(1),
        Limits::up_to(2),
        Limits::up_to(9).bytes(3000),
        Limits::up_to(9).bytes(10),
    ]
    .into_iter()
    .cycle()
    {
        let deliveries = eventually(async || queue.receive(limits.wait(DEADLINE)).await).await;
        assert!(deliveries.iter().all(|delivery| delivery.attempt() == 1));
        taken.extend(bodies(&deliveries));
        csf_queue::Delivery::ack_all(deliveries).await.unwrap();
        if taken.len() >= sent.len() {
            break;
        }
    }
    assert_eq!(taken, sent);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_old_server_survives_being_read_while_it_makes_a_stream() {
    let server = Nats::start(NatsVersion::Packaged);
    for round in 0..30 {
        let settings = format!("url = '{}'\nprefix = 'p{round}'", server.url());
        let (reader, writer) = (broker(&settings), broker(&settings));
        let (slot, queue) = (reader.slot("S").unwrap(), reader.queue("A").unwrap());
        let readers = tokio::spawn(async move {
            while slot.read().await.unwrap().0 == 0 {}
            while queue.browse(0, Limits::up_to(1)).await.unwrap().is_empty() {}
        });
        assert!(writer.slot("S").unwrap().replace(0, b"x").await.unwrap());
        writer
            .queue("A")
            .unwrap()
            .send(Message::new("x"))
            .await
            .unwrap();
        tokio::time::timeout(DEADLINE, readers)
            .await
            .unwrap()
            .unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restart_and_a_deleted_consumer_lose_nothing() {
    for version in [NatsVersion::Packaged, NatsVersion::Current] {
        let mut server = Nats::start(version);
        let queue = broker(&format!("url = '{}'", server.url()))
            .queue("A")
            .unwrap();
        queue
            .send_all(["a", "b", "c"].map(Message::new).into())
            .await
            .unwrap();
        take(&queue, 1).await.remove(0).ack().await.unwrap();
        assert_eq!(
            server.api("CONSUMER.DELETE.csf~A.csf", "").unwrap()["success"],
            true
        );
        assert_eq!(next_body(&queue).await, ["b"]);
        server.kill();
        assert!(
            queue
                .send(Message::new("d"))
                .await
                .unwrap_err()
                .is_retryable()
        );
        server.start_again();
        let left = eventually(async || queue.browse(2, Limits::up_to(1)).await).await;
        assert_eq!(left[0].message().body(), b"c");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn messages_that_a_consumer_has_passed_over_are_delivered() {
    let mut server = Nats::start(NatsVersion::Packaged);
    let url = format!("url = '{}'", server.url());
    let (queue, stream) = (
        broker(&url).queue("A").unwrap(),
        server.store().join("$G/streams/csf~A"),
    );
    queue.send(Message::new("a")).await.unwrap();
    // What a crash can leave: the consumer's state from after an acknowledgement, and the messages
    // from before it.
    server.stop();
    let copy = |from: &str, to: &str| {
        run(
            command("sh")
                .args(["-c", "rm -rf $1 && cp -r $0 $1", from, to])
                .current_dir(&stream),
            "",
        )
    };
    copy("msgs", "../../../before");
    server.start_again();
    assert_eq!(next_body(&queue).await, ["a"]);
    server.stop();
    copy("../../../before", "msgs");
    server.start_again();
    assert_eq!(
        server.api("CONSUMER.INFO.csf~A.csf", "").unwrap()["ack_floor"]["stream_seq"],
        1
    );
    assert_eq!(next_body(&broker(&url).queue("A").unwrap()).await, ["a"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replicated_queue_outlives_its_leader() {
    let mut nodes = Nats::cluster();
    let urls: Vec<_> = [format!("nats://127.0.0.1:{}", free_port())]
        .into_iter()
        .chain(nodes.iter().map(Nats::url))
        .collect();
    let queue = broker(&format!("url = '{}'\nreplicas = 3", urls.join(", ")))
        .queue("A")
        .unwrap();
    eventually(async || queue.send(Message::new("kept").with_id("1")).await).await;
    let info = nodes[0].api("STREAM.INFO.csf~A", "").unwrap();
    assert_eq!(info["config"]["num_replicas"], 3);
    nodes[info["cluster"]["leader"].as_str().unwrap()[1..]
        .parse::<usize>()
        .unwrap()]
    .kill();
    assert_eq!(next_body(&queue).await, ["kept"]);
}
