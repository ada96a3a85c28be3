//! Mails and pages: TLS, logins, content, retries and connections.

use crate::{assert_contains, assert_lacks, embedded, field_texts};
use csf_testkit::{Certificates, MailServer, MailSink, Reply, WebSink, event};
use mail_parser::MessageParser;
use serde_json::json;

#[test]
fn each_tls_mode_and_login_works_against_aiosmtpd() {
    let certificates = Certificates::generate();
    let mut site = embedded();
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    site.write("password", "s3cret pass\n");
    site.set(&format!(
        "smtp.ca_file = '{}'\nsmtp.user = 'csf'\nsmtp.password_file = 'password'",
        certificates.authority.display()
    ));
    for (client_tls, server_tls, mechanism) in [
        ("starttls", "starttls", "PLAIN"),
        ("opportunistic", "starttls", "LOGIN"),
        ("implicit", "implicit", "LOGIN"),
        ("none", "none", "PLAIN"),
    ] {
        let server = MailServer::start(&certificates, server_tls, Some(mechanism));
        site.set(&format!(
            "smtp.url = 'smtp://localhost:{}'\nsmtp.tls = '{client_tls}'",
            server.port
        ));
        site.raise(1, "Zürich\n.\nBcc: b@example.com");
        site.drain();
        let mail = &server.mails()[0];
        assert_eq!(mail["tls"], json!(client_tls != "none"));
        assert_eq!(mail["mechanism"], json!(mechanism));
        assert_eq!(mail["to"], json!(["a@example.com"]));
        assert_eq!(
            mail["subject"],
            "Alert Critical 0001: Starting Zürich . Bcc: b@example.com"
        );
        let body = mail["body"].as_str().unwrap();
        assert!(
            body.starts_with("Starting Zürich\r\n.\r\nBcc: b@example.com\r\n"),
            "{body}"
        );
        assert_lacks(&mail["headers"].to_string(), "Bcc");
    }
}

#[test]
fn nothing_secret_goes_to_a_server_that_cannot_be_trusted() {
    let certificates = Certificates::generate();
    let mut site = embedded();
    let lane = site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    let plain = MailServer::start(&certificates, "none", None);
    let secure = MailServer::start(&certificates, "starttls", None);
    let mut test = |server: &MailServer, settings: &str| {
        site.set(&format!(
            "smtp.url = 'smtp://localhost:{}'\n{settings}",
            server.port
        ));
        site.csf(&["notify", "test", "EM", &lane[3..]]).out
    };
    // By default, TLS with an unknown certificate is preferred to no encryption.
    assert!(test(&secure, "").starts_with("delivered"));
    assert_eq!(secure.mails()[0]["tls"], true);
    assert_contains(&test(&plain, ""), "250 kept");
    assert_contains(
        &test(&plain, "smtp.tls = 'starttls'"),
        "STARTTLS is not supported",
    );
    assert_contains(&test(&secure, ""), "certificate");
    assert_contains(
        &test(
            &secure,
            "smtp.tls = 'opportunistic'\nsmtp.user = 'csf'\nsmtp.password = 'hunter2'",
        ),
        "certificate",
    );
    assert_contains(&test(&plain, ""), "a password goes in clear only with");
    let refusal = test(
        &MailServer::start(&certificates, "starttls", Some("PLAIN")),
        &format!("smtp.ca_file = '{}'", certificates.authority.display()),
    );
    assert_contains(&refusal, "cannot log in as csf: 535");
    assert_lacks(&refusal, "hunter2");
    assert_eq!(plain.mails().len(), 1);
    assert_eq!(secure.mails().len(), 1);
}

