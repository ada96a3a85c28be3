//! `csf apply`, `csf export`, named routes and `csf team`.

use crate::{apply, assert_contains, assert_lacks, embedded, field_texts, json_lines, on_servers};
use csf_testkit::programs::{tool, workspace};
use csf_testkit::{MailSink, Site, WebSink, run, suite, wait_for};
use serde_json::{Value, json};

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    named_routes_choose_by_class_source_label_and_hour,
    a_section_replaces_its_object_and_prune_removes_only_what_apply_made,
    applies_that_run_at_once_do_not_mix,
    a_running_notifier_follows_an_apply_and_plain_sql,
}

const SITE: &str = r#"
[classes.PAYMENTS]
[messages]
1001 = "Payment $ was declined"
[teams.payments]
mail = ["Ada <pay@example.com>"]
[teams.billing]
mail = ["bill@example.com"]
file = "logs/billing.jsonl"
[teams.night]
pager = ["night@example.com"]
[routes.payments]
class = "payments"
min_severity = "warning"
to = ["payments.mail"]
[routes.billing]
source = "billing/*"
code = "1000-1999"
labels = { env = "prod" }
to = ["billing", "billing.mail"]
[routes.night]
min_severity = "critical"
outside = "Mon-Fri 08:00-18:00"
zone = "Europe/Zurich"
to = ["night"]
"#;

fn export(site: &Site) -> String {
    site.csf(&["export"]).exits(0).out
}

fn named_routes_choose_by_class_source_label_and_hour(mut site: Site) {
    let sink = MailSink::start();
    site.set(&sink.setting());
    apply(&site, SITE);
    let noon = "2026-07-01T10:00:00Z";
    let evening = "2026-07-01T16:30:00Z";
    let event = |severity: &str, class: &str, time: &str, env: &str| {
        json!({
            "code": 1001, "severity": severity, "class": class, "params": [7], "time": time,
            "source": "billing/run", "labels": {"env": env},
        })
    };
    let mut resolved_next_day = event("critical", "3", "2026-07-02T10:00:00Z", "test");
    resolved_next_day["resolved"] = true.into();
    resolved_next_day["since"] = evening.into();
    site.raise_all([
        event("warn", "payments", noon, "test"),
        event("info", "payments", noon, "test"),
        event("info", "3", noon, "prod"),
        event("error", "3", noon, "test"),
        event("error", "3", evening, "test"),
        resolved_next_day,
    ]);
    site.drain();
    let mut recipients = sink.recipients();
    recipients.sort();
    assert_eq!(
        recipients,
        ["bill", "night", "night", "pay"].map(|name| format!("{name}@example.com"))
    );
    assert_eq!(json_lines(&site, "logs/billing.jsonl").len(), 1);
    assert_eq!(
        site.lines("logs/mh.log").len(),
        6,
        "the classic route applies too"
    );

    let arguments = format!(
        "explain 1001 --severity crit --class payments --source billing/run --label env=test --time {noon}"
    );
    let explanation = site.csf_json(&crate::split_arguments(&arguments));
    assert_eq!(explanation["matched"], json!(["payments"]));
    let misses = explanation["near_misses"].as_array().unwrap();
    assert_eq!(field_texts(misses, "route"), ["billing", "night"]);
    assert_eq!(
        field_texts(misses, "reason"),
        [
            "labels.env is prod, and the label is \"test\"",
            "outside is Mon-Fri 08:00-18:00, and the time is Wed 12:00 in Europe/Zurich"
        ]
    );
}

