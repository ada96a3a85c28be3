//! Labels, keys, resolving events and plain messages, from raising to each transport.

use crate::{
    apply, assert_contains, assert_lacks, embedded, field_texts, json_lines, on_servers,
    split_arguments,
};
use csf_testkit::{MailSink, Site, TrapReceiver, WebSink, suite, wait_for};
use serde_json::json;

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    every_transport_carries_the_labels_and_the_resolution,
    a_silence_matches_labels,
}

fn every_transport_carries_the_labels_and_the_resolution(mut site: Site) {
    let sink = MailSink::start();
    let web = WebSink::always_ok();
    let traps = TrapReceiver::start("");
    site.set(&sink.setting());
    site.set(&format!("webhooks.hook.url = '{}'", web.url("/")));
    site.set("http.public_url = 'https://ops.example.com/'");
    let team = format!(
        "[teams.all]\nmail = 'a@example.com'\nsubject = 'Ops'\ndigest = {{ mail = '1h' }}\nwebhook = 'hook'\n\
         file = 'logs/all.jsonl'\ncase = 'Paris'\nsnmp = '{}'\n[routes.all]\nto = 'all'",
        traps.address
    );
    apply(&site, &team);
    let notifier = site.notifier(&[]);
    let raise = |more: &[&str]| {
        let arguments = [
            "raise",
            "--text",
            "Disk\r\n  full",
            "--label",
            "env=prod",
            "--label",
            "host=db1",
            "--key",
            "disk",
        ];
        site.csf_json(&[&arguments, more].concat())["id"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let id = raise(&["--source", "a"]);
    wait_for("the first mail", || sink.mails().len() == 1);
    raise(&["--source", "b", "--resolved"]);
    wait_for("every delivery", || {
        sink.mails().len() == 2
            && web.requests().len() == 2
            && traps.seen().len() == 2
            && site.sql("SELECT count(*) FROM help_entries") == ["2"]
            && site.sql("SELECT count(*) FROM arch_data") == ["2"]
    });
    notifier.stop();

    let mails = sink.mails();
    assert_eq!(
        mails[0].header("Subject"),
        Some("Ops Critical 0013: Disk full")
    );
    assert_eq!(
        mails[1].header("Subject"),
        Some("Ops Resolved: Critical 0013: Disk full")
    );
    assert_contains(mails[0].header("From").unwrap(), "<csf@");
    let body = mails[0].data.replace("=\r\n", "");
    assert_contains(&body, "Source:   a\r\n");
    assert_contains(&body, "Labels:\r\n  host: db1\r\n  env: prod\r\n");
    assert_contains(
        &body,
        &format!("https://ops.example.com/console/events/{id}"),
    );

    let lines = json_lines(&site, "logs/all.jsonl");
    assert_eq!(lines[1]["labels"], json!({"env": "prod", "host": "db1"}));
    assert_eq!(field_texts(&lines, "key"), ["disk", "disk"]);
    assert_eq!(field_texts(&lines, "resolved"), ["null", "true"]);
    assert_eq!(lines[1]["text"], "Resolved: Disk\r\n  full");
    assert!(
        web.requests()
            .iter()
            .any(|request| request.json() == lines[1])
    );
    let logged = site.csf_json(&["events"]);
    for field in ["labels", "key", "resolved", "text"] {
        assert_eq!(logged[1][field], lines[1][field], "{field}");
    }
    let traps = traps.seen().join("\n");
    for text in ["\"host=db1, env=prod\"", "\"problem\"", "\"resolved\""] {
        assert_contains(&traps, text);
    }
    assert_eq!(
        site.sql("SELECT count(*) FROM help_cases WHERE description LIKE '%host=db1%'"),
        ["1"]
    );

    site.csf_json(&["raise", "--jsonl", "logs/all.jsonl"]);
    site.drain();
    assert_eq!(
        json_lines(&site, "logs/all.jsonl")[3],
        lines[1],
        "a log can be raised again"
    );
}

fn a_silence_matches_labels(mut site: Site) {
    let sink = MailSink::start();
    site.set(&sink.setting());
    apply(
        &site,
        "teams.ops.mail = 'a@example.com'\nroutes.all.to = 'ops'",
    );
    let add = "silence add --label host=db* --label env=prod --for 1h --reason disks";
    site.csf_json(&split_arguments(add));
    assert_eq!(
        site.csf_json(&["silence", "list"])[0]["labels"],
        json!({"env": "prod", "host": "db*"})
    );
    site.raise_all([
        json!({"text": "silenced", "labels": {"host": "db1", "env": "prod", "more": 1}}),
        json!({"text": "told", "labels": {"host": "db1"}}),
        json!({"text": "told", "labels": {"host": "web1", "env": "prod"}}),
        json!({"text": "told"}),
    ]);
    site.drain();
    assert_eq!(sink.mails().len(), 3);
    for mail in sink.mails() {
        assert_lacks(&mail.data, "silenced");
    }

    // The next silence gets the same number, and must not get these labels with it.
    site.sql("DELETE FROM notif_silences");
    site.csf_json(&split_arguments(
        "silence add --code 13 --for 1h --reason all",
    ));
    assert_eq!(site.csf_json(&["silence", "list"])[0].get("labels"), None);
}

#[test]
fn the_severities_of_other_tools_are_understood_unless_the_site_has_that_name() {
    let site = embedded();
    site.sql("INSERT INTO mh_severity_code_table VALUES (9, 'Alert')");
    for (names, severity) in [
        ("emerg crit FATAL severe error err", "Critical"),
        ("warn", "Warning"),
        ("notice info informational", "Information"),
        ("debug", "Trace"),
        ("alert", "Alert"),
    ] {
        for name in names.split(' ') {
            assert_eq!(
                site.csf_json(&["explain", "--text", "x", "--severity", name])["severity"],
                severity
            );
        }
    }
    site.csf(&["raise", "--text", "x", "--class", "error"])
        .fails_with(&["class"]);
}
