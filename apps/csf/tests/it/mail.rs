use crate::{each, embedded};
use csf_testkit::{Certificates, MailServer, MailSink, Reply, WebSink, event};
use mail_parser::MessageParser;
use serde_json::json;

#[test]
fn each_tls_mode_and_login_works_against_aiosmtpd() {
    let (certificates, mut site) = (Certificates::generate(), embedded());
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    site.write("password", "s3cret pass\n");
    site.set(&format!(
        "smtp.ca_file = '{}'\nsmtp.user = 'csf'\nsmtp.password_file = 'password'",
        certificates.authority.display()
    ));
    for (ours, theirs, mechanism) in [
        ("starttls", "starttls", "PLAIN"),
        ("opportunistic", "starttls", "LOGIN"),
        ("implicit", "implicit", "LOGIN"),
        ("none", "none", "PLAIN"),
    ] {
        let server = MailServer::start(&certificates, theirs, Some(mechanism));
        site.set(&format!(
            "smtp.url = 'smtp://localhost:{}'\nsmtp.tls = '{ours}'",
            server.port
        ));
        site.raise(1, "Zürich\n.\nBcc: b@example.com");
        site.drain();
        let mail = &server.mails()[0];
        assert_eq!(
            [&mail["tls"], &mail["mechanism"], &mail["to"]],
            [
                &json!(ours != "none"),
                &json!(mechanism),
                &json!(["a@example.com"])
            ]
        );
        assert_eq!(
            mail["subject"],
            "Alert Critical 0001: Starting Zürich\\n.\\nBcc: b@example.com"
        );
        assert!(
            mail["body"]
                .as_str()
                .unwrap()
                .starts_with("Starting Zürich\r\n.\r\nBcc: b@example.com\r\n")
                && !mail["headers"].to_string().contains("Bcc")
        );
    }
}

#[test]
fn nothing_secret_goes_to_a_server_that_cannot_be_trusted() {
    let (certificates, mut site) = (Certificates::generate(), embedded());
    let lane = site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    let (plain, secure) = (
        MailServer::start(&certificates, "none", None),
        MailServer::start(&certificates, "starttls", None),
    );
    let mut test = |server: &MailServer, settings: &str| {
        site.set(&format!(
            "smtp.url = 'smtp://localhost:{}'\n{settings}",
            server.port
        ));
        site.csf(&["notify", "test", "EM", &lane[3..]]).out
    };
    assert!(
        test(&secure, "").starts_with("delivered") && secure.mails()[0]["tls"] == true,
        "an unknown certificate beats clear text"
    );
    assert!(test(&plain, "").contains("250 kept"));
    assert!(test(&plain, "smtp.tls = 'starttls'").contains("STARTTLS is not supported"));
    assert!(test(&secure, "").contains("certificate"));
    assert!(
        test(
            &secure,
            "smtp.tls = 'opportunistic'\nsmtp.user = 'csf'\nsmtp.password = 'hunter2'"
        )
        .contains("certificate")
    );
    assert!(test(&plain, "").contains("a password goes in clear only with"));
    let refusal = test(
        &MailServer::start(&certificates, "starttls", Some("PLAIN")),
        &format!("smtp.ca_file = '{}'", certificates.authority.display()),
    );
    assert!(
        refusal.contains("cannot log in as csf: 535") && !refusal.contains("hunter2"),
        "{refusal}"
    );
    assert_eq!((plain.mails().len(), secure.mails().len()), (1, 1));
}

#[test]
fn a_mail_has_the_whole_text_and_a_page_its_start() {
    let (sink, mut site) = (MailSink::start(), embedded());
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
        assert!(mail.data.is_ascii() && mail.data.lines().all(|line| line.len() <= 998));
        assert_eq!(
            (
                mail.header("X-CSF-Event-Id"),
                mail.header("Auto-Submitted"),
                mail.header("Bcc")
            ),
            (Some(id.as_str()), Some("auto-generated"), None)
        );
        let parsed = MessageParser::default().parse(&mail.data).unwrap();
        assert!(
            parsed.date().is_some()
                && parsed
                    .subject()
                    .unwrap()
                    .starts_with("Alert Critical 0001: Starting = ?utf-8")
        );
        assert_eq!(
            parsed
                .to()
                .unwrap()
                .iter()
                .map(|to| to.address().unwrap())
                .collect::<Vec<_>>(),
            mail.recipients
        );
        let body = parsed.body_text(0).unwrap();
        match mail.recipients[0].as_str() {
            "a@example.com" => assert!(body.starts_with(&format!("Starting {text}\r\n"))),
            _ => assert!(
                body.starts_with("Critical 0001 Starting =?")
                    && body.trim_end().ends_with("é...")
                    && body.chars().count() <= 160
            ),
        }
    }
}

