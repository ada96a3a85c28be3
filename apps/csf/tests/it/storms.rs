//! Digests, silences and fallback lanes.

use crate::{assert_contains, assert_lacks, embedded, field_texts, on_servers, split_arguments};
use csf_core::Timestamp;
use csf_testkit::{MailSink, Reply, Site, WebSink, event, free_port, suite, wait_for};
use serde_json::{Value, json};
use std::collections::BTreeMap;

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    a_storm_becomes_two_mails_however_scattered_its_times,
    counts_add_up_across_kills_and_notifiers,
    a_held_event_is_explained_and_traced,
    a_silence_stops_mail_but_not_files_and_tables,
    a_lane_that_gives_up_falls_back_once,
}

/// Routes every event to a mail lane whose digest window lasts `seconds`.
fn route_to_digest(site: &mut Site, seconds: u32) -> MailSink {
    let sink = MailSink::start();
    site.set(&sink.setting());
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    site.sql(&format!(
        "INSERT INTO notif_policy (char_trans_code, char_distr_code, digest_seconds) VALUES \
         ('em', 'D100 ', {seconds});"
    ));
    sink
}

/// Returns an event whose time is `second` seconds after the start of 2020.
fn event_at(second: usize, source: &str, number: usize) -> Value {
    let time = format!("2020-01-01T00:{:02}:{:02}Z", second / 60, second % 60);
    json!({
        "code": 1,
        "severity": 4,
        "class": 3,
        "source": source,
        "params": [number],
        "time": time,
    })
}

/// Returns how many events each mail stands for, sorted. A mail that arrived twice counts once.
fn event_counts(sink: &MailSink) -> Vec<u64> {
    let mut count_by_id = BTreeMap::new();
    for mail in sink.mails() {
        let id = mail.header("X-CSF-Event-Id").unwrap().to_owned();
        let count: u64 = mail.header("X-CSF-Count").unwrap().parse().unwrap();
        count_by_id.insert(id, count);
    }
    let mut counts: Vec<_> = count_by_id.into_values().collect();
    counts.sort_unstable();
    counts
}

fn a_storm_becomes_two_mails_however_scattered_its_times(mut site: Site) {
    let sink = route_to_digest(&mut site, 600);
    let storm = (0..5000).map(|number| event_at(number / 100, "loop", number));
    site.raise_all(storm.chain([
        event_at(5, "other", 0),
        event_at(600, "loop", 1),
        event_at(601, "loop", 2),
        event_at(602, "loop", 3),
    ]));
    assert_contains(&site.drain(), "5002 digested");
    assert_eq!(event_counts(&sink), vec![1, 1, 5002]);
    assert_eq!(sink.mails().len(), 3);
    assert_eq!(site.lines("logs/mh.log").len(), 5004);
    let digest = sink
        .mails()
        .into_iter()
        .find(|mail| mail.header("X-CSF-Count") == Some("5002"))
        .unwrap();
    let body = mail_parser::MessageParser::default()
        .parse(&digest.data)
        .unwrap()
        .body_text(0)
        .unwrap()
        .into_owned();
    let expected = "5002 more, such as: \
        Starting 1 | Starting 2 | Starting 3 | Starting 4 | Starting 5 \
        (from 2020-01-01T00:00:00.000Z to 2020-01-01T00:10:02.000Z)";
    assert!(body.starts_with(expected), "{body}");
}

fn counts_add_up_across_kills_and_notifiers(mut site: Site) {
    let sink = route_to_digest(&mut site, 2);
    for kills in 0..6 {
        let notifiers = [(); 3].map(|()| site.notifier(&[]));
        let before = site.lines("logs/mh.log").len();
        site.raise_all((0..3000).map(|number| event(1 + number % 3, kills)));
        // Each set of notifiers is killed at a later point of its work.
        let has_progress = || site.lines("logs/mh.log").len() > before + 500 * kills;
        assert!(
            csf_testkit::wait_up_to(std::time::Duration::from_secs(90), has_progress),
            "no progress after {kills} kills:\n{}\n{:?}",
            site.csf(&["queue", "list"]).out,
            notifiers.each_ref().map(|notifier| notifier.log())
        );
        drop(notifiers);
    }
    let _others = [site.notifier(&[]), site.notifier(&[])];
    site.drain();
    let counts = event_counts(&sink);
    assert_eq!(counts.iter().sum::<u64>(), 18_000, "{counts:?}");
    assert!(counts.len() < 200, "{counts:?}");
}

fn a_held_event_is_explained_and_traced(mut site: Site) {
    let sink = route_to_digest(&mut site, 3600);
    let digest = || {
        site.csf_json(&["explain", "1", "--severity", "4", "--class", "3"])["routes"][2]["digest"]
            .to_string()
    };
    assert_contains(&digest(), "goes out at once");
    let _notifier = site.notifier(&[]);
    site.raise(1, "first");
    let id = site.raise(1, "second");
    let trace = || site.csf(&["trace", &id]).out;
    wait_for("the trace", || {
        trace().contains("digested") && sink.mails().len() == 1
    });
    assert_contains(&trace(), "it is waiting in digest ");
    assert_contains(&digest(), "held for the digest");
}