fn a_section_replaces_its_object_and_prune_removes_only_what_apply_made(site: Site) {
    let at_first = export(&site);
    let dry_run = site.csf_with(&["apply", "-", "--dry-run"], SITE).exits(0);
    assert_contains(
        &dry_run.out,
        "add team payments: mail = Ada <pay@example.com>",
    );
    assert_eq!(export(&site), at_first);
    assert_eq!(site.sql("SELECT count(*) FROM csf_audit"), ["0"]);

    apply(&site, SITE);
    assert_eq!(apply(&site, SITE), "the tables have all of this already\n");
    let changed = apply(
        &site,
        "[teams.PAYMENTS]\nmail = 'new@example.com'\n[classes.interfaces]",
    );
    assert_eq!(
        Vec::from_iter(changed.lines()),
        [
            "change class INTERFACES: log_from has information instead of critical",
            "change team payments: mail has new@example.com instead of Ada <pay@example.com>"
        ]
    );
    let audit = site
        .sql("SELECT detail FROM csf_audit ORDER BY id")
        .join("\n");
    assert_contains(&audit, "add route night");
    assert_contains(&audit, "change team payments");

    site.sql("INSERT INTO mh_named_routes VALUES ('by-hand', 'to', 'night')");
    let prune = ["apply", "-", "--prune"];
    site.csf_with(&prune, "").fails_with(&["the file is empty"]);
    site.csf_with(&prune, "# nothing")
        .fails_with(&["by-hand", "there is no team night"]);
    site.csf_with(&prune, "teams.night.pager = 'night@example.com'")
        .exits(0);
    let pruned = export(&site);
    for gone in ["payments", "PAYMENTS", "billing", "1001", "routes.night"] {
        assert_lacks(&pruned, gone);
    }
    for kept in [
        "routes.by-hand",
        "teams.night",
        "classes.INTERFACES",
        "teams.CS",
    ] {
        assert_contains(&pruned, kept);
    }
    assert_eq!(
        site.sql("SELECT to_address FROM notif_email_groups"),
        ["night@example.com"]
    );
}

fn applies_that_run_at_once_do_not_mix(site: Site) {
    std::thread::scope(|scope| {
        for number in 0..4 {
            let site = &site;
            let file = format!(
                "[classes.C{number}]\n[teams.T{number}]\n\
                 [teams.shared]\nmail = ['a{number}@example.com', 'b{number}@example.com']"
            );
            scope.spawn(move || apply(site, &file));
        }
    });
    let members = site.sql("SELECT to_address FROM notif_email_groups ORDER BY 1");
    assert_eq!(members.len(), 2);
    assert_eq!(members[0][1..], members[1][1..]);
    assert_eq!(
        site.sql("SELECT max(cls_type_code) FROM mh_clstype_code_table"),
        ["8"]
    );
    assert_eq!(site.sql("SELECT count(*) FROM notif_distr_code"), ["8"]);
}

fn a_running_notifier_follows_an_apply_and_plain_sql(site: Site) {
    let notifier = site.notifier(&[]);
    let arrives_in = |file: &str| {
        wait_for(file, || {
            site.raise(1, "x");
            !site.lines(file).is_empty()
        });
    };
    apply(
        &site,
        "teams.a.file = 'logs/a.log'\nteams.b.file = 'logs/b.log'\nroutes.r.to = 'a'",
    );
    arrives_in("logs/a.log");
    // The bad row does not stop the condition's other value.
    site.sql("INSERT INTO mh_named_routes VALUES ('R', 'to', 'B.file'), ('r', 'class', 'gone'), ('r', 'class', '3')");
    arrives_in("logs/b.log");
    notifier.stop();
    assert_contains(&site.csf(&["check"]).exits(1).out, "there is no class gone");
}