#[test]
fn a_mail_has_the_whole_text_and_a_page_its_start() {
    let sink = MailSink::start();
    let mut site = embedded();
    site.set(&sink.setting());
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    site.route(None, "PG", site.mail_group("PAGER", &["p"]));
    site.sql(
        "UPDATE notif_email_groups SET to_name = 'Evil\" <e@example.com>,\nBcc: e@example.com';",
    );
    let text = format!("=?utf-8?b?eA==?= {}", "é".repeat(5000));
    let id = site.raise(1, &text);
    site.drain();
    assert_eq!(sink.recipients(), ["a@example.com", "p@example.com"]);
    for mail in sink.mails() {
        assert!(mail.data.is_ascii());
        assert!(mail.data.lines().all(|line| line.len() <= 998));
        assert_eq!(mail.header("X-CSF-Event-Id"), Some(id.as_str()));
        assert_eq!(mail.header("Auto-Submitted"), Some("auto-generated"));
        assert_eq!(mail.header("Bcc"), None);
        let parsed = MessageParser::default().parse(&mail.data).unwrap();
        assert!(parsed.date().is_some());
        let subject = parsed.subject().unwrap();
        assert!(
            subject.starts_with("Alert Critical 0001: Starting = ?utf-8"),
            "{subject}"
        );
        let to_header = parsed.to().unwrap();
        let addresses: Vec<_> = to_header.iter().map(|to| to.address().unwrap()).collect();
        assert_eq!(addresses, mail.recipients);
        let body = parsed.body_text(0).unwrap();
        if mail.recipients[0] == "a@example.com" {
            assert!(body.starts_with(&format!("Starting {text}\r\n")));
        } else {
            assert!(body.starts_with("Critical 0001 Starting =?"), "{body}");
            assert!(body.trim_end().ends_with("é..."), "{body}");
            assert!(body.chars().count() <= 160, "{body}");
        }
    }
}

#[test]
fn a_retry_has_the_same_message_id_and_is_traced() {
    let sink = MailSink::start();
    let mut site = embedded();
    site.set(&(sink.setting() + "smtp.timeout = '1s'"));
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    // The failures are used from last to first.
    let failures = std::sync::Mutex::new(vec![
        (".", Reply::HangUp),
        ("DATA", Reply::Silence),
        ("RCPT", Reply::Say("450 busy")),
        ("MAIL", Reply::Say("530 log in")),
        ("CONNECT", Reply::Say("554 go away")),
    ]);
    sink.script(move |step, _| {
        let mut failures = failures.lock().unwrap();
        let (_, reply) = failures.pop_if(|(failing_step, _)| *failing_step == step)?;
        Some(reply)
    });
    let id = site.raise(1, "x");
    site.drain();
    let mails = sink.mails();
    assert_eq!(mails.len(), 2);
    assert!(mails[0].header("Message-ID").is_some());
    assert_eq!(mails[0].data, mails[1].data);
    let history = site.csf_json(&["trace", &id]);
    let attempts = history["attempts"].as_array().unwrap();
    assert_eq!(
        field_texts(attempts, "outcome"),
        [
            "retried",
            "retried",
            "retried",
            "retried",
            "retried",
            "delivered"
        ]
    );
    assert_eq!(
        field_texts(attempts, "attempt"),
        ["1", "2", "3", "4", "5", "6"]
    );
    assert_eq!(field_texts(attempts, "recipient"), ["a@example.com"; 6]);
    let expected_replies = [
        "554 go away",
        "530 log in",
        "450 busy",
        "no answer within 1s",
        "mail server",
        "250 fine",
    ];
    for (reply, expected) in field_texts(attempts, "reply").iter().zip(expected_replies) {
        assert_contains(reply, expected);
    }
    assert_eq!(site.lines("logs/errors.log").len(), 5);
    assert_eq!(history["in_event_log"], json!(true));
}

#[test]
fn connections_are_reused_and_bounded() {
    let sink = MailSink::start();
    let mut site = embedded();
    site.set(&(sink.setting() + "smtp.connections = 3"));
    site.route(None, "EM", site.mail_group("TEAM", &["a", "b"]));
    site.raise_all((0..200).map(|number| event(1, number)));
    site.drain();
    assert_eq!(sink.mails().len(), 400);
    assert!(
        sink.connections() <= 3,
        "{} connections",
        sink.connections()
    );
}