fn a_silence_stops_mail_but_not_files_and_tables(mut site: Site) {
    let sink = MailSink::start();
    site.set(&sink.setting());
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    let add = |options: &str| {
        let mut arguments = vec!["--json", "silence", "add", "--reason", "new disks"];
        arguments.extend(split_arguments(options));
        site.csf(&arguments)
    };
    let raise = |source: &str| {
        let command = format!("raise 1 {source} --severity 4 --class 3 --source {source}");
        let raised = site.csf_json(&split_arguments(&command));
        site.drain();
        raised["id"].as_str().unwrap().to_owned()
    };
    // None of these matches the events below.
    for options in [
        "--code 2 --for 1h",
        "--severity trace --end 1h",
        "--class 1 --for 1h",
        "--code 1 --start 1h --for 1h",
    ] {
        add(options).exits(0);
    }
    let added = add("--code 0001 --severity CRITICAL --class 3 --source orders/* --for 1h")
        .exits(0)
        .json();
    assert_eq!(added["id"], json!(5));
    assert_eq!(added["class"], json!("COMMONSERVICES"));
    let silenced = raise("orders/import");
    raise("billing");
    assert_eq!(sink.mails().len(), 1);
    assert_eq!(site.lines("logs/mh.log").len(), 2);
    assert_eq!(site.sql("SELECT count(*) FROM arch_data;"), ["2"]);
    let explained = site.csf(&split_arguments(
        "explain 1 --severity 4 --class 3 --source orders/x",
    ));
    let traced = site.csf(&["trace", &silenced]);
    for output in [traced.out, explained.out] {
        assert_eq!(output.matches("silence 5 until").count(), 1, "{output}");
        assert_contains(&output, "new disks");
    }
    site.csf_json(&["silence", "end", "5"]);
    raise("orders/import");
    assert_eq!(sink.mails().len(), 2);
    let listed = site.csf_json(&["silence", "list"]);
    assert_eq!(
        field_texts(listed.as_array().unwrap(), "id"),
        ["1", "2", "3", "4"]
    );
    add("--severity grave --for 1h").fails_with(&["no severity \"grave\""]);
    add("--code 1 --end 2020-01-01").fails_with(&["in the future"]);
    add("--for 1h").exits(2);
    site.csf(&["silence", "end", "9"])
        .fails_with(&["no silence 9"]);
}

fn a_lane_that_gives_up_falls_back_once(mut site: Site) {
    let chat = WebSink::always_ok();
    site.set("notification.retry.first = '1s'\nnotification.retry.longest = '1h'");
    site.set(&format!(
        "smtp.url = 'smtp://127.0.0.1:{}'\nwebhooks.chat.url = '{}'",
        free_port(),
        chat.url("/")
    ));
    site.route(None, "EM", site.mail_group("TEAM", &["a", "b", "c"]));
    site.sql(
        "INSERT INTO notif_distr_matrix VALUES ('HTTP', 'CS', 'chat'); \
         INSERT INTO notif_policy VALUES ('EM', 'D100', NULL, 1, 'HTTP', 'CS');",
    );
    assert_lacks(&site.csf(&["check"]).exits(0).out, "no route leads");
    let id = site.raise(1, "x");
    site.drain();
    let posted: Vec<_> = chat
        .requests()
        .iter()
        .map(|request| request.json())
        .collect();
    assert_eq!(field_texts(&posted, "id"), [id.as_str()]);
    let errors = field_texts(&site.dead_letters(), "error");
    let given_up = errors
        .iter()
        .filter(|error| error.starts_with("gave up after 1s"));
    assert_eq!(given_up.count(), 3, "{errors:?}");
    assert_contains(&site.csf(&["trace", &id]).out, "to HTTP/CS");
}

#[test]
fn lanes_that_fall_back_to_each_other_come_to_an_end() {
    let sink = MailSink::start();
    let mut site = embedded();
    sink.script(|step, _| (step == "RCPT").then_some(Reply::Say("550 no")));
    site.set(&sink.setting());
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    site.sql(
        "INSERT INTO notif_distr_matrix VALUES ('PG', 'CS', 'TEAM');
        INSERT INTO notif_policy VALUES ('EM', 'D100', NULL, NULL, 'PG', 'CS'), \
          ('PG', 'CS', NULL, NULL, 'EM', 'D100');",
    );
    site.raise(1, "x");
    site.drain();
    assert_eq!(field_texts(&site.dead_letters(), "transport"), ["EM", "PG"]);
}

#[test]
fn a_silence_stops_a_storm_that_is_queued_already() {
    let sink = MailSink::start();
    let mut site = embedded();
    sink.script(|_, _| Some(Reply::Say("421 later")));
    site.set(&sink.setting());
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    site.raise_all((0..2000).map(|number| event(1, number)));
    let notifier = site.notifier(&[]);
    wait_for("an attempt", || sink.connections() > 0);
    notifier.stop();
    let start = Timestamp::now().to_string().replace(['T', 'Z'], " ");
    let end = "2999-01-01 00:00:00+00";
    site.sql(&format!(
        "INSERT INTO notif_silences (code, starts_at, ends_at, reason) VALUES \
         (1, '{start}', '{end}', 'by hand');"
    ));
    assert_contains(&site.drain(), "2000 silenced");
}

#[test]
fn bad_policies_are_named() {
    let site = embedded();
    site.sql(
        "INSERT INTO notif_policy VALUES ('FF', 'CS', 60, NULL, 'EM', 'NOBODY'), \
         ('DB', 'ARCH', 'soon', NULL, NULL, NULL),
            ('EM', 'A', 1, NULL, 'EM', 'a'), ('EM', 'B', 1, NULL, 'PG', NULL), \
              ('EM', 'C', 1, NULL, NULL, NULL);
        INSERT INTO notif_silences (starts_at, ends_at, reason) VALUES \
          ('today', 'tomorrow', '');",
    );
    let found = site.csf(&["check"]).exits(1).out;
    for words in [
        "does nothing",
        "no row for EM/NOBODY",
        "whole number",
        "its own fallback",
        "needs a transport",
        "(EM, C): no route",
        "a time reads",
    ] {
        assert!(found.contains(words), "{words}: {found}");
    }
}
