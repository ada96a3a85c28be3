//! Digests, silences and fallback lanes.

use crate::{each, embedded, on_servers};
use csf_core::Timestamp;
use csf_testkit::{Mail, MailSink, Reply, Site, WebSink, event, free_port, suite, wait_for};
use serde_json::{Value, json};
use std::collections::BTreeMap;

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    a_storm_becomes_two_mails_for_each_window, counts_add_up_across_kills_and_notifiers, a_held_event_is_explained_and_traced,
    a_silence_spares_people_and_not_the_record, a_lane_that_gives_up_falls_back_once,
}

fn digesting(site: &mut Site, seconds: u32) -> MailSink {
    let sink = MailSink::start();
    site.set(&sink.setting());
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    site.sql(&format!(
        "INSERT INTO notif_policy (char_trans_code, char_distr_code, digest_seconds) VALUES ('em', 'D100 ', {seconds});"
    ));
    sink
}

fn at(second: usize, source: &str, number: usize) -> Value {
    json!({"code": 1, "severity": 4, "class": 3, "source": source, "params": [number], "time": format!("2020-01-01T00:{:02}:{:02}Z", second / 60, second % 60)})
}

/// Sorted, and each mail once however often it came.
fn counts(sink: &MailSink) -> Vec<u64> {
    let entry = |mail: &Mail| {
        (
            mail.header("X-CSF-Event-Id").unwrap().to_owned(),
            mail.header("X-CSF-Count").unwrap().parse().unwrap(),
        )
    };
    let mut counts: Vec<_> = sink
        .mails()
        .iter()
        .map(entry)
        .collect::<BTreeMap<_, u64>>()
        .into_values()
        .collect();
    counts.sort_unstable();
    counts
}

fn a_storm_becomes_two_mails_for_each_window(mut site: Site) {
    let sink = digesting(&mut site, 600);
    let storm = (0..5000).map(|number| at(number / 100, "loop", number));
    site.raise_all(storm.chain([
        at(5, "other", 0),
        at(600, "loop", 1),
        at(601, "loop", 2),
        at(602, "loop", 3),
    ]));
    assert!(site.drain().contains("5001 digested"));
    assert_eq!(
        (
            counts(&sink),
            sink.mails().len(),
            site.lines("logs/mh.log").len()
        ),
        (vec![1, 1, 1, 2, 4999], 5, 5004)
    );
    let digest = sink
        .mails()
        .into_iter()
        .find(|mail| mail.header("X-CSF-Count") == Some("4999"))
        .unwrap();
    let body = mail_parser::MessageParser::default()
        .parse(&digest.data)
        .unwrap()
        .body_text(0)
        .unwrap()
        .into_owned();
    let expected = "4999 more, such as: Starting 1 | Starting 2 | Starting 3 | Starting 4 | Starting 5 \
        (from 2020-01-01T00:00:00.000Z to 2020-01-01T00:00:49.000Z)";
    assert!(body.starts_with(expected), "{body}");
}

fn counts_add_up_across_kills_and_notifiers(mut site: Site) {
    let sink = digesting(&mut site, 2);
    for round in 0..6 {
        let notifiers = [(); 3].map(|()| site.notifier(&[]));
        let before = site.lines("logs/mh.log").len();
        site.raise_all((0..3000).map(|number| event(1 + number % 3, round)));
        let has_progress = || site.lines("logs/mh.log").len() > before + 500 * round.min(5);
        let state = || {
            (
                site.csf(&["queue", "list"]).out,
                notifiers.each_ref().map(|notifier| notifier.log()),
            )
        };
        assert!(
            csf_testkit::wait_up_to(std::time::Duration::from_secs(90), has_progress),
            "round {round}: {:?}",
            state()
        );
        drop(notifiers);
    }
    let _others = [site.notifier(&[]), site.notifier(&[])];
    site.drain();
    let counts = counts(&sink);
    assert!(
        counts.iter().sum::<u64>() == 18_000 && counts.len() < 200,
        "{counts:?}"
    );
}

fn a_held_event_is_explained_and_traced(mut site: Site) {
    let sink = digesting(&mut site, 3600);
    let digest = || {
        site.ask(&["explain", "1", "--severity", "4", "--class", "3"])["routes"][2]["digest"]
            .to_string()
    };
    assert!(digest().contains("goes out at once"), "{}", digest());
    let _notifier = site.notifier(&[]);
    site.raise(1, "first");
    let id = site.raise(1, "second");
    let trace = || site.csf(&["trace", &id]).out;
    wait_for("the trace", || {
        trace().contains("digested") && sink.mails().len() == 1
    });
    assert!(
        trace().contains("it is waiting in digest ") && digest().contains("held for the digest"),
        "{}",
        trace()
    );
}