#[test]
fn xoauth2_takes_its_token_from_a_file_or_an_endpoint() {
    let certificates = Certificates::generate();
    let mut site = embedded();
    let server = MailServer::start(&certificates, "starttls", Some("XOAUTH2"));
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    let authority = certificates.authority.display();
    site.set(&format!(
        "smtp.url = 'smtp://localhost:{}'\nsmtp.ca_file = '{authority}'\nsmtp.user = 'csf'\n\
         smtp.connections = 1",
        server.port
    ));
    site.set("smtp.oauth2 = { token_file = 'token' }");
    site.write("token", "stale\r\n");
    site.raise(1, "by file");
    let mut notifier = site.notifier(&["--drain"]);
    csf_testkit::wait_for("the refusal", || {
        notifier
            .log()
            .contains("cannot log in as csf: the server refuses the token")
    });
    site.write("token", "\u{feff}fresh\r\n");
    assert!(notifier.wait().success());
    assert_lacks(&notifier.log(), "stale");

    // The answers are used from last to first.
    let answers = std::sync::Mutex::new(vec![
        (
            "200 OK",
            json!({"access_token": "fresh", "expires_in": "3599"}),
        ),
        (
            "200 OK",
            json!({"access_token": "revoked", "expires_in": 3599}),
        ),
        (
            "401 Unauthorized",
            json!({"error": "invalid_client", "error_description": "hunter2 is wrong"}),
        ),
    ]);
    let endpoint = WebSink::start(move |_| {
        let (status, body) = answers.lock().unwrap().pop()?;
        Some((status.into(), body.to_string().into()))
    });
    site.set(&format!(
        "smtp.oauth2 = {{ token_url = '{}', client_id = 'me', client_secret = 'hunter2&', \
         scope = 'mail' }}",
        endpoint.url("/token")
    ));
    site.raise_all((0..3).map(|number| event(1, number)));
    let log = site.drain();
    assert_contains(&log, "401 Unauthorized invalid_client");
    assert_lacks(&log, "hunter2");
    assert_eq!(field_texts(&server.mails(), "mechanism"), ["XOAUTH2"; 4]);
    let forms: Vec<_> = endpoint
        .requests()
        .iter()
        .map(|request| request.text())
        .collect();
    assert_eq!(
        forms,
        ["grant_type=client_credentials&client_id=me&client_secret=hunter2%26&scope=mail"; 3]
    );
}

#[test]
fn relays_with_common_defects_still_get_their_mail() {
    let mut site = embedded();
    let lane = site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    let mut test = |settings: &str| {
        site.set(settings);
        site.csf(&["notify", "test", "EM", &lane[3..]]).out
    };
    let wrong_certificates =
        Certificates::with("subjectAltName=DNS:relay.example.com -addext basicConstraints=CA:TRUE");
    let relay = MailServer::start(&wrong_certificates, "starttls", None);
    let sink = MailSink::start();
    let relay_url = format!("smtp.url = 'smtp://127.0.0.1:{}'", relay.port);
    assert!(test(&relay_url).starts_with("delivered"));
    assert_eq!(relay.mails()[0]["tls"], true);

    sink.script(|step, _| match step {
        "EHLO" => Some(Reply::Say("250-sink\r\n250 STARTTLS")),
        "STAR" => Some(Reply::Say("454 TLS is not available")),
        // A virus scanner delays the final reply beyond the timeout of the other steps.
        "." => {
            std::thread::sleep(std::time::Duration::from_secs(3));
            None
        }
        _ => None,
    });
    assert!(test(&(sink.setting() + "smtp.timeout = '2s'")).starts_with("delivered"));
    assert_eq!(sink.mails().len(), 1);
    assert_contains(&test("smtp.tls = 'starttls'"), "454");
    let trusting_the_relay = format!(
        "{relay_url}\nsmtp.timeout = '30s'\nsmtp.ca_file = '{}'",
        wrong_certificates.authority.display()
    );
    assert_contains(&test(&trusting_the_relay), "CA:FALSE");
}

#[test]
fn a_reply_that_cannot_be_read_holds_up_no_other_recipient() {
    let sink = MailSink::start();
    let mut site = embedded();
    let settings = "notification.retry.first = '1h'\n\
        notification.retry.longest = '1h'\n\
        smtp.connections = 1";
    site.set(&(sink.setting() + settings));
    site.route(None, "EM", site.mail_group("TEAM", &["a", "b"]));
    sink.script(|step, to| {
        (step == "RCPT" && to.starts_with('a')).then_some(Reply::Say("571 not authorized"))
    });
    site.raise_all((0..3).map(|number| event(1, number)));
    let _notifier = site.notifier(&[]);
    csf_testkit::wait_for("the mails to the other recipient", || {
        sink.recipients() == ["b@example.com"; 3]
    });
}

#[tokio::test]
async fn an_address_that_never_answers_leaves_time_for_the_next() {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    // A listener whose backlog is full drops each further attempt, as a firewall does.
    let listener = socket.listen(0).unwrap();
    let address = listener.local_addr().unwrap();
    let _filler = std::net::TcpStream::connect(address).unwrap();
    let mut site = embedded();
    let lane = site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    site.set(&format!(
        "smtp.url = 'smtp://{address}'\nsmtp.timeout = '6s'"
    ));
    let output = site.csf(&["notify", "test", "EM", &lane[3..]]).out;
    assert_contains(&output, "timed out");
    assert_lacks(&output, "no answer within");
}
