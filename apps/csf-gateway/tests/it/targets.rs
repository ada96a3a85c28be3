//! The targets other than queues and topics.

use crate::{Folder, assert_fails, params, service};
use csf_core::Fault;
use csf_gateway::Completion;
use csf_testkit::programs::command;
use csf_testkit::{Certificates, MailSink, Process, Reply, WebSink, free_port, wait_for};
use std::io::{Read, Write};
use std::net::TcpListener;
use std::thread::JoinHandle;

#[tokio::test]
async fn http_sends_receives_and_requests() {
    let web = WebSink::start(|request| match request.path() {
        "/empty" => Some(("204 No Content".into(), Vec::new())),
        "/huge" => Some(("200 OK".into(), vec![0; 2 << 20])),
        "/silent" => None,
        "/busy" => Some(("503 Busy".into(), Vec::new())),
        "/hunter2" => Some(("403 No".into(), request.head.clone().into())),
        _ => Some(("200 OK".into(), [b"re: ", &request.body[..]].concat())),
    });
    let folder = Folder::new("gateway.max_payload_mib = 1");
    folder.write("../token", "Bearer hunter3\n");
    let http_params = params(&[
        ("method", "put"),
        ("content_type", "text/xml"),
        ("header.SOAPAction", "x"),
        ("header_file.Authorization", "../token"),
    ]);
    let mut services = vec![
        service("out", "SEND", &web.url("/a?b=c"), &http_params),
        service("in", "RECV", &web.url("/"), ""),
        service("empty", "RECV", &web.url("/empty"), ""),
    ];
    let with_timeout = format!("{http_params}<Timeout>2</Timeout>");
    for (name, path) in [
        ("ask", "/ask"),
        ("huge", "/huge"),
        ("silent", "/silent"),
        ("busy", "/busy"),
        ("forbidden", "/hunter2"),
    ] {
        services.push(service(name, "RPRQ", &web.url(path), &with_timeout));
    }
    let gateway = folder.gateway(&services);

    gateway.send("out", [0, 255]).await.unwrap();
    let sent = &web.requests()[0];
    assert!(sent.head.starts_with("PUT /a?b=c "), "{}", sent.head);
    assert_eq!(sent.body, [0, 255]);
    assert_eq!(sent.header("content-type").unwrap(), "text/xml");
    assert_eq!(sent.header("soapaction").unwrap(), "x");
    assert_eq!(sent.header("authorization").unwrap(), "Bearer hunter3");

    let received = gateway.receive("in").await.unwrap().unwrap();
    assert_eq!(received.payload(), b"re: ");
    assert!(web.requests()[1].head.starts_with("GET"));
    assert!(gateway.receive("empty").await.unwrap().is_none());

    let completion = gateway.request("ask", "x").await.unwrap();
    assert_eq!(completion.reply().unwrap(), b"re: x");
    assert_fails(gateway.request("huge", "").await, "limit of 1 MiB");
    assert_fails(gateway.request("silent", "").await, "within 2s");
    let error = gateway.request("busy", "").await.unwrap_err();
    assert!(error.is_retryable());
    let error = assert_fails(gateway.request("forbidden", "").await, "403");
    assert!(!error.contains("hunter"), "{error}");
}

/// A TCP server that answers one connection.
struct Peer {
    url: String,
    thread: JoinHandle<Vec<u8>>,
}

impl Peer {
    const UNTIL_CLOSED: u64 = u64::MAX;

    /// Starts a server that reads `max_bytes`, or until the other side closes, and then answers.
    fn start(max_bytes: u64, answer: &'static [u8]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("tcp://{}", listener.local_addr().unwrap());
        let thread = std::thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            let mut received = Vec::new();
            let mut limited = (&stream).take(max_bytes);
            limited.read_to_end(&mut received).unwrap();
            stream.write_all(answer).unwrap();
            received
        });
        Self { url, thread }
    }

    /// Waits for the server to finish, and returns what it read.
    fn received(self) -> Vec<u8> {
        self.thread.join().unwrap()
    }
}

