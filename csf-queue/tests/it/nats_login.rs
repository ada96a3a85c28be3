//! Logging in to NATS, and TLS.

use crate::support::{broker_with, depth, eventually};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use csf_core::{ErrorKind, Fault, describe};
use csf_queue::{Message, QueueError};
use csf_testkit::{Certificates, Nats, NatsVersion, scratch, wait_for};
use nkeys::KeyPair;
use serde_json::{Value, json};

async fn send_with(url: &str, queue_settings: &str) -> Result<(), QueueError> {
    let queue = broker_with(url, queue_settings).queue("A")?;
    queue.send(Message::new("x")).await
}

fn wait_for_refused_login(server: &Nats) {
    wait_for("a refused login", || {
        server.log().contains("authentication error")
    });
}

#[tokio::test]
async fn a_user_or_a_token_logs_in() {
    struct Case {
        authorization: &'static str,
        right_settings: &'static str,
        login_in_url: &'static str,
        wrong_settings: &'static str,
    }
    let cases = [
        Case {
            authorization: "user: csf, password: \"p@ss\"",
            right_settings: "user = 'csf'\npassword = 'p@ss'",
            login_in_url: "csf:p%40ss",
            wrong_settings: "user = 'csf'\npassword = 'hunter2'",
        },
        Case {
            authorization: "token: s3cret",
            right_settings: "token = 's3cret'",
            login_in_url: "s3cret",
            wrong_settings: "token = 'hunter2'",
        },
    ];
    for case in cases {
        let config = format!("authorization {{ {} }}", case.authorization);
        let server = Nats::with(NatsVersion::Current, false, &config);
        let url = server.url();
        send_with(&url, case.right_settings).await.unwrap();
        let url_with_login = format!("nats://{}@127.0.0.1:{}", case.login_in_url, server.port);
        send_with(&url_with_login, "").await.unwrap();
        let error = send_with(&url, case.wrong_settings).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Configuration, "{error:?}");
        assert!(!format!("{error:?}").contains("hunter2"), "{error:?}");
    }
}

/// Returns a JWT in which `issuer` grants the `nats` claims to `subject`.
fn jwt(issuer: &KeyPair, subject: &KeyPair, mut nats: Value) -> String {
    nats["version"] = 2.into();
    let claims = json!({
        "iss": issuer.public_key(),
        "sub": subject.public_key(),
        "iat": 1,
        "nats": nats,
    });
    let header = URL_SAFE_NO_PAD.encode(r#"{"typ":"JWT","alg":"ed25519-nkey"}"#);
    let payload = URL_SAFE_NO_PAD.encode(claims.to_string());
    let signed = format!("{header}.{payload}");
    let signature = URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap());
    format!("{signed}.{signature}")
}

/// Returns the configuration of a server that admits the users of this account.
fn config_for_account(account: &KeyPair) -> String {
    let operator = KeyPair::new_operator();
    let system = KeyPair::new_account();
    let limits = json!({
        "subs": -1,
        "conn": -1,
        "data": -1,
        "payload": -1,
        "disk_storage": -1,
        "streams": -1,
        "consumer": -1,
    });
    let operator_jwt = jwt(&operator, &operator, json!({"type": "operator"}));
    let system_jwt = jwt(&operator, &system, json!({"type": "account"}));
    let account_claims = json!({"type": "account", "limits": limits});
    let account_jwt = jwt(&operator, account, account_claims);
    let system_key = system.public_key();
    let account_key = account.public_key();
    format!(
        "operator: {operator_jwt}\n\
         system_account: {system_key}\n\
         resolver: MEMORY\n\
         resolver_preload {{\n\
         {system_key}: {system_jwt}\n\
         {account_key}: {account_jwt}\n\
         }}"
    )
}

fn credentials(user_jwt: &str, key: &KeyPair) -> String {
    let block = |name: &str, text: &str| {
        format!("-----BEGIN {name}-----\r\n{text}\r\n------END {name}------\r\n\r\n")
    };
    block("NATS USER JWT", user_jwt) + &block("USER NKEY SEED", &key.seed().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_credentials_file_logs_in_and_is_read_again_for_each_connection() {
    let account = KeyPair::new_account();
    let user = KeyPair::new_user();
    let config = config_for_account(&account);
    let mut server = Nats::with(NatsVersion::Current, false, &config);
    let user_claims = json!({"type": "user", "subs": -1, "data": -1, "payload": -1});
    let user_jwt = jwt(&account, &user, user_claims);
    let folder = scratch();
    let file = folder.path().join("csf.creds");
    let write_with_key = |key: &KeyPair| std::fs::write(&file, credentials(&user_jwt, key));

    write_with_key(&user).unwrap();
    let settings = format!("credentials_file = '{}'", file.display());
    let queue = broker_with(&server.url(), &settings).queue("A").unwrap();
    queue.send(Message::new("x")).await.unwrap();

    write_with_key(&KeyPair::new_user()).unwrap();
    server.restart_with("", &config);
    wait_for_refused_login(&server);
    write_with_key(&user).unwrap();
    eventually(async || queue.send(Message::new("y")).await).await;

    let error = send_with(&server.url(), "").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Configuration);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_changed_password_or_token_needs_no_restart() {
    for (authorization, setting) in [
        ("user: csf, password", "user = 'csf'\npassword_file"),
        ("token", "token_file"),
    ] {
        let folder = scratch();
        let file = folder.path().join("secret");
        let config = |secret: &str| format!("authorization {{ {authorization}: {secret} }}");
        let mut server = Nats::with(NatsVersion::Current, false, &config("first"));
        std::fs::write(&file, "first\n").unwrap();
        let settings = format!("{setting} = '{}'", file.display());
        let queue = broker_with(&server.url(), &settings).queue("A").unwrap();
        queue.send(Message::new("a")).await.unwrap();

        server.restart_with("", &config("second"));
        wait_for_refused_login(&server);
        std::fs::write(&file, "second\n").unwrap();
        eventually(async || queue.send(Message::new("b").with_id("b")).await).await;
        assert_eq!(depth(&queue).await, 2);
    }
}

#[tokio::test]
async fn tls_verifies_both_sides() {
    let ours = Certificates::generate();
    let foreign = Certificates::generate();
    let authority = ours.authority.display();
    let certificate = ours.certificate.display();
    let key = ours.key.display();
    let config = format!(
        "tls {{ cert_file: '{certificate}', key_file: '{key}', ca_file: '{authority}', \
         verify: true }}"
    );
    let server = Nats::with(NatsVersion::Current, false, &config);
    let server_without_tls = Nats::with(NatsVersion::Current, false, "");
    let identity = format!("cert_file = '{certificate}'\nkey_file = '{key}'");

    let trusting_ours = format!("{identity}\nca_file = '{authority}'");
    send_with(&server.url(), &trusting_ours).await.unwrap();

    let trusting_foreign = format!("{identity}\nca_file = '{}'", foreign.authority.display());
    let error = send_with(&server.url(), &trusting_foreign)
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Configuration, "{error:?}");
    assert!(describe(&error).contains("certificate"), "{error:?}");

    send_with(&server_without_tls.url(), "tls = true")
        .await
        .expect_err("nothing may be sent in clear text");
}
