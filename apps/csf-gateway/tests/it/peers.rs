//! Peers that refuse, reset, hurry or demand more than a plain request.

use crate::{Folder, assert_contains, assert_fails, params, service};
use csf_core::Fault;
use csf_gateway::Gateway;
use csf_testkit::programs::command;
use csf_testkit::{Certificates, Process, WebSink, free_port, wait_for};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::Duration;

const HL7: &str = "MSH|^~\\&|LAB|A|HIS|B|20260101||ADT^A01|M1|P|2.5\rPID|1\r";

/// Starts a peer that handles one connection, and a gateway whose service `s` calls it.
fn with_peer<T: Send + 'static>(
    folder: &Folder,
    service_type: &str,
    target_params: &[(&str, &str)],
    peer: impl FnOnce(TcpStream) -> T + Send + 'static,
) -> (Gateway, JoinHandle<T>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("tcp://{}", listener.local_addr().unwrap());
    let thread = std::thread::spawn(move || peer(listener.accept().unwrap().0));
    (
        folder.gateway(&[service("s", service_type, &url, &params(target_params))]),
        thread,
    )
}

/// Returns a peer that reads one MLLP frame, and answers with this segment.
fn answering(segment: &'static str) -> impl FnOnce(TcpStream) {
    move |mut stream| {
        BufReader::new(&stream)
            .read_until(0x1c, &mut Vec::new())
            .unwrap();
        let answer = format!("\x0bMSH|^~\\&|HIS|B|LAB|A|20260101||ACK|R1|P|2.5\r{segment}\r\x1c\r");
        stream.write_all(answer.as_bytes()).unwrap();
    }
}

#[tokio::test]
async fn a_peer_that_closes_without_reading_fails_a_send() {
    let folder = Folder::new("");
    for framing in ["close", "line", "length32", "mllp"] {
        let close_unread = |stream: TcpStream| stream.peek(&mut [0]).unwrap();
        let (gateway, _) = with_peer(&folder, "SEND", &[("framing", framing)], close_unread);
        assert!(
            gateway.send("s", "abc").await.unwrap_err().is_retryable(),
            "{framing}"
        );
    }
}

#[tokio::test]
async fn an_hl7_rejection_fails_a_send_and_a_request() {
    let folder = Folder::new("");
    let mllp = [("framing", "mllp")];
    for segment in ["MSA|AA|M1", "MSA|CA|M1"] {
        let (gateway, _) = with_peer(&folder, "SEND", &mllp, answering(segment));
        gateway.send("s", HL7).await.unwrap();
    }
    for (segment, reason) in [
        ("MSA|AR|M1|not stored", "AR not stored"),
        ("MSA|AE|M1\rERR|||204^Unknown key", "AE 204^Unknown key"),
        ("MSA|CE|M1", "CE"),
    ] {
        let (gateway, _) = with_peer(&folder, "SEND", &mllp, answering(segment));
        assert_fails(gateway.send("s", HL7).await, reason);
        let (gateway, _) = with_peer(&folder, "RPRQ", &mllp, answering(segment));
        assert_eq!(gateway.request("s", HL7).await.unwrap().code(), 1);
    }
}

#[tokio::test]
async fn a_silent_peer_fails_a_send_only_if_an_answer_is_required() {
    let folder = Folder::new("");
    let silent = |stream: TcpStream| {
        BufReader::new(stream)
            .read_line(&mut String::new())
            .unwrap()
    };
    let (gateway, _) = with_peer(&folder, "SEND", &[("framing", "line")], silent);
    gateway.send("s", "abc").await.unwrap();
    let (gateway, _) = with_peer(
        &folder,
        "SEND",
        &[("framing", "line"), ("ack", "true")],
        silent,
    );
    assert_fails(gateway.send("s", "abc").await, "no reply");
    let (gateway, _) = with_peer(
        &folder,
        "SEND",
        &[("framing", "mllp"), ("ack", "true")],
        answering("MSA|AA|M1"),
    );
    gateway.send("s", HL7).await.unwrap();
}