#[tokio::test]
async fn tcp_supports_each_framing() {
    let folder = Folder::new("gateway.max_payload_mib = 1");
    let gateway = |service_type, url: &str, framing| {
        let framing = params(&[("framing", framing)]);
        folder.gateway(&[service("s", service_type, url, &framing)])
    };
    for (framing, frame) in [
        ("close", &b"abc"[..]),
        ("length16", b"\0\x03abc"),
        ("length32", b"\0\0\0\x03abc"),
        ("line", b"abc\n"),
        ("MLLP", b"\x0babc\x1c\r"),
    ] {
        let peer = Peer::start(Peer::UNTIL_CLOSED, b"");
        let sender = gateway("SEND", &peer.url, framing);
        sender.send("s", "abc").await.unwrap();
        assert_eq!(peer.received(), frame);

        let request_bytes = match framing {
            "close" => Peer::UNTIL_CLOSED,
            _ => frame.len() as u64,
        };
        let peer = Peer::start(request_bytes, frame);
        let client = gateway("RPRQ", &peer.url, framing);
        let completion = client.request("s", "abc").await.unwrap();
        assert_eq!(completion.reply().unwrap(), b"abc");
        assert_eq!(peer.received(), frame);

        let peer = Peer::start(0, frame);
        let receiver = gateway("RECV", &peer.url, framing);
        let received = receiver.receive("s").await.unwrap().unwrap();
        assert_eq!(received.payload(), b"abc");
    }

    for (framing, answer, expected) in [
        ("length32", &b"\xff\0\0\0"[..], "limit"),
        ("length32", b"\0\0\0\x09a", "within a frame"),
        ("line", b"a", "within a frame"),
        ("mllp", b"a\x1c\r", "start like"),
    ] {
        let peer = Peer::start(0, answer);
        let receiver = gateway("RECV", &peer.url, framing);
        assert_fails(receiver.receive("s").await, expected);
    }
    let peer = Peer::start(2, b"");
    let client = gateway("RPRQ", &peer.url, "line");
    assert_fails(client.request("s", "a").await, "no reply");

    let closed_port = format!("tcp://127.0.0.1:{}", free_port());
    let sender = gateway("SEND", &closed_port, "line");
    assert_fails(sender.send("s", "one\ntwo").await, "would end its frame");
    let sender = gateway("SEND", &closed_port, "length16");
    assert_fails(sender.send("s", vec![0; 65_536]).await, "too long");
    let sender = gateway("SEND", &closed_port, "close");
    assert_fails(sender.send("s", "").await, "refused");
}

#[tokio::test]
async fn tls_and_https_verify_the_certificate_of_an_openssl_server() {
    struct Case {
        server_mode: &'static str,
        scheme: &'static str,
        path: &'static str,
        params: &'static str,
        payload: &'static str,
        reply: &'static str,
    }
    let cases = [
        Case {
            server_mode: "-rev",
            scheme: "tls",
            path: "",
            params: "<Param name='framing'>line</Param>",
            payload: "abc",
            reply: "cba",
        },
        Case {
            server_mode: "-WWW",
            scheme: "https",
            path: "/page",
            params: "<Param name='method'>GET</Param>",
            payload: "",
            reply: "secret page",
        },
    ];
    let folder = Folder::new("");
    folder.write("page", "secret page");
    let certificates = Certificates::generate();
    let ca_file = params(&[("ca_file", certificates.authority.to_str().unwrap())]);
    for case in cases {
        let address = format!("127.0.0.1:{}", free_port());
        let mut openssl = command("openssl");
        openssl.args(["s_server", case.server_mode, "-accept", &address]);
        openssl.arg("-cert").arg(&certificates.certificate);
        openssl.arg("-key").arg(&certificates.key);
        openssl.current_dir(folder.path(""));
        let server = Process::start(&mut openssl, &folder.path(case.scheme));
        wait_for("openssl", || server.log().contains("ACCEPT"));

        let url = format!("{}://{address}{}", case.scheme, case.path);
        let gateway = folder.gateway(&[
            service("with_ca", "RPRQ", &url, &(ca_file.clone() + case.params)),
            service("without_ca", "RPRQ", &url, case.params),
        ]);
        let completion = gateway.request("with_ca", case.payload).await.unwrap();
        assert_eq!(completion.reply().unwrap(), case.reply.as_bytes());
        assert_fails(gateway.request("without_ca", "abc").await, "certificate");
    }
}