fn a_silence_spares_people_and_not_the_record(mut site: Site) {
    let sink = MailSink::start();
    site.set(&sink.setting());
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    let add = |options: &str| {
        site.csf(
            &[
                &["--json", "silence", "add", "--reason", "new disks"],
                &options.split(' ').collect::<Vec<_>>()[..],
            ]
            .concat(),
        )
    };
    let raise = |source: &str| {
        let id = site.ask(&[
            "raise",
            "1",
            source,
            "--severity",
            "4",
            "--class",
            "3",
            "--source",
            source,
        ])["id"]
            .clone();
        site.drain();
        id.as_str().unwrap().to_owned()
    };
    for narrow in [
        "--code 2 --for 1h",
        "--severity trace --end 1h",
        "--class 1 --for 1h",
        "--code 1 --start 1h --for 1h",
    ] {
        add(narrow).exits(0);
    }
    let added = add("--code 0001 --severity CRITICAL --class 3 --source orders/* --for 1h")
        .exits(0)
        .json();
    assert_eq!(
        (&added["id"], &added["class"]),
        (&json!(5), &json!("COMMONSERVICES"))
    );
    let silenced = raise("orders/import");
    raise("billing");
    assert_eq!(
        (
            sink.mails().len(),
            site.lines("logs/mh.log").len(),
            site.sql("SELECT count(*) FROM arch_data;")
        ),
        (1, 2, vec!["2".into()])
    );
    let explained = site
        .csf(&[
            "explain",
            "1",
            "--severity",
            "4",
            "--class",
            "3",
            "--source",
            "orders/x",
        ])
        .out;
    for said in [site.csf(&["trace", &silenced]).out, explained] {
        assert!(
            said.matches("silence 5 until").count() == 1 && said.contains("new disks"),
            "{said}"
        );
    }
    site.ask(&["silence", "end", "5"]);
    raise("orders/import");
    assert_eq!(
        (
            sink.mails().len(),
            each(site.ask(&["silence", "list"]).as_array().unwrap(), "id").concat()
        ),
        (2, "1234".into())
    );
    add("--severity fatal --for 1h").fails_with(&["no severity \"fatal\""]);
    add("--code 1 --end 2020-01-01").fails_with(&["in the future"]);
    add("--for 1h").exits(2);
    site.csf(&["silence", "end", "9"])
        .fails_with(&["no silence 9"]);
}

fn a_lane_that_gives_up_falls_back_once(mut site: Site) {
    let chat = WebSink::agreeing();
    site.set("notification.retry.first = '1s'\nnotification.retry.longest = '1h'");
    site.set(&format!(
        "smtp.url = 'smtp://127.0.0.1:{}'\nwebhooks.chat.url = '{}'",
        free_port(),
        chat.url("/")
    ));
    site.route(None, "EM", site.mail_group("TEAM", &["a", "b", "c"]));
    site.sql("INSERT INTO notif_distr_matrix VALUES ('HTTP', 'CS', 'chat'); INSERT INTO notif_policy VALUES ('EM', 'D100', NULL, 1, 'HTTP', 'CS');");
    assert!(!site.csf(&["check"]).exits(0).out.contains("no route leads"));
    let id = site.raise(1, "x");
    site.drain();
    assert_eq!(
        each(
            &chat
                .requests()
                .iter()
                .map(|request| request.json())
                .collect::<Vec<_>>(),
            "id"
        ),
        [id.as_str()]
    );
    assert!(
        each(&site.dead_letters(), "error")
            .iter()
            .filter(|error| error.starts_with("gave up after 1s"))
            .count()
            == 3
    );
    assert!(site.csf(&["trace", &id]).out.contains("to HTTP/CS"));
}

#[test]
fn lanes_that_fall_back_to_each_other_come_to_an_end() {
    let (sink, mut site) = (MailSink::start(), embedded());
    sink.script(|step, _| (step == "RCPT").then_some(Reply::Say("550 no")));
    site.set(&sink.setting());
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    site.sql(
        "INSERT INTO notif_distr_matrix VALUES ('PG', 'CS', 'TEAM');
        INSERT INTO notif_policy VALUES ('EM', 'D100', NULL, NULL, 'PG', 'CS'), ('PG', 'CS', NULL, NULL, 'EM', 'D100');",
    );
    site.raise(1, "x");
    site.drain();
    assert_eq!(each(&site.dead_letters(), "transport"), ["EM", "PG"]);
}

#[test]
fn a_silence_stops_a_storm_that_is_queued_already() {
    let (sink, mut site) = (MailSink::start(), embedded());
    sink.script(|_, _| Some(Reply::Say("421 later")));
    site.set(&sink.setting());
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    site.raise_all((0..2000).map(|number| event(1, number)));
    let notifier = site.notifier(&[]);
    wait_for("an attempt", || sink.connections() > 0);
    notifier.stop();
    let (start, end) = (
        Timestamp::now().to_string().replace(['T', 'Z'], " "),
        "2999-01-01 00:00:00+00",
    );
    site.sql(&format!(
        "INSERT INTO notif_silences (code, starts_at, ends_at, reason) VALUES (1, '{start}', '{end}', 'by hand');"
    ));
    assert!(site.drain().contains("2000 silenced"));
}

#[test]
fn bad_policies_are_named() {
    let site = embedded();
    site.sql(
        "INSERT INTO notif_policy VALUES ('FF', 'CS', 60, NULL, 'EM', 'NOBODY'), ('DB', 'ARCH', 'soon', NULL, NULL, NULL),
            ('EM', 'A', 1, NULL, 'EM', 'a'), ('EM', 'B', 1, NULL, 'PG', NULL), ('EM', 'C', 1, NULL, NULL, NULL);
        INSERT INTO notif_silences (starts_at, ends_at, reason) VALUES ('today', 'tomorrow', '');",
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
