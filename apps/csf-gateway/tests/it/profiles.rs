//! How profiles are read, reloaded and checked, and what a call logs and raises.

use crate::{Folder, assert_contains, assert_fails, service, util};
use csf_core::Cause;
use csf_gateway::{Completion, Gateway, Hook, Plugin, Request, Setup, Step};
use csf_notification::internal::Queues;
use csf_queue::{Broker, Limits};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

const RELOAD_FOR_EACH_CALL: &str = "<ReCache_Invocations>0</ReCache_Invocations>";

/// A plugin that appends a tag and the method's name to the payload.
struct Tag {
    text: String,
}

impl Tag {
    /// The tag is the content of the file that the parameter `file` names, or else the parameter
    /// `tag`.
    fn new(setup: &Setup<'_>) -> Result<Self, Cause> {
        let text = match setup.param("file") {
            Some(file) => String::from_utf8(setup.read(file)?)?,
            None => setup.param("tag").unwrap_or_default().into(),
        };
        Ok(Self { text })
    }
}

impl Plugin for Tag {
    fn run(&self, step: &Step<'_>, payload: Vec<u8>) -> Result<Vec<u8>, Cause> {
        match step.method {
            "fail" => Err("on purpose".into()),
            "panic" => panic!("on purpose"),
            method => Ok([&payload, self.text.as_bytes(), method.as_bytes()].concat()),
        }
    }

    fn has_method(&self, _: &str) -> bool {
        true
    }
}

/// Creates a gateway with the plugin `tag` and the handler `echo`.
fn tag_gateway(folder: &Folder) -> Gateway {
    counting_tag_gateway(folder, Arc::default())
}

/// Creates a [`tag_gateway`] that counts in `setups` how often the plugin is set up.
fn counting_tag_gateway(folder: &Folder, setups: Arc<AtomicUsize>) -> Gateway {
    let echo = async |request: Request| Ok(Completion::new(0).with_reply(request.payload));
    Gateway::builder(&folder.settings)
        .plugin("Tag", move |setup| {
            setups.fetch_add(1, SeqCst);
            Tag::new(setup)
        })
        .handler("echo", echo)
        .build()
}

/// Returns the service `s`, which replies with the payload, the tag and a dot.
fn tag_service(tag: &str, extra: &str) -> String {
    let plugin = util("tag", &[("tag", tag)], "PreSend", ".");
    service("s", "RPRQ", "handler:echo", &(plugin + extra))
}

/// Returns the reply of the service `s` to an empty payload.
async fn reply_text(gateway: &Gateway) -> String {
    let completion = gateway.request("S", "").await.unwrap();
    String::from_utf8(completion.reply().unwrap().into()).unwrap()
}

/// Returns the events that have been raised, as JSON.
async fn raised_events(folder: &Folder) -> Vec<String> {
    let broker = Broker::new(&folder.settings.queue);
    let queue = broker.queue("MH_Queue").unwrap();
    let frames = queue.browse(0, Limits::up_to(100)).await.unwrap();
    frames
        .iter()
        .flat_map(|frame| Queues::events_in(frame.message()).unwrap())
        .collect()
}

fn log_lines(folder: &Folder) -> Vec<String> {
    let Ok(files) = std::fs::read_dir(folder.path("logs")) else {
        return Vec::new();
    };
    let mut lines = Vec::new();
    for file in files {
        let text = std::fs::read_to_string(file.unwrap().path()).unwrap();
        lines.extend(text.lines().map(String::from));
    }
    lines
}

