//! `csf events`, and the retention of the event log.

use crate::{apply, embedded, field_texts, on_servers, split_arguments};
use csf_core::Timestamp;
use csf_testkit::{Site, suite, wait_for};
use serde_json::json;
use std::time::Duration;

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    each_filter_narrows_the_search,
    following_prints_each_event_once_even_one_that_comes_late,
    only_events_past_the_retention_are_deleted,
}

fn each_filter_narrows_the_search(site: Site) {
    apply(&site, "routes.everything.to = 'arch'");
    let event = |day: u32, code: u32, severity: u32, class: u32, source: &str| {
        json!({
            "code": code, "severity": severity, "class": class, "source": source, "params": [format!("50% of {day}")],
            "event_type": day.to_string(), "time": format!("2026-07-0{day}T00:00:00Z"), "labels": {"day": day},
        })
    };
    // These fill more than one chunk of a search, and share one time.
    let filler = json!({"code": 2, "severity": 1, "class": 3, "time": "2026-07-02T12:00:00Z"});
    site.raise_all(std::iter::repeat_n(filler, 6000));
    site.raise_all([
        event(1, 1, 2, 3, "a/x"),
        event(2, 1, 3, 3, "a/y"),
        event(3, 1500, 4, 2, "b/a/x"),
    ]);
    site.drain();
    for (filter, days) in [
        ("--min-severity info", "123"),
        ("--min-severity warn", "23"),
        ("--since 2026-07-03", "3"),
        ("--until 2026-07-02", "1"),
        ("--code 1000-1999 --code 7", "3"),
        ("--class interfaces", "3"),
        ("--source a/*", "12"),
        ("--label day=2", "2"),
        ("--text 0%", "123"),
        ("--text OF --limit 2", "23"),
        ("--text 5_%", ""),
    ] {
        let found = site.csf_json(&split_arguments(&format!("events {filter}")));
        assert_eq!(
            field_texts(found.as_array().unwrap(), "event_type").concat(),
            days,
            "{filter}"
        );
    }
    assert_eq!(site.csf(&["events"]).exits(0).out.lines().count(), 6003);
    site.csf(&["events", "--class", "interface"])
        .fails_with(&["the nearest known one is INTERFACES"]);
}

fn following_prints_each_event_once_even_one_that_comes_late(site: Site) {
    site.raise(1, "before");
    site.drain();
    let notifier = site.notifier(&[]);
    let follower = site.start(site.command(&[], "csf").args(["events", "--follow"]));
    let wait_for_text = |text: &str| wait_for(text, || follower.log().contains(text));
    wait_for_text("before");
    site.raise(1, "now");
    wait_for_text("now");
    site.raise_all([json!({"text": "late", "time": Timestamp::now() - Duration::from_secs(60)})]);
    wait_for_text("late");
    site.raise(1, "last");
    wait_for_text("last");
    assert_eq!(follower.log().lines().count(), 4, "{}", follower.log());
    notifier.stop();
}

fn only_events_past_the_retention_are_deleted(mut site: Site) {
    let aged = |hours: u64| json!({"text": hours.to_string(), "key": "k", "time": Timestamp::now() - Duration::from_secs(hours * 3600)});
    site.raise_all([aged(25), aged(23)]);
    site.drain();
    assert_eq!(site.sql("SELECT count(*) FROM arch_data"), ["2"]);
    site.set("notification.event_retention = '1d'");
    let notifier = site.notifier(&[]);
    wait_for("the deletion", || {
        site.sql("SELECT count(*) FROM arch_data_labels") == ["1"]
    });
    notifier.stop();
    assert_eq!(site.sql("SELECT message FROM arch_data"), ["23"]);
}
