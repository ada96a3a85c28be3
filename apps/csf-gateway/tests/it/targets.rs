use crate::{Folder, fails, params, service};
use csf_core::Fault;
use csf_gateway::Completion;
use csf_testkit::programs::command;
use csf_testkit::{Certificates, MailSink, Process, Reply, WebSink, free_port, wait_for};
use std::io::{Read, Write};
use std::net::TcpListener;

#[tokio::test]
async fn http_sends_fetches_and_asks() {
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
    let own = params(&[
        ("method", "put"),
        ("content_type", "text/xml"),
        ("header.SOAPAction", "x"),
        ("header_file.Authorization", "../token"),
    ]);
    let mut services = vec![
        service("out", "SEND", &web.url("/a?b=c"), &own),
        service("in", "RECV", &web.url("/"), ""),
        service("empty", "RECV", &web.url("/empty"), ""),
    ];
    services.extend(["ask", "huge", "silent", "busy", "hunter2"].map(|name| {
        service(
            &name[..3],
            "RPRQ",
            &web.url(&format!("/{name}")),
            &format!("{own}<Timeout>2</Timeout>"),
        )
    }));
    let gateway = folder.services(&services);
    gateway.send("out", [0, 255]).await.unwrap();
    let sent = &web.requests()[0];
    assert!(sent.head.starts_with("PUT /a?b=c ") && sent.body == [0, 255]);
    assert_eq!(
        ["content-type", "soapaction", "authorization"].map(|name| sent.header(name).unwrap()),
        ["text/xml", "x", "Bearer hunter3"]
    );
    assert_eq!(
        gateway.receive("in").await.unwrap().unwrap().payload(),
        b"re: "
    );
    assert!(
        web.requests()[1].head.starts_with("GET")
            && gateway.receive("empty").await.unwrap().is_none()
    );
    assert_eq!(
        gateway.request("ask", "x").await.unwrap().reply().unwrap(),
        b"re: x"
    );
    fails(gateway.request("hug", "").await, "limit of 1 MiB");
    fails(gateway.request("sil", "").await, "within 2s");
    assert!(gateway.request("bus", "").await.unwrap_err().is_retryable());
    assert!(!fails(gateway.request("hun", "").await, "403").contains("hunter"));
}

/// Answers one connection: it reads until the other side has no more, or `length` bytes.
fn peer(length: u64, answer: &'static [u8]) -> (String, std::thread::JoinHandle<Vec<u8>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("tcp://{}", listener.local_addr().unwrap());
    let serve = move || {
        let ((mut stream, _), mut got) = (listener.accept().unwrap(), Vec::new());
        (&stream)
            .take(length)
            .read_to_end(&mut got)
            .and_then(|_| stream.write_all(answer))
            .unwrap();
        got
    };
    (url, std::thread::spawn(serve))
}

#[tokio::test]
async fn tcp_speaks_each_framing() {
    let folder = Folder::new("gateway.max_payload_mib = 1");
    let open = |kind, url: &str, framing| {
        folder.services(&[service("s", kind, url, &params(&[("framing", framing)]))])
    };
    for (framing, frame) in [
        ("close", &b"abc"[..]),
        ("length16", b"\0\x03abc"),
        ("length32", b"\0\0\0\x03abc"),
        ("line", b"abc\n"),
        ("MLLP", b"\x0babc\x1c\r"),
    ] {
        let (url, got) = peer(u64::MAX, b"");
        open("SEND", &url, framing).send("s", "abc").await.unwrap();
        assert_eq!(got.join().unwrap(), frame);
        let (url, got) = peer(
            if framing == "close" {
                u64::MAX
            } else {
                frame.len() as u64
            },
            frame,
        );
        assert_eq!(
            open("RPRQ", &url, framing)
                .request("s", "abc")
                .await
                .unwrap()
                .reply()
                .unwrap(),
            b"abc"
        );
        assert_eq!(got.join().unwrap(), frame);
        assert_eq!(
            open("RECV", &peer(0, frame).0, framing)
                .receive("s")
                .await
                .unwrap()
                .unwrap()
                .payload(),
            b"abc"
        );
    }
    for (framing, answer, words) in [
        ("length32", &b"\xff\0\0\0"[..], "limit"),
        ("length32", b"\0\0\0\x09a", "within a frame"),
        ("line", b"a", "within a frame"),
        ("mllp", b"a\x1c\r", "start like"),
    ] {
        fails(
            open("RECV", &peer(0, answer).0, framing).receive("s").await,
            words,
        );
    }
    fails(
        open("RPRQ", &peer(2, b"").0, "line")
            .request("s", "a")
            .await,
        "no reply",
    );
    let nobody = format!("tcp://127.0.0.1:{}", free_port());
    fails(
        open("SEND", &nobody, "line").send("s", "one\ntwo").await,
        "would end its frame",
    );
    fails(
        open("SEND", &nobody, "length16")
            .send("s", vec![0; 65_536])
            .await,
        "too long",
    );
    fails(
        open("SEND", &nobody, "close").send("s", "").await,
        "refused",
    );
}