#[tokio::test]
async fn a_profile_is_reloaded_as_often_as_it_says() {
    for (setting, expected_replies) in [
        ("", "1.1.1.1.1."),
        (
            "<ReCache_Invocations>99999</ReCache_Invocations>",
            "1.1.1.1.1.",
        ),
        (RELOAD_FOR_EACH_CALL, "1.2.3.4.5."),
        (
            "<ReCache_Invocations>00002</ReCache_Invocations>",
            "1.1.3.3.5.",
        ),
        ("<ReCache_Seconds>0</ReCache_Seconds>", "1.2.3.4.5."),
        ("<ReCache_Seconds>3600</ReCache_Seconds>", "1.1.1.1.1."),
    ] {
        let folder = Folder::new("");
        let gateway = tag_gateway(&folder);
        let mut replies = String::new();
        for version in 1..=5 {
            folder.write_services(&[tag_service(&version.to_string(), setting)]);
            replies += &reply_text(&gateway).await;
        }
        assert_eq!(replies, expected_replies, "{setting}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plugin_is_set_up_once_and_the_log_has_whole_lines() {
    const TIMESTAMP_BYTES: usize = 24;
    let folder = Folder::new("");
    let settings = "<ReCache_Invocations>10</ReCache_Invocations>\
        <LogLevel>2</LogLevel><LogFile>logs\\s.log</LogFile>";
    folder.write_services(&[tag_service("x", settings)]);
    let setups = Arc::new(AtomicUsize::new(0));
    let gateway = counting_tag_gateway(&folder, setups.clone());
    let calls = (0..500).map(|_| {
        let gateway = gateway.clone();
        tokio::spawn(async move { reply_text(&gateway).await })
    });
    let replies = futures_util::future::try_join_all(calls).await.unwrap();
    assert_eq!(replies, ["x."; 500]);
    gateway.close().await;

    assert_eq!(setups.load(SeqCst), 1);
    let lines = log_lines(&folder);
    assert_eq!(lines.len(), 1500);
    for kind in ["Start", "Success", "End"] {
        let prefix = format!(" {kind} s request ");
        let has_kind = |line: &&String| line[TIMESTAMP_BYTES..].starts_with(&prefix);
        assert_eq!(lines.iter().filter(has_kind).count(), 500, "{kind}");
    }
}

#[tokio::test]
async fn each_level_of_the_log_adds_its_lines() {
    for (level, expected_kinds) in [
        (0, ""),
        (1, "End Error Start"),
        (2, "End Error Start Success"),
        (3, "End Error Start Success Warning"),
        (4, "End Error Info Start Success Warning"),
    ] {
        let folder = Folder::new("");
        let failing_plugin = util("tag", &[], "PostSend", "fail");
        let extra = format!("<LogLevel>{level}</LogLevel>{failing_plugin}");
        folder.write_services(&[tag_service("x", &extra)]);
        let gateway = tag_gateway(&folder);
        let completion = gateway.request("s", "hunter2").await.unwrap();
        assert_eq!(
            completion.reply().unwrap(),
            b"hunter2x.",
            "a failure at PostSend must not fail the call"
        );
        assert_fails(gateway.send("s", "x").await, "its <Type> is RPRQ");
        gateway.close().await;

        let lines = log_lines(&folder);
        let kinds: BTreeSet<_> = lines
            .iter()
            .map(|line| line.split(' ').nth(1).unwrap())
            .collect();
        assert_eq!(Vec::from_iter(kinds).join(" "), expected_kinds, "{lines:?}");
        assert!(!lines.concat().contains("hunter2"), "{lines:?}");
        assert_eq!(raised_events(&folder).await.len(), 2);
    }
}

#[tokio::test]
async fn a_broken_edit_leaves_the_last_good_profile_also_across_a_restart() {
    let folder = Folder::new("");
    let extra = util("tag", &[("file", "tag")], "PreSend", ".") + RELOAD_FOR_EACH_CALL;
    let profile = service("s", "RPRQ", "handler:echo", &extra);
    folder.write_services(std::slice::from_ref(&profile));
    let running = tag_gateway(&folder);
    for content in ["old", "good"] {
        folder.write("tag", content);
        assert_eq!(reply_text(&running).await, format!("{content}."));
    }

    // The profile itself is unchanged in the first case, but the file that it names is not UTF-8.
    folder.write("tag", [0xff]);
    let wrong_type = format!("\n\n\n{}", profile.replace("RPRQ", "ASK"));
    for broken in [
        &profile,
        "<Services>\n\n<Service></Services>",
        "",
        &wrong_type,
    ] {
        folder.write("services.xml", broken);
        assert_eq!(reply_text(&running).await, "good.", "{broken}");
        assert_eq!(reply_text(&running).await, "good.", "{broken}");
        let restarted = tag_gateway(&folder);
        assert_eq!(reply_text(&restarted).await, "good.", "{broken}");
        assert_eq!(running.check().await.len(), 1);
    }
    // Each of the two gateways raises each of the four problems once.
    let events = raised_events(&folder).await;
    assert_eq!(events.len(), 8, "{events:?}");
    assert_contains(&events[0], "gateway/s");
    assert_contains(&events[2], "services.xml, line 3");
    assert_contains(&events[6], "line 4: <Type>");

    folder.write_services(&[]);
    assert_fails(running.request("s", "").await, "has no service s");
    folder.write("services.xml", "<");
    assert_fails(running.request("s", "").await, "line 1");
}

#[tokio::test]
async fn methods_run_in_the_order_of_the_file_in_any_spelling_and_encoding() {
    let text = "<?xml version='1.0' encoding='ISO-8859-1'?>\n<!-- ours -->\n\
        <SERVICES><service><NAME> s </NAME><type>rprq</type><target>Handler:Echo</target>
        <PLUGIN><Util2><utilname>tag</utilname><param NAME='TAG'>ä</param>
            <postrcv><Method1>5</Method1></postrcv>\
            <PRESEND><Method2>1</Method2><Method1>2</Method1><Method3/></PRESEND></Util2>
        <Util1><UtilName>TAG</UtilName><PreSend><Method><![CDATA[3]]></Method></PreSend>\
            <PreRcv><Method>4</Method></PreRcv></Util1></PLUGIN>
        </service></SERVICES>\n";
    let latin1: Vec<u8> = text.chars().map(|character| character as u8).collect();
    let utf16 = format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let windows = format!("\u{feff}\r\n {}\u{1a}", text.replace('\n', "\r\n")).into();
    let classic_mac = text.replace('\n', "\r").into();
    for bytes in [latin1, utf16, windows, classic_mac] {
        let folder = Folder::new("");
        folder.write("services.xml", bytes);
        assert_eq!(reply_text(&tag_gateway(&folder)).await, "ä1ä234ä5");
    }
}

#[tokio::test]
async fn each_error_in_a_profile_is_reported_with_its_line() {
    // Each case has a target, further XML for the service, and a part of the expected message.
    let cases = [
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
    let mut services = Vec::new();
    for (index, (target, extra, _)) in cases.iter().enumerate() {
        services.push(service(&format!("s{index}"), "SEND", target, extra));
    }
    services.push(service("fine", "SEND", "A", ""));
    let folder = Folder::new("");
    let gateway = folder.gateway(&services);
    let findings = gateway.check().await;
    assert_eq!(findings.len(), cases.len(), "{findings:?}");
    for (index, (_, _, expected)) in cases.iter().enumerate() {
        let message = findings[index].message();
        assert_contains(message, &format!("line {}: ", index + 2));
        assert_contains(message, expected);
    }
    assert!(gateway.apply("fine", Hook::PreSend, "").await.is_ok());

    for (text, expected) in [
        ("<a>".repeat(49_000), "ends before"),
        ("<a>".repeat(1_000_000), "limit"),
        ("\n<!DOCTYPE a []><a/>".into(), "line 2: a DOCTYPE"),
    ] {
        folder.write("services.xml", text);
        assert_contains(gateway.check().await[0].message(), expected);
    }
}

#[tokio::test]
async fn after_a_plugin_fails_nothing_is_sent_and_a_reply_is_kept() {
    let folder = Folder::new("");
    folder.write_services(&[
        service("out", "SEND", "A", &util("tag", &[], "PreSend", "panic")),
        tag_service("x", &util("tag", &[], "PostRcv", "fail")),
    ]);
    let gateway = tag_gateway(&folder);
    assert_fails(
        gateway.send("out", "x").await,
        "panic of plugin tag has failed at PreSend: it panicked",
    );
    let broker = Broker::new(&folder.settings.queue);
    let backlog = broker.queue("A").unwrap().backlog().await.unwrap();
    assert_eq!(backlog.depth, 0);

    let error = assert_fails(gateway.request("s", "reply ").await, "on purpose");
    let (_, from_path) = error.split_once("kept in ").unwrap();
    let (kept_file, _) = from_path.split_once(": ").unwrap();
    assert_eq!(std::fs::read(kept_file).unwrap(), b"reply x.");

    assert_contains(
        &raised_events(&folder).await[0],
        r#""code":3,"severity":4,"class":2,"event_type":"send","source":"gateway/out""#,
    );
}

#[tokio::test]
async fn names_that_differ_only_in_unicode_form_are_one_name() {
    let folder = Folder::new("");
    let gateway = folder.gateway(&[
        service("Zu\u{308}rich", "SEND", "command:true", ""),
        service("café", "SEND", "command:true", ""),
    ]);
    gateway.send("ZÜRICH", "").await.unwrap();
    gateway.send("cafe\u{301}", "").await.unwrap();
}

#[tokio::test]
async fn old_dated_logs_are_deleted_and_no_other_file() {
    let folder = Folder::new("gateway.log_retention = '7d'");
    let recent = csf_core::Timestamp::from_micros(
        csf_core::Timestamp::now().as_micros() - 7 * 86_400_000_000,
    );
    let recent = format!("logs/s-{:.10}.log", recent.to_string());
    let kept = [
        &recent,
        "logs/t-2020-01-01.log",
        "logs/s-2020-01-01.log.gz",
        "logs/s-notes.log",
    ];
    for name in kept.into_iter().chain(["logs/s-2020-01-01.log"]) {
        folder.write(name, "");
    }
    let gateway = folder.gateway(&[service(
        "s",
        "SEND",
        "command:true",
        "<LogLevel>1</LogLevel>",
    )]);
    gateway.send("s", "").await.unwrap();
    gateway.close().await;
    assert!(!folder.path("logs/s-2020-01-01.log").exists());
    for name in kept {
        assert!(folder.path(name).exists(), "{name}");
    }
}
