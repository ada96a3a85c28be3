//! `csf check`, `csf explain` and `csf notify test`, and a site with the Java framework's tables.

use crate::{assert_contains, binaries, embedded, field_text, field_texts, nats, on_servers};
use csf_testkit::{MailSink, Mode, NatsVersion, Reply, Site, suite};
use serde_json::json;

suite! {
    sync [sqlite = Mode::Embedded, servers = Mode::Servers(NatsVersion::Current)]
    an_old_site_runs_on_its_own_tables,
}

/// Runs `csf check`, and returns each finding as `level: message`.
fn findings(site: &Site, arguments: &[&str]) -> Vec<String> {
    let found = site.csf(&[&["--json", "check"], arguments].concat()).json();
    let mut lines = Vec::new();
    for finding in found.as_array().unwrap() {
        let level = field_text(finding, "level");
        let message = field_text(finding, "message");
        lines.push(format!("{level}: {message}"));
    }
    lines
}

#[test]
fn check_finds_each_dangling_reference_with_its_row() {
    let mut site = embedded();
    site.set("tables.param_values.name = 'our_values'");
    site.route(Some(2000), "FF", "/outside.log");
    site.route(None, "EM", site.mail_group("TEAM", &["not an address"]));
    site.route(None, "PG", "NOBODY");
    site.route(None, "SNMP", "no such host");
    site.route(None, "DB", "LOST");
    site.mail_group("UNUSED", &["a"]);
    site.sql(
        "INSERT INTO mh_dist_trans_code_table VALUES (1, 9, 2, 2), (1, NULL, 77, 2);
        INSERT INTO notif_distr_matrix VALUES ('FF', 'APP', 'logs/app.log');
        INSERT INTO notif_databases VALUES ('FAR', 'DEVDB', 't', 'c'), \
          ('LOST', 'archdb', 'lost', 'c');
        INSERT INTO mh_msgcode_table VALUES (1000, 'A ${x}'); \
          INSERT INTO mh_clstype_code_table VALUES (5, 'SALES');
        UPDATE mh_logging_level SET log_level_flag = 'maybe' \
          WHERE msg_severity = 1 AND cls_type = 1;",
    );
    let found = findings(&site, &[]);
    for expected in [
        "error: mh_dist_trans_code_table (1, 9, 2, 2): \
         notif_distr_matrix has no row for FF/INTERFACE",
        "error: mh_dist_trans_code_table (1, NULL, 77, 2): \
         there is no distribution 77 in notif_distr_code",
        "error: mh_logging_level (1, 1, maybe): the flag must be Y or N",
        "error: notif_databases (FAR, DEVDB, t): there is no datasource DEVDB",
        "error: notif_distr_matrix (DB, D104, LOST): datasource archdb has no table lost",
        "error: notif_distr_matrix (FF, APP, logs/app.log): there is no distribution APP",
        "error: notif_distr_matrix (FF, D100, /outside.log): /outside.log is not inside",
        "error: notif_distr_matrix (PG, D102, NOBODY): \
         notif_email_group_info has no row for NOBODY",
        "error: notif_distr_matrix (SNMP, D103, no such host): \"no such host\" is not host",
        "error: notif_email_groups (TEAM, not an address@example.com, not an address): ",
        "error: datasource archdb has no table our_values",
        "warning: mh_dist_trans_code_table (1, 9, 2, 2): severity 9 has no name",
        "warning: mh_dist_trans_code_table (2000, NULL, 100, 2): code 2000 has no text",
        "warning: mh_logging_level: class SALES (5) has no row for Trace (1)",
        "warning: mh_logging_level: class ARCHITECTURE (1) has no row for Trace (1)",
        "warning: mh_msgcode_table (1000, A ${x}): ",
        "warning: notif_email_group_info (UNUSED): no route leads to this group",
    ] {
        assert!(
            found.iter().any(|finding| finding.starts_with(expected)),
            "{expected} is not in {found:#?}"
        );
    }
    assert_eq!(found.len(), 17, "{found:#?}");
    site.csf(&["check"]).exits(1);
}

#[test]
fn check_connects_to_destinations_only_when_asked() {
    let sink = MailSink::start();
    let mut site = on_servers();
    site.set(&sink.setting());
    site.route(None, "EM", site.mail_group("TEAM", &["a"]));
    let found = findings(&site, &[]);
    let expected_warnings = usize::from(nats(&site).cannot_sync_always());
    assert_eq!(found.len(), expected_warnings, "{found:?}");
    assert_eq!(sink.connections(), 0);
    assert!(
        found
            .iter()
            .all(|finding| finding.starts_with("warning: NATS server 2.9")),
        "{found:?}"
    );
    assert_eq!(findings(&site, &["--connect"]), found);
    sink.script(|_, _| Some(Reply::Say("554 go away")));
    assert!(findings(&site, &["--connect"])[0].ends_with("554 go away"));
    assert!(sink.mails().is_empty());
}

