use crate::{Folder, fails, service, util};
use csf_core::Cause;
use csf_gateway::{Completion, Gateway, Hook, Plugin, Request, Step};
use csf_queue::{Broker, Limits};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// Appends its `tag`, or what its `file` held, and the method's name.
struct Tag(String);

impl Plugin for Tag {
    fn run(&self, step: &Step<'_>, payload: Vec<u8>) -> Result<Vec<u8>, Cause> {
        match step.method {
            "fail" => Err("on purpose".into()),
            "panic" => panic!("on purpose"),
            method => Ok([&payload, self.0.as_bytes(), method.as_bytes()].concat()),
        }
    }

    fn has_method(&self, _: &str) -> bool {
        true
    }
}

/// With the plugin `tag` and the handler `echo`, and the number of times that a plugin has been set
/// up.
fn gateway(folder: &Folder) -> (Gateway, Arc<AtomicUsize>) {
    let setups = Arc::<AtomicUsize>::default();
    let counted = setups.clone();
    let builder = Gateway::builder(&folder.settings).plugin("Tag", move |setup| {
        counted.fetch_add(1, SeqCst);
        let from_file = setup
            .param("file")
            .map(|file| setup.read(file))
            .transpose()?
            .map(String::from_utf8)
            .transpose()?;
        Ok(Tag(from_file.unwrap_or_else(|| {
            setup.param("tag").unwrap_or_default().into()
        })))
    });
    (
        builder
            .handler("echo", async |request: Request| {
                Ok(Completion::new(0).with_reply(request.payload))
            })
            .build(),
        setups,
    )
}

fn tagging(tag: &str, more: &str) -> [String; 1] {
    [service(
        "s",
        "RPRQ",
        "handler:echo",
        &(util("tag", &[("tag", tag)], "PreSend", ".") + more),
    )]
}

async fn ask(gateway: &Gateway) -> String {
    String::from_utf8(
        gateway
            .request("S", "")
            .await
            .unwrap()
            .reply()
            .unwrap()
            .into(),
    )
    .unwrap()
}

async fn raised(folder: &Folder) -> Vec<String> {
    let frames = Broker::new(&folder.settings.queue)
        .queue("MH_Queue")
        .unwrap()
        .browse(0, Limits::up_to(100))
        .await
        .unwrap();
    frames
        .iter()
        .flat_map(|frame| csf_notification::internal::Queues::events_in(frame.message()).unwrap())
        .collect()
}

fn log(folder: &Folder) -> Vec<String> {
    let files = std::fs::read_dir(folder.path("logs")).into_iter().flatten();
    files
        .flat_map(|file| {
            std::fs::read_to_string(file.unwrap().path())
                .unwrap()
                .lines()
                .map(String::from)
                .collect::<Vec<_>>()
        })
        .collect()
}

