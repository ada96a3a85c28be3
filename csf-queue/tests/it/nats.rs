use crate::{DEADLINE, bodies, broker, take};
use csf_core::{ErrorKind, Fault, describe};
use csf_queue::{Message, Queue, QueueError, Receive};
use csf_testkit::programs::command;
use csf_testkit::{Certificates, Nats, NatsVersion, free_port, run, scratch};

async fn send_with(settings: &str) -> Result<(), QueueError> {
    broker(settings).queue("A")?.send(Message::new("x")).await
}

/// Passing errors are expected while a server restarts or a cluster elects.
async fn eventually<T>(attempt: impl AsyncFn() -> Result<T, QueueError>) -> T {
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
    let deliveries = eventually(async || queue.receive(Receive::up_to(1).wait(DEADLINE)).await).await;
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
        ("token: s3cret", "token = 's3cret'", "s3cret", "token = 'hunter2'"),
    ] {
        let server = Nats::with(NatsVersion::Current, false, &format!("authorization {{ {authorization} }}"));
        send_with(&format!("url = '{}'\n{right}", server.url())).await.unwrap();
        send_with(&format!("url = 'nats://{in_url}@127.0.0.1:{}'", server.port)).await.unwrap();
        let error = send_with(&format!("url = '{}'\n{wrong}", server.url())).await.unwrap_err();
        assert!(error.kind() == ErrorKind::Configuration && !format!("{error:?}").contains("hunter2"), "{error:?}");
    }
}

