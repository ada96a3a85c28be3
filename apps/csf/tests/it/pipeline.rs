//! Events from raising to files and tables: content, order, routing, and other NATS clients.

use crate::{assert_contains, embedded, field_texts, nats, on_servers};
use csf_testkit::{NatsClient, Site, event, suite, wait_for};
use serde_json::json;

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    an_event_reaches_file_and_table_whole,
    one_producers_events_keep_their_order,
    routes_match_once_or_not_at_all,
    a_running_service_follows_the_tables,
    a_table_takes_what_it_can,
    each_half_runs_alone,
    ungated_events_are_gated_later,
    a_hanging_file_delays_no_other_and_keeps_its_order,
}

const ID: &str = "0190a1b2-c3d4-7e5f-8a9b-0c1d2e3f4a5b";

fn an_event_reaches_file_and_table_whole(site: Site) {
    site.route(None, "FF", "logs/a/b.JSONL");
    let params = r#"["a\nb\u0000'; --",1.50,null,true]"#;
    let line = format!(
        concat!(
            r#"{{"id":"{id}","time":"2026-01-02T04:04:05.678+01:00","code":"0004","#,
            r#""severity":"CRITICAL","class":"interfaces","event_type":"load","#,
            r#""source":"orders/import","params":{params}}}"#,
        ),
        id = ID,
        params = params,
    );
    site.csf_with(&["raise", "--jsonl", "-"], format!("{line}\n{line}"))
        .exits(0);
    site.drain();
    let text = "A a\\nb\\u{0}'; -- error occurred while executing 1.50 from null [extra: true]";
    assert_eq!(
        site.lines("logs/mh.log")[0],
        format!(
            "2026-01-02T03:04:05.678Z Critical INTERFACES 0004 {ID} orders/import load: {text}"
        )
    );
    let json = format!(
        concat!(
            r#"{{"id":"{id}","time":"2026-01-02T03:04:05.678Z","code":4,"#,
            r#""severity":"Critical","class":"INTERFACES","event_type":"load","#,
            r#""source":"orders/import","params":{params},"text":"{text}"}}"#,
        ),
        id = ID,
        params = params,
        text = text.replace("\\u{0}", "\\u0000")
    );
    assert_eq!(site.lines("logs/a/b.JSONL")[0], json);
    let rows = site.csf_json(&["table", "export", "arch_data"]);
    let mut stored = text.replace("\\n", "\n");
    // Postgres cannot store a NUL in text, so it keeps the escaped form.
    if !site.database.is_postgres() {
        stored = stored.replace("\\u{0}", "\0");
    }
    assert_eq!(
        field_texts(rows.as_array().unwrap(), "message"),
        [stored],
        "a repeated id makes no second row"
    );
    assert_eq!(
        site.sql("SELECT event_id, code, severity, class, event_type, source FROM arch_data;"),
        [format!("{ID}|4|Critical|INTERFACES|load|orders/import")]
    );
}

fn one_producers_events_keep_their_order(site: Site) {
    let notifier = site.notifier(&[]);
    let param = |number: usize| {
        if number % 5000 == 7 {
            "x".repeat(250 << 10)
        } else {
            number.to_string()
        }
    };
    site.raise_all((0..20_000).map(|number| event(1, param(number))));
    wait_for("the table", || {
        site.sql("SELECT count(*) FROM arch_data;") == ["20000"]
            && site.lines("logs/mh.log").len() == 20_000
    });
    assert_contains(&notifier.stop(), "stopped: 40000 delivered");
    let expected = (0..20_000).map(|number| format!("Starting {}", param(number)));
    // `assert_eq!` would print megabytes.
    assert!(site.texts("logs/mh.log").into_iter().eq(expected));
}

fn a_hanging_file_delays_no_other_and_keeps_its_order(site: Site) {
    site.route(None, "FF", "logs/slow.log");
    std::fs::create_dir_all(site.path("logs")).unwrap();
    let journal = std::fs::File::create(site.path("logs/.slow.log.csf-journal")).unwrap();
    journal.lock().unwrap();
    let _notifier = site.notifier(&[]);
    for number in 1..=6 {
        site.raise(1, &number.to_string());
        wait_for("the other file", || {
            site.lines("logs/mh.log").len() == number
        });
        if number == 3 {
            assert_eq!(site.lines("logs/slow.log").len(), 0);
            journal.unlock().unwrap();
        }
    }
    wait_for("the lanes to empty", || {
        site.depth("MH_Queue") + site.depth("FF/D100") == 0
    });
    assert_eq!(site.texts("logs/slow.log"), site.texts("logs/mh.log"));
}

fn routes_match_once_or_not_at_all(site: Site) {
    site.sql(
        "DELETE FROM mh_dist_trans_code_table; \
         INSERT INTO mh_dist_trans_code_table VALUES (1, NULL, 3, 2), (1, 4, 3, 2), \
         (2, 3, 3, 2), (2000, NULL, 3, 2);",
    );
    site.route(Some(1), "FF", "logs/x/../mh.log");
    site.raise_all([event(1, "once"), event(2, "nowhere"), event(2000, "a")]);
    assert_contains(&site.drain(), "1 unrouted");
    assert_eq!(
        site.texts("logs/mh.log"),
        ["Starting once", "Unknown message code 2000: a"]
    );
    assert_eq!(site.texts("logs/undelivered.log"), ["Ending nowhere"]);
}