#[test]
fn explain_says_who_is_notified_and_notify_test_really_sends() {
    let sink = MailSink::start();
    let mut site = embedded();
    site.set(&sink.setting());
    site.route(Some(1), "EM", site.mail_group("TEAM", &["a", "b"]));
    site.route(Some(1), "PG", "NOBODY");
    let explanation = site.csf_json(&[
        "explain",
        "1",
        "now",
        "--severity",
        "warning",
        "--class",
        "3",
    ]);
    assert_eq!(explanation["logged"], json!(true));
    assert_eq!(explanation["text"], json!("Starting now"));
    assert_eq!(
        explanation["routes"][1]["recipients"],
        json!(["a@example.com", "b@example.com"])
    );
    assert_eq!(
        field_texts(explanation["routes"].as_array().unwrap(), "problem"),
        [
            "null",
            "null",
            "notif_email_group_info has no row for NOBODY; add one"
        ]
    );
    assert_eq!(
        explanation["notes"],
        json!(["DB/ARCH gets it only as Critical: mh_dist_trans_code_table (NULL, 4, 1, 1)"])
    );
    let filtered = site.csf(&["explain", "1", "--severity", "3", "--class", "1"]);
    assert_contains(
        &filtered.exits(0).out,
        "nobody is told: severity Warning of class ARCHITECTURE is switched off",
    );
    assert_eq!(sink.connections(), 0);
    assert_eq!(site.depth("MH_Queue"), 0);

    sink.script(|step, to| {
        (step == "RCPT" && to.starts_with('b')).then_some(Reply::Say("550 unknown"))
    });
    let results = site
        .csf(&["--json", "notify", "test", "em", "d100"])
        .exits(1)
        .json();
    let replies = field_texts(results.as_array().unwrap(), "reply");
    assert_eq!(replies, ["250 fine", "550 unknown"]);
    assert_eq!(sink.recipients(), ["a@example.com"]);
    site.csf_json(&["notify", "test", "FF", "CS"]);
    assert_eq!(
        site.texts("logs/mh.log"),
        ["This is a test of FF/CS. No action is needed."]
    );
    site.csf(&["notify", "test", "EM", "CS"])
        .fails_with(&["no row for EM/CS"]);
    site.csf(&["notify", "test", "EM", "INTERFACES"])
        .fails_with(&["no distribution INTERFACES"]);
}

fn an_old_site_runs_on_its_own_tables(mode: Mode) {
    let site = Site::uninitialised(binaries(), mode);
    site.sql(
        "CREATE TABLE LEVELS (SEV NUMERIC(2,1), CLS_TYPE CHAR(2), LOG_LEVEL_FLAG CHAR(5)); \
         INSERT INTO LEVELS VALUES (4, '01', 'True ');
        CREATE TABLE MH_MSGCODE_TABLE (MH_MSGCODE_MSGCODE VARCHAR(4), MH_MSG CHAR(30)); \
          INSERT INTO MH_MSGCODE_TABLE VALUES ('0004', 'Old # for $5   ');
        CREATE TABLE NOTIF_TRANS_CODE (INT_TRANS_CODE INTEGER, CHAR_TRANS_CODE CHAR(6)); \
          INSERT INTO NOTIF_TRANS_CODE VALUES (9, 'file  ');
        CREATE TABLE MH_DIST_TRANS_CODE_TABLE (MSG_CODE VARCHAR(4), \
          MSG_SEVERITY INTEGER, DIST_CODE INTEGER, TRANS_CODE INTEGER);
        INSERT INTO MH_DIST_TRANS_CODE_TABLE VALUES ('0004', 4, 1, 9);
        CREATE TABLE NOTIF_DISTR_MATRIX (CHAR_TRANS_CODE CHAR(6), CHAR_DISTR_CODE CHAR(9), \
          NOTIF_DESTINATION CHAR(30));
        INSERT INTO NOTIF_DISTR_MATRIX VALUES ('File', 'arch ', 'logs\\old.log  ');",
    );
    site.write(
        "arch.properties",
        "MH_LOG_LEVEL_TABLE=LEVELS\nMH_SEVERITY_COLUMN=SEV\nMH_MSG_TOKEN=#\n\
         NOTIF_FF_TRANS_CODE=FILE\nUNUSED=1\n",
    );
    let converted = site.csf(&["config", "convert", "arch.properties"]).exits(0);
    assert_contains(&converted.err, "UNUSED has no use");
    let queue = match &site.nats {
        Some(server) => format!("queue.url = '{}'\n", server.url()),
        None => String::new(),
    };
    site.write(
        "arch.toml",
        site.database.setting() + &queue + &converted.out,
    );
    site.csf(&["init"]).exits(0);
    site.csf_json(&[
        "raise",
        "4",
        "text",
        "--severity",
        "critical",
        "--class",
        "1",
    ]);
    site.drain();
    assert_eq!(site.texts("logs/old.log"), ["Old text for $5"]);

    let export = site.csf(&["export"]).exits(0).out;
    let applied = site.csf_with(&["--json", "apply", "-", "--prune"], &export);
    assert_eq!(
        applied.exits(0).json()["changes"],
        serde_json::json!([]),
        "{export}"
    );
    let file = "messages.4 = 'New #'\nteams.ops.mail = 'a@example.com'\nroutes.all.to = 'ops'";
    crate::apply(&site, file);
    assert_eq!(
        site.sql("SELECT mh_msgcode_msgcode, trim(mh_msg) FROM mh_msgcode_table"),
        ["0004|New #"]
    );
    let explanation = site.csf_json(&["explain", "4", "--severity", "4", "--class", "1"]);
    assert_eq!(explanation["routes"][0]["recipients"][0], "a@example.com");
}