#[tokio::test]
async fn tls_shows_a_client_certificate_and_ends_with_close_notify() {
    let folder = Folder::new("");
    folder.write("log", "");
    let certificates = Certificates::generate();
    let address = format!("127.0.0.1:{}", free_port());
    let mut openssl = command("openssl");
    openssl.args([
        "s_server", "-rev", "-tls1_3", "-msg", "-Verify", "1", "-accept", &address,
    ]);
    openssl.arg("-cert").arg(&certificates.certificate);
    openssl.arg("-key").arg(&certificates.key);
    openssl.arg("-CAfile").arg(&certificates.authority);
    let server = Process::start(&mut openssl, &folder.path("log"));
    wait_for("openssl", || server.log().contains("ACCEPT"));

    let url = format!("tls://{address}");
    let anonymous = params(&[
        ("framing", "line"),
        ("ca_file", certificates.authority.to_str().unwrap()),
    ]);
    let known = anonymous.clone()
        + &params(&[
            ("cert_file", certificates.certificate.to_str().unwrap()),
            ("key_file", certificates.key.to_str().unwrap()),
        ]);
    let gateway = folder.gateway(&[
        service("anonymous", "SEND", &url, &anonymous),
        service("send", "SEND", &url, &known),
        service("ask", "RPRQ", &url, &known),
    ]);
    assert_fails(
        gateway.send("anonymous", "abc").await,
        "CertificateRequired",
    );
    gateway.send("send", "abc").await.unwrap();
    assert_eq!(
        gateway
            .request("ask", "abc")
            .await
            .unwrap()
            .reply()
            .unwrap(),
        b"cba"
    );
    let is_our_notice = |line: &&str| line.starts_with("<<<") && line.contains("close_notify");
    wait_for("close_notify", || {
        server.log().lines().filter(is_our_notice).count() == 2
    });
}

#[tokio::test]
async fn lines_that_come_together_are_received_in_order_by_later_gateways() {
    let folder = Folder::new("");
    let lines = Vec::from_iter((0..300).map(|number| format!("line {number}")));
    let sent = format!("\n{}", lines.join("\n"));
    let send_all = move |mut stream: TcpStream| stream.write_all(sent.as_bytes()).unwrap();
    with_peer(&folder, "RECV", &[("framing", "line")], send_all);
    for line in &lines {
        let received = Gateway::new(&folder.settings)
            .receive("s")
            .await
            .unwrap()
            .unwrap();
        assert_eq!(received.payload(), line.as_bytes());
    }
    assert_fails(Gateway::new(&folder.settings).receive("s").await, "refused");
}

#[tokio::test]
async fn each_mllp_message_is_acknowledged() {
    let folder = Folder::new("");
    let second = HL7.replace("M1", "M2");
    let frames = format!("\x0b{HL7}\x1c\r\x0b{second}\x1c\r");
    let (gateway, peer) = with_peer(
        &folder,
        "RECV",
        &[("framing", "mllp")],
        move |mut stream| {
            stream.write_all(frames.as_bytes()).unwrap();
            let mut answers = String::new();
            stream.read_to_string(&mut answers).unwrap();
            answers
        },
    );
    for message in [HL7, &second] {
        let received = gateway.receive("s").await.unwrap().unwrap();
        assert_eq!(received.payload(), message.as_bytes());
        received.ack().await.unwrap();
    }
    let answers = peer.join().unwrap();
    assert!(
        answers.starts_with("\x0bMSH|^~\\&|HIS|B|LAB|A|20"),
        "{answers:?}"
    );
    for part in [
        "+0000||ACK^A01|",
        "|P|2.5\rMSA|AA|M1\r\x1c\r\x0b",
        "\rMSA|AA|M2\r\x1c\r",
    ] {
        assert_contains(&answers, part);
    }
}

#[tokio::test]
async fn http_names_a_soap_fault_and_retries_what_is_not_the_payloads_fault() {
    let web = WebSink::start(|request| {
        let fault = match request.path() {
            "/1.1" => "<faultcode>s:Client</faultcode><faultstring>No such order</faultstring>",
            "/1.2" => {
                "<s:Code><s:Value>s:Sender</s:Value></s:Code><s:Reason><s:Text>No such order</s:Text></s:Reason>"
            }
            status => return Some((format!("{} No", &status[1..]), Vec::new())),
        };
        let padding = "x".repeat(2000);
        let body = format!(
            "<s:Envelope xmlns:s='urn:s'><s:Header>{padding}</s:Header><s:Body><s:Fault>{fault}</s:Fault></s:Body></s:Envelope>"
        );
        Some(("500 Error".into(), body.into()))
    });
    let names = ["1.1", "1.2", "400", "401", "404"];
    let folder = Folder::new("");
    let gateway =
        folder.gateway(&names.map(|name| service(name, "SEND", &web.url(&format!("/{name}")), "")));
    assert_fails(
        gateway.send("1.1", "").await,
        "SOAP fault: No such order (s:Client)",
    );
    assert_fails(
        gateway.send("1.2", "").await,
        "SOAP fault: No such order (s:Sender)",
    );
    assert_eq!(web.requests()[0].header("content-length"), Some("0"));
    for (status, is_retryable) in [("400", false), ("401", true), ("404", true)] {
        assert_eq!(
            gateway.send(status, "").await.unwrap_err().is_retryable(),
            is_retryable,
            "{status}"
        );
    }
}