#[tokio::test]
async fn tls_and_https_verify_openssl() {
    let (folder, certificates) = (Folder::new(""), Certificates::generate());
    folder.write("page", "secret page");
    let trusting = params(&[("ca_file", certificates.authority.to_str().unwrap())]);
    for (mode, scheme, rest, more, reply) in [
        (
            "-rev",
            "tls",
            "",
            "<Param name='framing'>line</Param>",
            "cba",
        ),
        (
            "-WWW",
            "https",
            "/page",
            "<Param name='method'>GET</Param>",
            "secret page",
        ),
    ] {
        let (port, mut openssl) = (free_port(), command("openssl"));
        openssl
            .args([
                "s_server",
                mode,
                "-accept",
                &format!("127.0.0.1:{port}"),
                "-cert",
            ])
            .arg(&certificates.certificate)
            .arg("-key")
            .arg(&certificates.key);
        let server = Process::start(openssl.current_dir(folder.path("")), &folder.path(scheme));
        wait_for("openssl", || server.log().contains("ACCEPT"));
        let url = format!("{scheme}://127.0.0.1:{port}{rest}");
        let gateway = folder.services(&[
            service("trusting", "RPRQ", &url, &(trusting.clone() + more)),
            service("wary", "RPRQ", &url, more),
        ]);
        assert_eq!(
            gateway
                .request("trusting", if scheme == "tls" { "abc" } else { "" })
                .await
                .unwrap()
                .reply()
                .unwrap(),
            reply.as_bytes()
        );
        fails(gateway.request("wary", "abc").await, "certificate");
    }
}

#[tokio::test]
async fn a_mail_carries_the_payload_byte_for_byte() {
    let sink = MailSink::start();
    let (folder, payload) = (
        Folder::new(&sink.setting()),
        "one\n.\r\nBcc: x@example.com\rü".repeat(200),
    );
    let gateway = folder.services(&[service(
        "s",
        "SEND",
        "smtp:orders@example.com",
        &params(&[("from", "csf@example.com"), ("subject", "An order")]),
    )]);
    gateway.send("s", payload.as_str()).await.unwrap();
    let mails = sink.mails();
    let mail = mail_parser::MessageParser::default()
        .parse(&mails[0].data)
        .unwrap();
    assert_eq!(
        (
            mail.subject(),
            mail.root_part().contents(),
            sink.recipients()
        ),
        (
            Some("An order"),
            payload.as_bytes(),
            vec!["orders@example.com".into()]
        )
    );
    sink.script(|step, _| (step == "RCPT").then_some(Reply::Say("550 who?")));
    assert!(!gateway.send("s", [255]).await.unwrap_err().is_retryable());
}

#[tokio::test]
async fn a_command_gets_its_arguments_as_they_are() {
    let folder = Folder::new("gateway.max_payload_mib = 1");
    let shell = |name, kind, script: &str| {
        service(
            name,
            kind,
            "command:sh",
            &format!("<Arg>-c</Arg><Arg><![CDATA[{script}]]></Arg><Timeout>2</Timeout>"),
        )
    };
    let gateway = folder.services(&[
        service(
            "echo",
            "RECV",
            "command:echo",
            "<Arg>a  $HOME;</Arg><Arg>*</Arg>",
        ),
        service("cat", "RPRQ", "command:cat", ""),
        service("missing", "SEND", "command:./missing", ""),
        service("handler", "SEND", "handler:nobody", ""),
        shell("keep", "SEND", "cat >kept"),
        shell("code", "RPRQ", "echo no; exit 3"),
        shell("fail", "SEND", "echo no good >&2; exit 3"),
        shell("flood", "RPRQ", "exec yes"),
        shell("hang", "SEND", "echo $$ >pid; exec sleep 600"),
    ]);
    let large = vec![7; 1 << 20];
    assert_eq!(
        gateway.receive("echo").await.unwrap().unwrap().payload(),
        b"a  $HOME; *\n"
    );
    assert!(
        gateway
            .request("cat", &large[..])
            .await
            .unwrap()
            .reply()
            .unwrap()
            == large
    );
    assert_eq!(
        gateway
            .send("keep", "x")
            .await
            .map(|()| std::fs::read(folder.path("kept")).unwrap())
            .unwrap(),
        b"x"
    );
    assert_eq!(
        gateway.request("code", large).await.unwrap(),
        Completion::new(3).with_reply("no\n")
    );
    for (name, words) in [
        ("missing", "cannot start"),
        ("handler", "no such handler"),
        ("fail", "completion code 3: no good"),
        ("hang", "within 2s"),
    ] {
        fails(gateway.send(name, "").await, words);
    }
    fails(gateway.request("flood", "").await, "limit of 1 MiB");
    let status = format!(
        "/proc/{}/cmdline",
        std::fs::read_to_string(folder.path("pid")).unwrap().trim()
    );
    wait_for("the command to be killed", || {
        std::fs::read(&status).unwrap_or_default().is_empty()
    });
}

#[tokio::test]
async fn a_peer_that_stays_connected_does_not_fail_a_send() {
    let (folder, peer) = (
        Folder::new(""),
        std::net::TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let target = format!("tcp://{}", peer.local_addr().unwrap());
    folder
        .services(&[service("out", "SEND", &target, "<Timeout>900ms</Timeout>")])
        .send("out", "hi")
        .await
        .unwrap();
    assert_eq!(
        std::io::read_to_string(peer.accept().unwrap().0).unwrap(),
        "hi"
    );
}