#[tokio::test]
async fn a_profile_is_read_again_as_it_says() {
    for (setting, seen) in [
        ("", "1.1.1.1.1."),
        (
            "<ReCache_Invocations>99999</ReCache_Invocations>",
            "1.1.1.1.1.",
        ),
        ("<ReCache_Invocations>0</ReCache_Invocations>", "1.2.3.4.5."),
        (
            "<ReCache_Invocations>00002</ReCache_Invocations>",
            "1.1.3.3.5.",
        ),
        ("<ReCache_Seconds>0</ReCache_Seconds>", "1.2.3.4.5."),
        ("<ReCache_Seconds>3600</ReCache_Seconds>", "1.1.1.1.1."),
    ] {
        let (folder, mut replies) = (Folder::new(""), String::new());
        let (gateway, _) = gateway(&folder);
        for version in 1..=5 {
            folder.services(&tagging(&version.to_string(), setting));
            replies += &ask(&gateway).await;
        }
        assert_eq!(replies, seen, "{setting}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plugin_is_set_up_once_and_the_log_has_whole_lines() {
    let folder = Folder::new("");
    folder.services(&tagging(
        "x",
        "<ReCache_Invocations>10</ReCache_Invocations><LogLevel>2</LogLevel><LogFile>logs\\s.log</LogFile>",
    ));
    let (gateway, setups) = gateway(&folder);
    let call = |_| {
        tokio::spawn({
            let gateway = gateway.clone();
            async move { ask(&gateway).await }
        })
    };
    assert_eq!(
        futures_util::future::try_join_all((0..500).map(call))
            .await
            .unwrap(),
        ["x."; 500]
    );
    gateway.close().await;
    let lines = log(&folder);
    assert_eq!((setups.load(SeqCst), lines.len()), (1, 1500));
    for kind in ["Start", "Success", "End"] {
        assert_eq!(
            lines
                .iter()
                .filter(|line| line[24..].starts_with(&format!(" {kind} s request ")))
                .count(),
            500
        );
    }
}

#[tokio::test]
async fn each_level_of_the_log_adds_its_lines() {
    for (level, kinds) in [
        "",
        "End Error Start",
        "End Error Start Success",
        "End Error Start Success Warning",
        "End Error Info Start Success Warning",
    ]
    .into_iter()
    .enumerate()
    {
        let folder = Folder::new("");
        folder.services(&tagging(
            "x",
            &format!(
                "<LogLevel>{level}</LogLevel>{}",
                util("tag", &[], "PostSend", "fail")
            ),
        ));
        let (gateway, _) = gateway(&folder);
        assert_eq!(
            gateway
                .request("s", "hunter2")
                .await
                .unwrap()
                .reply()
                .unwrap(),
            b"hunter2x.",
            "it was sent, whatever came after"
        );
        fails(gateway.send("s", "x").await, "its <Type> is RPRQ");
        gateway.close().await;
        let seen: std::collections::BTreeSet<_> = log(&folder)
            .iter()
            .map(|line| line.split(' ').nth(1).unwrap().to_owned())
            .collect();
        assert!(
            Vec::from_iter(seen).join(" ") == kinds && !log(&folder).concat().contains("hunter2"),
            "{:?}",
            log(&folder)
        );
        assert_eq!(raised(&folder).await.len(), 2);
    }
}

#[tokio::test]
async fn a_broken_edit_leaves_the_last_good_profile_also_across_a_restart() {
    let folder = Folder::new("");
    let good = [service(
        "s",
        "RPRQ",
        "handler:echo",
        &(util("tag", &[("file", "tag")], "PreSend", ".")
            + "<ReCache_Invocations>0</ReCache_Invocations>"),
    )];
    folder.services(&good);
    let (running, _) = gateway(&folder);
    for content in ["old", "good"] {
        folder.write("tag", content);
        assert_eq!(ask(&running).await, format!("{content}."));
    }
    folder.write("tag", [0xff]);
    for broken in [
        &good.concat(),
        "<Services>\n\n<Service></Services>",
        "",
        &format!("\n\n\n{}", good[0].replace("RPRQ", "ASK")),
    ] {
        folder.write("services.xml", broken);
        assert_eq!(
            [
                ask(&running).await,
                ask(&running).await,
                ask(&gateway(&folder).0).await
            ],
            ["good."; 3],
            "{broken}"
        );
        assert_eq!(running.check().await.len(), 1);
    }
    let events = raised(&folder).await;
    assert!(
        events.len() == 8
            && events[2].contains("services.xml, line 3")
            && events[6].contains("line 4: <Type>")
            && events[0].contains("gateway/s"),
        "{events:?}"
    );
    folder.services(&[]);
    fails(running.request("s", "").await, "has no service s");
    folder.write("services.xml", "<");
    fails(running.request("s", "").await, "line 1");
}

#[tokio::test]
async fn plugins_and_their_methods_run_in_the_order_of_the_file_however_it_is_spelt_and_saved() {
    let text = "<?xml version='1.0' encoding='ISO-8859-1'?>\n<!-- ours -->\n<SERVICES><service><NAME> s </NAME><type>rprq</type><target>Handler:Echo</target>
        <PLUGIN><Util2><utilname>tag</utilname><param NAME='TAG'>ä</param>
            <postrcv><Method1>5</Method1></postrcv><PRESEND><Method2>1</Method2><Method1>2</Method1><Method3/></PRESEND></Util2>
        <Util1><UtilName>TAG</UtilName><PreSend><Method><![CDATA[3]]></Method></PreSend><PreRcv><Method>4</Method></PreRcv></Util1></PLUGIN>
        </service></SERVICES>\n";
    let latin: Vec<u8> = text.chars().map(|letter| letter as u8).collect();
    let utf16 = format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for bytes in [
        latin,
        utf16,
        format!("\u{feff}\r\n {}\u{1a}", text.replace('\n', "\r\n")).into(),
        text.replace('\n', "\r").into(),
    ] {
        let folder = Folder::new("");
        folder.write("services.xml", bytes);
        assert_eq!(ask(&gateway(&folder).0).await, "ä1ä234ä5");
    }
}

#[tokio::test]
async fn each_flaw_is_named_with_its_line() {
    let flawed = [
        ("queue:A", "<Plugins/>".into(), "the nearest is <Plugin>"),
        (
            "queue:A",
            util("gzip", &[], "PreSnd", "execute"),
            "the nearest is <PreSend>",
        ),
        (
            "queue:A",
            util("gzip", &[], "PreSend", "squeeze"),
            "no method squeeze",
        ),
        (
            "queue:A",
            util("gzip", &[("levl", "1")], "PreSend", "execute"),
            "the nearest is level",
        ),
        (
            "queue:A",
            util("nope", &[], "PreSend", "execute"),
            "built in are",
        ),
        (
            "queue:A",
            "<Plugin><Util><UtilName>gzip</UtilName><PreSend>execute</PreSend></Util></Plugin>"
                .into(),
            "no text",
        ),
        (
            "queue:A",
            "<Plugin><Util><UtilName>gzip</UtilName></Util></Plugin>".into(),
            "never run",
        ),
        ("queue:A", "<LogLevel>5</LogLevel>".into(), "0 to 4"),
        ("queue:A", "<Type>RECV</Type>".into(), "twice"),
        ("queue:a b", String::new(), "cannot be a destination"),
        ("sap:system", String::new(), "expected queue:NAME"),
        ("tcp://host", String::new(), "HOST:PORT"),
        ("command:tr a b", String::new(), "no shell"),
        (
            "smtp:nobody",
            "<Param name='from'>a@example.com</Param>".into(),
            "not a mail address",
        ),
    ];
    let services: Vec<_> = flawed
        .iter()
        .enumerate()
        .map(|(at, (target, more, _))| service(&format!("s{at}"), "SEND", target, more))
        .collect();
    let folder = Folder::new("");
    let gateway = folder.services(&[&services[..], &[service("fine", "SEND", "A", "")]].concat());
    let findings = gateway.check().await;
    assert_eq!(findings.len(), flawed.len(), "{findings:?}");
    for (line, (finding, (.., words))) in (2..).zip(findings.iter().zip(&flawed)) {
        assert!(
            finding.message().contains(&format!("line {line}: "))
                && finding.message().contains(words),
            "{finding}"
        );
    }
    assert!(gateway.apply("fine", Hook::PreSend, "").await.is_ok());
    for (text, words) in [
        ("<a>".repeat(49_000), "ends before"),
        ("<a>".repeat(1_000_000), "limit"),
        ("\n<!DOCTYPE a []><a/>".into(), "line 2: a DOCTYPE"),
    ] {
        folder.write("services.xml", text);
        assert!(gateway.check().await[0].message().contains(words));
    }
}

#[tokio::test]
async fn after_a_plugin_fails_nothing_is_sent_and_a_reply_is_kept() {
    let folder = Folder::new("");
    folder.services(&[
        service("out", "SEND", "A", &util("tag", &[], "PreSend", "panic")),
        tagging("x", &util("tag", &[], "PostRcv", "fail")).concat(),
    ]);
    let (gateway, _) = gateway(&folder);
    fails(
        gateway.send("out", "x").await,
        "panic of plugin tag has failed at PreSend: it panicked",
    );
    assert_eq!(
        Broker::new(&folder.settings.queue)
            .queue("A")
            .unwrap()
            .backlog()
            .await
            .unwrap()
            .depth,
        0
    );
    let error = fails(gateway.request("s", "reply ").await, "on purpose");
    assert_eq!(
        std::fs::read(
            error
                .split("kept in ")
                .nth(1)
                .unwrap()
                .split(": ")
                .next()
                .unwrap()
        )
        .unwrap(),
        b"reply x."
    );
    assert!(
        raised(&folder).await[0].contains(
            r#""code":3,"severity":4,"class":2,"event_type":"send","source":"gateway/out""#
        )
    );
}