#[tokio::test]
async fn a_csrf_token_is_fetched_kept_and_renewed() {
    let session = Arc::new(AtomicUsize::new(1));
    let current = session.clone();
    let web = WebSink::start(move |request| {
        let number = current.load(SeqCst);
        let token = format!("token{number}");
        let cookies = format!("SESSION={number}; client=100");
        let status = match request.header("x-csrf-token") {
            Some("Fetch") => format!(
                "200 OK\r\nX-CSRF-Token: {token}\r\nSet-Cookie: SESSION={number}; path=/\r\nSet-Cookie: client=100"
            ),
            Some(given) if given == token && request.header("cookie") == Some(&cookies) => {
                "201 Created".into()
            }
            _ => "403 Forbidden\r\nX-CSRF-Token: Required".into(),
        };
        Some((status, Vec::new()))
    });
    let folder = Folder::new("");
    let with_csrf = |name, value| {
        service(
            name,
            "SEND",
            &web.url("/odata/Orders"),
            &params(&[("csrf", value)]),
        )
    };
    let gateway = folder.gateway(&[
        with_csrf("s", "/odata/"),
        with_csrf("elsewhere", "http://127.0.0.1:1/"),
    ]);
    gateway.send("s", "1").await.unwrap();
    gateway.send("s", "2").await.unwrap();
    session.store(2, SeqCst);
    gateway.send("s", "3").await.unwrap();
    let seen = Vec::from_iter(
        web.requests()
            .iter()
            .map(|request| request.path().to_owned() + &request.text()),
    );
    assert_eq!(
        seen,
        [
            "/odata/",
            "/odata/Orders1",
            "/odata/Orders2",
            "/odata/Orders3",
            "/odata/",
            "/odata/Orders3"
        ]
    );
    assert_fails(
        gateway.send("elsewhere", "").await,
        "a path on the target's server",
    );
}

#[tokio::test]
async fn a_new_token_is_used_without_reading_the_profile_again() {
    let web = WebSink::always_ok();
    let folder = Folder::new("");
    let header = params(&[("header_file.Authorization", "token")]);
    let gateway = folder.gateway(&[service("s", "SEND", &web.url("/"), &header)]);
    for token in ["old", "renewed"] {
        folder.write("token", token);
        gateway.send("s", "").await.unwrap();
        assert_eq!(
            web.requests().last().unwrap().header("authorization"),
            Some(token)
        );
        folder.write_services(&[]);
    }
}

#[tokio::test]
async fn a_required_acknowledgement_must_be_that_of_the_message() {
    let folder = Folder::new("");
    for segment in ["ERROR cannot parse", "MSA|AA|M2"] {
        let (gateway, _) = with_peer(
            &folder,
            "SEND",
            &[("framing", "mllp"), ("ack", "true")],
            answering(segment),
        );
        assert_fails(
            gateway.send("s", HL7).await,
            "does not acknowledge this message",
        );
    }
}

#[tokio::test]
async fn a_send_waits_for_a_slow_peer_and_fails_if_that_reads_nothing() {
    const SIZE: usize = 2 << 20;
    let folder = Folder::new("");
    let (gateway, peer) = with_peer(&folder, "SEND", &[], |mut stream| {
        let mut total = 0;
        while let Ok(length @ 1..) = stream.read(&mut vec![0; 64 << 10]) {
            total += length;
            std::thread::sleep(Duration::from_millis(60));
            let _ = stream.write_all(b".");
        }
        total
    });
    gateway.send("s", vec![0; SIZE]).await.unwrap();
    assert_eq!(peer.join().unwrap(), SIZE);
    let (gateway, _) = with_peer(&folder, "SEND", &[], |_unread| {
        std::thread::sleep(Duration::from_secs(2))
    });
    assert!(
        gateway
            .send("s", vec![0; SIZE])
            .await
            .unwrap_err()
            .is_retryable()
    );
}