#[tokio::test]
async fn a_credentials_file_logs_in() {
    use base64::Engine;
    use nkeys::KeyPair;
    let encoded = |bytes: &[u8]| base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(bytes);
    let token = |issuer: &KeyPair, subject: &KeyPair, mut nats: serde_json::Value| {
        nats["version"] = 2.into();
        let claims =
            serde_json::json!({"iss": issuer.public_key(), "sub": subject.public_key(), "iat": 1, "nats": nats});
        let signed =
            format!("{}.{}", encoded(br#"{"typ":"JWT","alg":"ed25519-nkey"}"#), encoded(claims.to_string().as_bytes()));
        format!("{signed}.{}", encoded(&issuer.sign(signed.as_bytes()).unwrap()))
    };
    let (operator, system, account, user) =
        (KeyPair::new_operator(), KeyPair::new_account(), KeyPair::new_account(), KeyPair::new_user());
    let limits = serde_json::json!({"subs": -1, "conn": -1, "data": -1, "payload": -1, "disk_storage": -1, "streams": -1, "consumer": -1});
    let config = format!(
        "operator: {}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{\n{}: {}\n{}: {}\n}}",
        token(&operator, &operator, serde_json::json!({"type": "operator"})),
        system.public_key(),
        system.public_key(),
        token(&operator, &system, serde_json::json!({"type": "account"})),
        account.public_key(),
        token(&operator, &account, serde_json::json!({"type": "account", "limits": limits})),
    );
    let (server, folder) = (Nats::with(NatsVersion::Current, false, &config), scratch());
    let jwt = token(&account, &user, serde_json::json!({"type": "user", "subs": -1, "data": -1, "payload": -1}));
    let block = |name, text| format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n\n");
    let file = folder.path().join("csf.creds");
    std::fs::write(&file, block("NATS USER JWT", jwt) + &block("USER NKEY SEED", user.seed().unwrap())).unwrap();
    send_with(&format!("url = '{}'\ncredentials_file = '{}'", server.url(), file.display())).await.unwrap();
    assert_eq!(send_with(&format!("url = '{}'", server.url())).await.unwrap_err().kind(), ErrorKind::Configuration);
}

#[tokio::test]
async fn tls_verifies_both_sides() {
    let (ours, foreign) = (Certificates::generate(), Certificates::generate());
    let [authority, certificate, key] = [&ours.authority, &ours.certificate, &ours.key].map(|path| path.display());
    let tls = format!("tls {{ cert_file: '{certificate}', key_file: '{key}', ca_file: '{authority}', verify: true }}");
    let (server, plain) = (Nats::with(NatsVersion::Current, false, &tls), Nats::with(NatsVersion::Current, false, ""));
    let client = format!("url = '{}'\ncert_file = '{certificate}'\nkey_file = '{key}'\nca_file", server.url());
    send_with(&format!("{client} = '{authority}'")).await.unwrap();
    let error = send_with(&format!("{client} = '{}'", foreign.authority.display())).await.unwrap_err();
    assert!(error.kind() == ErrorKind::Configuration && describe(&error).contains("certificate"), "{error:?}");
    send_with(&format!("url = '{}'\ntls = true", plain.url())).await.expect_err("nothing may go in clear");
}

#[tokio::test]
async fn a_stream_that_would_drop_messages_is_refused() {
    let server = Nats::start(NatsVersion::Packaged);
    server
        .api("STREAM.CREATE.csf~A", r#"{"name":"csf~A","subjects":["csf.A"],"retention":"workqueue","discard":"old"}"#)
        .unwrap();
    let error = send_with(&format!("url = '{}'", server.url())).await.unwrap_err();
    assert!(describe(&error).contains("has discard \"old\", which can lose messages"), "{error:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restart_and_a_deleted_consumer_lose_nothing() {
    for version in [NatsVersion::Packaged, NatsVersion::Current] {
        let mut server = Nats::start(version);
        let queue = broker(&format!("url = '{}'", server.url())).queue("A").unwrap();
        queue.send_all(["a", "b", "c"].map(Message::new).into()).await.unwrap();
        take(&queue, 1).await.remove(0).ack().await.unwrap();
        assert_eq!(server.api("CONSUMER.DELETE.csf~A.csf", "").unwrap()["success"], true);
        assert_eq!(next_body(&queue).await, ["b"]);
        server.kill();
        assert!(queue.send(Message::new("d")).await.unwrap_err().is_retryable());
        server.start_again();
        let left = eventually(async || queue.browse(2, Receive::up_to(1)).await).await;
        assert_eq!(left[0].message().body(), b"c");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn messages_that_a_consumer_has_passed_over_are_delivered() {
    let mut server = Nats::start(NatsVersion::Packaged);
    let url = format!("url = '{}'", server.url());
    let (queue, stream) = (broker(&url).queue("A").unwrap(), server.store().join("$G/streams/csf~A"));
    queue.send(Message::new("a")).await.unwrap();
    // What a crash can leave: the consumer's state from after an acknowledgement, and the messages from before it.
    server.stop();
    let copy = |from: &str, to: &str| {
        run(command("sh").args(["-c", "rm -rf $1 && cp -r $0 $1", from, to]).current_dir(&stream), "")
    };
    copy("msgs", "../../../before");
    server.start_again();
    assert_eq!(next_body(&queue).await, ["a"]);
    server.stop();
    copy("../../../before", "msgs");
    server.start_again();
    assert_eq!(server.api("CONSUMER.INFO.csf~A.csf", "").unwrap()["ack_floor"]["stream_seq"], 1);
    assert_eq!(next_body(&broker(&url).queue("A").unwrap()).await, ["a"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replicated_queue_outlives_its_leader() {
    let mut nodes = Nats::cluster();
    let urls: Vec<_> =
        [format!("nats://127.0.0.1:{}", free_port())].into_iter().chain(nodes.iter().map(Nats::url)).collect();
    let queue = broker(&format!("url = '{}'\nreplicas = 3", urls.join(", "))).queue("A").unwrap();
    eventually(async || queue.send(Message::new("kept").with_id("1")).await).await;
    let info = nodes[0].api("STREAM.INFO.csf~A", "").unwrap();
    assert_eq!(info["config"]["num_replicas"], 3);
    nodes[info["cluster"]["leader"].as_str().unwrap()[1..].parse::<usize>().unwrap()].kill();
    assert_eq!(next_body(&queue).await, ["kept"]);
}