fn a_running_service_follows_the_tables(site: Site) {
    let _notifier = site.notifier(&[]);
    site.raise(1, "a");
    wait_for("the first line", || {
        site.texts("logs/mh.log") == ["Starting a"]
    });
    site.sql(
        "UPDATE mh_msgcode_table SET mh_msg = 'Begun $' WHERE mh_msgcode_msgcode = 1; \
         INSERT INTO mh_dist_trans_code_table VALUES (-1, NULL, 1, 1);",
    );
    site.route(Some(1), "FF", "logs/new.log");
    wait_for("the bad row's report", || {
        site.lines("logs/errors.log")
            .concat()
            .contains("mh_dist_trans_code_table (-1, NULL, 1, 1)")
    });
    wait_for("the new route", || {
        assert!(!site.raise(1, "b").is_empty());
        site.texts("logs/new.log").contains(&"Begun b".into())
    });
    site.sql("ALTER TABLE mh_msgcode_table RENAME TO gone;");
    wait_for("the lost table's report", || {
        site.lines("logs/errors.log")
            .concat()
            .contains("no table mh_msgcode_table")
    });
    site.raise(1, "c");
    wait_for("the last good template", || {
        site.texts("logs/new.log").contains(&"Begun c".into())
    });
    assert!(site.dead_letters().is_empty());
}

fn a_table_takes_what_it_can(site: Site) {
    site.sql(
        "CREATE TABLE \"Plain Log\" (line TEXT CHECK (line NOT LIKE '%Starting bad')); \
         CREATE TABLE slim (EVENT_ID UUID, body TEXT, extra INTEGER DEFAULT 7);
        INSERT INTO notif_databases VALUES ('PLAIN', 'ArchDB', 'plain log', 'LINE'), \
          ('SLIM', 'archdb', 'slim', 'body');",
    );
    site.route(None, "DB", "plain");
    site.route(None, "DB", "slim");
    site.raise_all((0..100).map(|number| event(1, if number % 40 == 7 { "bad" } else { "good" })));
    site.drain();
    let count_good_lines = "SELECT count(*) FROM \"Plain Log\" \
        WHERE line LIKE '%Z Critical COMMONSERVICES 0001 % tests check: Starting good';";
    assert_eq!(site.sql(count_good_lines), ["97"]);
    assert_eq!(
        site.sql(
            "SELECT count(DISTINCT event_id) FROM slim WHERE body LIKE 'Starting %' AND extra = 7;"
        ),
        ["100"]
    );
    assert_eq!(
        field_texts(&site.dead_letters(), "destination"),
        ["plain"; 3]
    );
}

fn each_half_runs_alone(site: Site) {
    site.raise(1, "a");
    for (half, message_queue_depth, lane_depth) in
        [("notifier", 1, 0), ("formatter", 0, 1), ("notifier", 0, 0)]
    {
        assert!(site.notifier(&["--drain", "--only", half]).wait().success());
        assert_eq!(
            site.depth("MH_Queue"),
            message_queue_depth,
            "after the {half}"
        );
        assert_eq!(site.depth("FF/CS"), lane_depth, "after the {half}");
    }
    assert_eq!(site.texts("logs/mh.log"), ["Starting a"]);
}

fn ungated_events_are_gated_later(mut site: Site) {
    site.database.go_down();
    site.raise_all(["critical", "trace", "grave"].map(|severity| {
        json!({"code": 1, "severity": severity, "class": "database", "params": [severity]})
    }));
    site.database.come_back();
    assert_contains(&site.drain(), "1 dead, 1 filtered");
    assert_contains(
        &field_texts(&site.dead_letters(), "error")[0],
        "no severity \"grave\"",
    );
    site.sql(
        "INSERT INTO mh_severity_code_table VALUES (5, 'Grave'); \
         INSERT INTO mh_logging_level VALUES (5, 4, 'Y');",
    );
    site.csf_json(&["dead", "replay", "--all"]);
    site.drain();
    assert_eq!(
        site.texts("logs/mh.log"),
        ["Starting critical", "Starting grave"]
    );
}

#[test]
fn a_plain_nats_client_sends_json() {
    let site = on_servers();
    assert_eq!(
        site.drain().contains("syncs to disk only"),
        nats(&site).cannot_sync_always()
    );
    let mut client = NatsClient::connect(nats(&site).port).unwrap();
    let filtered = json!({"code": 1, "severity": "trace", "class": 1});
    for body in [
        format!("{:#}", event(1, "pretty")),
        format!(
            "{}\r\nnonsense\n{filtered}\n{}\n",
            event(1, "a"),
            event(1, "b")
        ),
    ] {
        assert!(client.request("csf.MH_Queue", body.as_bytes()).unwrap()["seq"].is_u64());
    }
    site.drain();
    assert_eq!(
        site.texts("logs/mh.log"),
        ["Starting pretty", "Starting a", "Starting b"]
    );
    assert_eq!(site.sql("SELECT count(*) FROM arch_data;"), ["3"]);
    // This is "nonsense" in Base64.
    assert_eq!(field_texts(&site.dead_letters(), "bytes"), ["bm9uc2Vuc2U="]);
}

#[test]
fn pythons_nats_client_sends_json() {
    let site = on_servers();
    site.drain();
    let url = nats(&site).url();
    Site::run(
        csf_testkit::programs::python_client().args(["publish", &url, "csf.MH_Queue"]),
        format!("{}\n{}", event(1, "é"), event(2, "b")),
    )
    .exits(0);
    site.drain();
    assert_eq!(site.texts("logs/mh.log"), ["Starting é", "Ending b"]);
}

#[test]
fn the_notification_queue_can_live_elsewhere() {
    let mut site = on_servers();
    site.set("queue.notification_url = 'sqlite://data/lanes.db'");
    site.raise(1, "a");
    site.drain();
    assert_eq!(site.texts("logs/mh.log"), ["Starting a"]);
    assert_eq!(
        nats(&site).api("STREAM.NAMES", "{}").unwrap()["streams"],
        json!(["csf~MH_Queue"])
    );
}