#[test]
fn a_bad_file_changes_nothing_and_names_every_problem_with_its_line() {
    let site = embedded();
    let before = export(&site);
    let mistakes = [
        (
            "[teams.payments]",
            "[teams.payments]\nmial = 'x@example.com'",
            "mial is not a key of a team; the nearest known one is mail",
        ),
        (
            "[messages]",
            "[mesages]",
            "the nearest known one is messages",
        ),
        (
            "payments.mail",
            "paymnts.mail",
            "there is no team paymnts; the nearest known one is payments",
        ),
        (
            "[\"night\"]",
            "[\"night.mail\"]",
            "team night has no channel mail; it has pager",
        ),
        (
            "bill@example.com",
            "bill.example.com",
            "is not a mail address",
        ),
        (
            "Ada <pay@example.com>",
            "a@example.com, bo",
            "\"bo\" is not a mail address",
        ),
        ("Mon-Fri", "Mon-Fry", "the nearest known one is Fri"),
        (
            "Europe/Zurich",
            "Europe/Zuerich",
            "the nearest known one is Europe/Zurich",
        ),
        (
            "\"warning\"",
            "\"warnng\"",
            "the nearest known one is Warning",
        ),
        (
            "\"payments\"",
            "\"paymets\"",
            "the nearest known one is PAYMENTS",
        ),
        ("\"1000-1999\"", "\"1999-1000\"", "a rising range"),
        ("\"billing/*\"", "[]", "source needs at least one value"),
        ("logs/billing.jsonl", "../billing.jsonl", "file_roots"),
        (
            "[teams.night]",
            "[teams.night]\nwebhook = 'https://chat.example.com/SECRET'",
            "and not a URL",
        ),
        (
            "[teams.night]",
            "[teams.night]\ndigest = 300",
            "digest takes a text in quotes",
        ),
        (
            "[teams.night]",
            "[teams.night]\ndatabase = 'no_such_table'",
            "no_such_table",
        ),
        ("[teams.night]", "[teams.BILLING]", "given twice"),
        (
            "[classes.PAYMENTS]",
            "[classes.PAYMENTS]\nnumber = 2",
            "INTERFACES has the number 2 already",
        ),
        ("to = [\"night\"]", "to = night", "this is not TOML"),
    ];
    for (good, bad, problem) in mistakes {
        let file = SITE.replacen(good, bad, 1);
        let line = file[..SITE.find(good).unwrap() + bad.len()].lines().count();
        site.write("bad.toml", file);
        let refused = site.csf(&["apply", "bad.toml"]).exits(1);
        let message = refused
            .err
            .lines()
            .find(|message| message.contains(problem));
        assert_contains(
            message.unwrap_or(&refused.err),
            &format!("bad.toml, line {line}: "),
        );
        assert_contains(&refused.err, problem);
        assert_lacks(&refused.err, "SECRET");
    }
    let two_mistakes = SITE.replace("zone", "zon").replace("pay@", "pay");
    let refused = site
        .csf_with(&["--json", "apply", "-"], two_mistakes)
        .exits(1)
        .json();
    assert_eq!(
        field_texts(refused["problems"].as_array().unwrap(), "line"),
        ["6", "24"]
    );
    site.csf_with(&["apply", "-"], b"\n# caf\xe9")
        .fails_with(&["line 2", "not UTF-8"]);
    assert_eq!(export(&site), before);
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let site = embedded();
    let file = format!("{SITE}[teams.\"zürich\"]\n");
    apply(&site, &file);
    let windows = format!("\u{feff}{}", file.replace('\n', "\r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [
        windows.into_bytes(),
        utf16,
        file.replace('\n', "\r").into_bytes(),
    ] {
        let applied = site.csf_with(&["--json", "apply", "-", "--prune"], bytes);
        assert_eq!(applied.exits(0).json(), json!({"changes": []}));
    }
}

#[test]
fn a_route_that_the_gate_starves_gets_a_warning() {
    let site = embedded();
    let file = "[routes.quiet]\nclass = 'interfaces'\nmin_severity = 'warning'\nto = 'cs'\n\
                [routes.fine]\nmin_severity = 'warning'\nto = 'cs'";
    for _ in 0..2 {
        let applied = site.csf_with(&["apply", "-"], file).exits(0);
        assert_contains(
            &applied.err,
            "line 1: route quiet: it never gets Warning of class INTERFACES,",
        );
        assert_lacks(&applied.err, "fine");
    }
    assert_contains(
        &site.csf(&["check"]).exits(0).out,
        "route quiet: it never gets",
    );
}

#[test]
fn teams_and_routes_work_with_the_tables_in_two_databases() {
    let mut site = embedded();
    site.set("datasources.other.url = 'sqlite://data/other.db'\nnotification.datasource = 'other'");
    site.csf(&["init"]).exits(0);
    apply(&site, "teams.a.file = 'logs/a.log'\nroutes.r.to = 'a'");
    site.raise(1, "x");
    site.drain();
    assert_eq!(site.texts("logs/a.log"), ["Starting x"]);
    assert_eq!(
        site.sql("SELECT count(*) FROM notif_distr_matrix WHERE char_distr_code = 'a'"),
        ["0"]
    );
}

#[test]
fn a_site_that_has_not_migrated_keeps_delivering_and_is_told_to_migrate() {
    let site = embedded();
    site.sql(
        "DROP TABLE mh_named_routes; DROP TABLE notif_silence_labels; DROP TABLE arch_data_labels;
         DROP TABLE csf_site_objects; DELETE FROM csf_migrations WHERE version > 4;",
    );
    site.csf_json(&["raise", "--text", "hello", "--label", "a=b"]);
    site.csf_json(&[
        "silence", "add", "--code", "9", "--for", "1h", "--reason", "test",
    ]);
    assert_lacks(&site.drain(), "ERROR");
    assert_eq!(site.csf_json(&["events"])[0]["text"], "hello");
    apply(&site, &export(&site));
    site.csf_with(&["apply", "-"], SITE)
        .fails_with(&["run `csf migrate`"]);
}

#[test]
fn the_starting_file_changes_nothing_and_its_example_applies_and_fits_the_published_schema() {
    let site = embedded();
    let starter = site.lines("site.toml").join("\n");
    assert_eq!(
        site.csf_json(&["apply", "site.toml"]),
        json!({"changes": []})
    );
    let is_example = |line: &&str| line.starts_with('[') || line.contains(" = ");
    let example = starter
        .lines()
        .filter_map(|line| line.strip_prefix("# ").filter(is_example));
    let example = Vec::from_iter(example).join("\n");
    assert_contains(&apply(&site, &example), "add route night");

    let published = std::fs::read_to_string(workspace().join("docs/site.schema.json")).unwrap();
    assert!(
        published == site.csf(&["export", "--schema"]).out,
        "run `csf export --schema > docs/site.schema.json`"
    );
    assert_eq!(
        Vec::from_iter(published.lines()),
        site.lines("site.schema.json")
    );
    let count_errors = "import json, sys, tomllib, jsonschema_rs
validator = jsonschema_rs.validator_for(json.load(open(sys.argv[1])))
print(len(list(validator.iter_errors(tomllib.loads(sys.stdin.read())))))";
    for (file, errors) in [
        (example, "0"),
        (export(&site), "0"),
        (SITE.replace("zone", "zon"), "1"),
    ] {
        let output = run(
            tool("python")
                .args(["-c", count_errors])
                .arg(site.path("site.schema.json")),
            &file,
        );
        assert_eq!(output.trim(), errors, "{file}");
    }
}

#[test]
fn a_team_test_reaches_each_channel_and_reports_the_one_that_fails() {
    let mut site = embedded();
    let sink = MailSink::start();
    let web = WebSink::always_ok();
    site.set(&sink.setting());
    site.set(&format!("webhooks.chat.url = '{}'", web.url("/chat")));
    site.set("smtp.from = 'Robot <robot@example.com>'");
    apply(
        &site,
        "[teams.ops]\nmail = ['a@example.com', 'b@example.com']\nwebhook = 'chat'\nfile = 'logs/ops.log'",
    );
    let channels = |results: &Value| {
        let mut channels = field_texts(results.as_array().unwrap(), "channel");
        channels.sort();
        channels
    };
    assert_eq!(
        channels(&site.csf_json(&["team", "test", "OPS"])),
        ["file", "mail", "mail", "webhook"]
    );
    let mail = &sink.mails()[0];
    assert_contains(
        mail.header("Subject").unwrap(),
        "This is a test of the mail of team OPS",
    );
    assert_contains(mail.header("From").unwrap(), "robot@example.com");
    assert_eq!(web.requests().len(), 1);
    assert_eq!(site.lines("logs/ops.log").len(), 1);

    drop(web);
    let results = site.csf(&["--json", "team", "test", "ops"]).exits(1).json();
    let failed = results
        .as_array()
        .unwrap()
        .iter()
        .filter(|result| result["delivered"] == false);
    assert_eq!(field_texts(failed, "channel"), ["webhook"]);
    site.csf(&["team", "test", "opps"])
        .fails_with(&["the nearest known one is ops"]);
    assert_contains(
        &site.csf(&["team", "list"]).exits(0).out,
        "a@example.com, b@example.com",
    );
}

#[test]
fn an_old_fault_in_a_row_with_padded_cells_does_not_stop_the_round_trip() {
    let site = embedded();
    site.sql(
        "DROP TABLE mh_dist_trans_code_table; \
         CREATE TABLE mh_dist_trans_code_table (msg_code TEXT, msg_severity INT, dist_code INT, trans_code INT); \
         INSERT INTO mh_dist_trans_code_table VALUES ('0004', 4, 77, 2);",
    );
    site.csf(&["check"]).exits(1);
    let exported = site.csf(&["export"]).out;
    let applied = site
        .csf_with(&["--json", "apply", "-", "--prune"], exported)
        .exits(0);
    assert_eq!(applied.json()["changes"], json!([]));
}