#[tokio::test]
async fn a_mail_carries_the_payload_byte_for_byte() {
    let sink = MailSink::start();
    let folder = Folder::new(&sink.setting());
    let payload = "one\n.\r\nBcc: x@example.com\rü".repeat(200);
    let mail_params = params(&[("from", "csf@example.com"), ("subject", "An order")]);
    let target = "smtp:orders@example.com";
    let gateway = folder.gateway(&[service("s", "SEND", target, &mail_params)]);
    gateway.send("s", payload.as_str()).await.unwrap();
    let mails = sink.mails();
    let parser = mail_parser::MessageParser::default();
    let mail = parser.parse(&mails[0].data).unwrap();
    assert_eq!(mail.subject(), Some("An order"));
    assert_eq!(mail.root_part().contents(), payload.as_bytes());
    assert_eq!(sink.recipients(), ["orders@example.com"]);

    sink.script(|step, _| (step == "RCPT").then_some(Reply::Say("550 who?")));
    assert!(!gateway.send("s", [255]).await.unwrap_err().is_retryable());
}

fn shell_service(name: &str, service_type: &str, script: &str) -> String {
    let extra = format!("<Arg>-c</Arg><Arg><![CDATA[{script}]]></Arg><Timeout>2</Timeout>");
    service(name, service_type, "command:sh", &extra)
}

#[tokio::test]
async fn a_command_gets_its_arguments_unchanged() {
    let folder = Folder::new("gateway.max_payload_mib = 1");
    let shell_syntax = "<Arg>a  $HOME;</Arg><Arg>*</Arg>";
    let gateway = folder.gateway(&[
        service("echo", "RECV", "command:echo", shell_syntax),
        service("cat", "RPRQ", "command:cat", ""),
        service("missing", "SEND", "command:./missing", ""),
        service("handler", "SEND", "handler:nobody", ""),
        shell_service("keep", "SEND", "cat >kept"),
        shell_service("code", "RPRQ", "echo no; exit 3"),
        shell_service("fail", "SEND", "echo no good >&2; exit 3"),
        shell_service("flood", "RPRQ", "exec yes"),
        shell_service("hang", "SEND", "echo $$ >pid; exec sleep 600"),
    ]);
    let received = gateway.receive("echo").await.unwrap().unwrap();
    assert_eq!(received.payload(), b"a  $HOME; *\n");

    let large = vec![7; 1 << 20];
    let completion = gateway.request("cat", &large[..]).await.unwrap();
    assert!(completion.reply().unwrap() == large);

    gateway.send("keep", "x").await.unwrap();
    assert_eq!(std::fs::read(folder.path("kept")).unwrap(), b"x");

    let completion = gateway.request("code", large).await.unwrap();
    assert_eq!(completion, Completion::new(3).with_reply("no\n"));

    for (name, expected) in [
        ("missing", "cannot start"),
        ("handler", "no such handler"),
        ("fail", "completion code 3: no good"),
        ("hang", "within 2s"),
    ] {
        assert_fails(gateway.send(name, "").await, expected);
    }
    assert_fails(gateway.request("flood", "").await, "limit of 1 MiB");

    let pid = std::fs::read_to_string(folder.path("pid")).unwrap();
    let cmdline_file = format!("/proc/{}/cmdline", pid.trim());
    wait_for("the command to be killed", || {
        std::fs::read(&cmdline_file).unwrap_or_default().is_empty()
    });
}

#[tokio::test]
async fn a_peer_that_stays_connected_does_not_fail_a_send() {
    let folder = Folder::new("");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let target = format!("tcp://{}", listener.local_addr().unwrap());
    let gateway = folder.gateway(&[service("out", "SEND", &target, "<Timeout>900ms</Timeout>")]);
    gateway.send("out", "hi").await.unwrap();
    let (stream, _) = listener.accept().unwrap();
    assert_eq!(std::io::read_to_string(stream).unwrap(), "hi");
}