#[test]
fn a_retry_has_the_same_message_id_and_is_traced() {
    let (sink, mut site) = (MailSink::start(), embedded());
    site.set(&(sink.setting() + "smtp.timeout = '1s'"));
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    let failures = std::sync::Mutex::new(vec![
        (".", Reply::HangUp),
        ("DATA", Reply::Silence),
        ("RCPT", Reply::Say("450 busy")),
        ("MAIL", Reply::Say("530 log in")),
        ("CONNECT", Reply::Say("554 go away")),
    ]);
    sink.script(move |step, _| {
        failures
            .lock()
            .unwrap()
            .pop_if(|(at, _)| *at == step)
            .map(|(_, reply)| reply)
    });
    let id = site.raise(1, "x");
    site.drain();
    let mails = sink.mails();
    assert!(
        mails.len() == 2
            && mails[0].header("Message-ID").is_some()
            && mails[0].data == mails[1].data
    );
    let history = site.ask(&["trace", &id]);
    let attempts = history["attempts"].as_array().unwrap();
    assert_eq!(
        each(attempts, "outcome"),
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
        (
            each(attempts, "attempt").concat(),
            each(attempts, "recipient")
        ),
        ("123456".into(), vec!["a@example.com".to_owned(); 6])
    );
    for (reply, words) in each(attempts, "reply").iter().zip([
        "554 go away",
        "530 log in",
        "450 busy",
        "no answer within 1s",
        "mail server",
        "250 fine",
    ]) {
        assert!(reply.contains(words), "{reply}");
    }
    assert_eq!(
        (
            site.lines("logs/errors.log").len(),
            &history["in_event_log"]
        ),
        (5, &json!(true))
    );
}

#[test]
fn connections_are_reused_and_bounded() {
    let (sink, mut site) = (MailSink::start(), embedded());
    site.set(&(sink.setting() + "smtp.connections = 3"));
    site.route(None, "EM", site.mail_group("TEAM", &["a", "b"]));
    site.raise_all((0..200).map(|number| event(1, number)));
    site.drain();
    assert!(
        sink.mails().len() == 400 && sink.connections() <= 3,
        "{} connections",
        sink.connections()
    );
}

#[test]
fn xoauth2_takes_its_token_from_a_file_or_an_endpoint() {
    let (certificates, mut site) = (Certificates::generate(), embedded());
    let server = MailServer::start(&certificates, "starttls", Some("XOAUTH2"));
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    let authority = certificates.authority.display();
    site.set(&format!(
        "smtp.url = 'smtp://localhost:{}'\nsmtp.ca_file = '{authority}'\nsmtp.user = 'csf'\nsmtp.connections = 1",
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
    assert!(notifier.wait().success() && !notifier.log().contains("stale"));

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
        answers
            .lock()
            .unwrap()
            .pop()
            .map(|(status, body)| (status.into(), body.to_string().into()))
    });
    site.set(&format!(
        "smtp.oauth2 = {{ token_url = '{}', client_id = 'me', client_secret = 'hunter2&', scope = 'mail' }}",
        endpoint.url("/token")
    ));
    site.raise_all((0..3).map(|number| event(1, number)));
    let log = site.drain();
    assert!(
        log.contains("401 Unauthorized invalid_client") && !log.contains("hunter2"),
        "{log}"
    );
    assert_eq!(each(&server.mails(), "mechanism"), ["XOAUTH2"; 4]);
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
fn relays_as_they_really_are_get_their_mail() {
    let mut site = embedded();
    let lane = site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    let mut test = |settings: &str| {
        site.set(settings);
        site.csf(&["notify", "test", "EM", &lane[3..]]).out
    };
    let elsewhere =
        Certificates::with("subjectAltName=DNS:relay.example.com -addext basicConstraints=CA:TRUE");
    let (relay, sink) = (
        MailServer::start(&elsewhere, "starttls", None),
        MailSink::start(),
    );
    let relay_url = format!("smtp.url = 'smtp://127.0.0.1:{}'", relay.port);
    assert!(test(&relay_url).starts_with("delivered") && relay.mails()[0]["tls"] == true);

    sink.script(|step, _| match step {
        "EHLO" => Some(Reply::Say("250-sink\r\n250 STARTTLS")),
        "STAR" => Some(Reply::Say("454 TLS is not available")),
        // A scanner that takes longer than any other step may.
        "." => (std::thread::sleep(std::time::Duration::from_secs(3)), None).1,
        _ => None,
    });
    assert!(
        test(&(sink.setting() + "smtp.timeout = '2s'")).starts_with("delivered")
            && sink.mails().len() == 1
    );
    assert!(test("smtp.tls = 'starttls'").contains("454"));
    assert!(
        test(&format!(
            "{relay_url}\nsmtp.timeout = '30s'\nsmtp.ca_file = '{}'",
            elsewhere.authority.display()
        ))
        .contains("CA:FALSE")
    );
}

#[test]
fn a_reply_that_cannot_be_read_holds_up_no_other_recipient() {
    let (sink, mut site) = (MailSink::start(), embedded());
    site.set(
        &(sink.setting() + "notification.retry.first = '1h'\nnotification.retry.longest = '1h'\nsmtp.connections = 1"),
    );
    site.route(None, "EM", site.mail_group("TEAM", &["a", "b"]));
    sink.script(|step, to| {
        (step == "RCPT" && to.starts_with('a')).then_some(Reply::Say("571 not authorized"))
    });
    site.raise_all((0..3).map(|number| event(1, number)));
    let _notifier = site.notifier(&[]);
    csf_testkit::wait_for("the mails of the other", || {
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
    let said = site.csf(&["notify", "test", "EM", &lane[3..]]).out;
    assert!(
        said.contains("timed out") && !said.contains("no answer within"),
        "{said}"
    );
}
