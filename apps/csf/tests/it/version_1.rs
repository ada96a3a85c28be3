//! Everything that version 1 stored can still be read. What a later version stored is refused and
//! left unchanged.

use crate::{
    assert_contains, binaries, embedded, field_texts, nats, on_servers, run_notifier,
    split_arguments,
};
use csf_testkit::programs::command;
use csf_testkit::{Database, MailSink, Nats, NatsClient, NatsVersion, Site, run, suite};
use mail_parser::MessageParser;
use serde_json::Value;
use std::path::{Path, PathBuf};

suite! {
    sync [sqlite = embedded(), servers = on_servers()]
    a_newer_database_is_refused_and_left_untouched,
}

fn sample(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/v1")
        .join(name)
}

fn sample_text(name: &str) -> String {
    std::fs::read_to_string(sample(name)).unwrap()
}

/// Returns a copy of the sample installation that uses the given database and queue.
fn open_sample_site(database: Database, nats: Option<Nats>, sink: &MailSink) -> Site {
    let mut site = Site::on(binaries(), database, nats);
    run(
        command("cp")
            .arg("-R")
            .arg(sample("site/."))
            .arg(site.path("")),
        "",
    );
    match site.database.url().strip_prefix("sqlite://") {
        Some(file) => std::fs::rename(site.path("data/arch.db"), file).unwrap(),
        None => {
            site.sql(&sample_text("postgres.sql"));
        }
    }
    // `Site::set` takes dotted keys, so each key gets the name of its section as a prefix.
    let mut section = String::new();
    for line in sample_text("site/arch.toml")
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
    {
        match line.strip_prefix('[') {
            Some(name) => section = name.replace(']', "."),
            None => site.set(&format!("{section}{line}")),
        }
    }
    site.set(&sink.setting());
    site
}

fn rows_in_each_table(site: &Site) -> Vec<String> {
    let dump = sample_text("postgres.sql");
    let tables = dump
        .lines()
        .filter_map(|line| line.strip_prefix("COPY public.")?.split(' ').next())
        .filter(|table| *table != "csf_migrations");
    let script: String = tables
        .map(|table| format!("SELECT '{table}', count(*) FROM {table};"))
        .collect();
    site.sql(&script)
}

/// Checks the data that the SQLite sample and the Postgres sample have in common.
fn assert_tables_are_readable(site: &mut Site, database: &str) {
    let known_values: Value = serde_json::from_str(&sample_text("known.json")).unwrap();
    let before = rows_in_each_table(site);
    let known = |name: &str| known_values[database][name].as_str().unwrap();
    site.csf_json(&["migrate"]);
    assert_eq!(before.len(), 29, "{before:?}");
    assert!(
        before.iter().all(|count| !count.ends_with("|0")),
        "{before:?}"
    );
    assert_eq!(rows_in_each_table(site), before);
    let history = site.csf_json(&["trace", known("traced")]);
    assert_eq!(
        field_texts(history["attempts"].as_array().unwrap(), "outcome"),
        ["delivered"]
    );
    assert_eq!(
        field_texts(
            site.csf_json(&["silence", "list"]).as_array().unwrap(),
            "reason"
        ),
        ["for good"]
    );
    for kind in ["publish", "subscribe"] {
        assert_eq!(
            site.csf_json(&["params", "get", kind, "ORDERS", "--reveal"])["password"],
            "sealed in version 1"
        );
    }
    site.drain();
    assert_eq!(
        site.csf(&["queue", "receive", "Orders"]).exits(0).out,
        "from the outbox"
    );
    // This event has the code and source of a stored case, so it must be added to that case.
    site.csf_json(&[
        "raise",
        "7",
        "again",
        "--severity",
        "4",
        "--class",
        "3",
        "--source",
        "samples",
    ]);
    let served = site.serve();
    let bearer = format!("Authorization: Bearer {}", known("token"));
    let parameter = served
        .get("/api/v1/params/value/size", &bearer)
        .assert_status(200);
    assert_contains(&parameter.text(), "500");
    let cookie = format!("Cookie: {}", known("cookie"));
    let case = served.get("/user/cases/10001", &cookie).assert_status(200);
    assert_contains(&case.text(), "Ordered");
    served
        .sign_in("all")
        .wait_for("/system/cases/10002", "database again");
    assert_contains(&served.sign_in("all").page("/console/audit"), "Oslo");
    served.process.stop();
}

/// Returns the part of each mail's subject between the first `: ` and the next comma, sorted.
fn subjects(sink: &MailSink) -> Vec<String> {
    let mut subjects = Vec::new();
    for mail in sink.mails() {
        let parsed = MessageParser::default().parse(&mail.data).unwrap();
        let (_prefix, text) = parsed.subject().unwrap().split_once(": ").unwrap();
        subjects.push(text.split(',').next().unwrap().to_owned());
    }
    subjects.sort();
    subjects
}

#[test]
fn an_embedded_installation_carries_on_where_it_stopped() {
    let sink = MailSink::start();
    let mut site = open_sample_site(Database::sqlite(), None, &sink);
    let logged = site.texts("logs/mh.log");
    assert_tables_are_readable(&mut site, "sqlite");
    assert_eq!(
        subjects(&sink),
        [
            "2 more",
            "Starting addressed",
            "Starting formatted",
            "Starting plain",
            "Starting queued"
        ]
    );
    let mut texts = site.texts("logs/mh.log");
    let later = [
        "Starting formatted",
        "Starting plain",
        "Starting queued",
        "Unable to connect to database again",
    ];
    texts[logged.len()..].sort();
    assert_eq!(texts, [logged, later.map(String::from).into()].concat());
    assert_eq!(
        site.sql("SELECT description FROM help_cases WHERE id = 10003;"),
        ["Requested"]
    );
    let news = site.csf_json(&["queue", "receive", "topic:News", "--client-id", "reader"]);
    assert_eq!(news["body"], "extra");
    assert_eq!(news["headers"]["Edition"], "late");
    let hook = csf_testkit::WebSink::always_ok();
    site.set(&format!("webhooks.missing.url = '{}'", hook.url("/")));
    assert_eq!(site.csf_json(&["dead", "replay", "--all"])["replayed"], 1);
    site.drain();
    assert_eq!(hook.requests()[0].json()["params"][0], "dead");

    // With the profiles broken, the gateway must use the last good copy that version 1 stored.
    site.write("services.xml", "<broken");
    let decrypted = site.csf_with(
        &["gateway", "apply", "secret", "--hook", "PostRcv"],
        std::fs::read(sample("payload.bin")).unwrap(),
    );
    assert_eq!(decrypted.exits(0).out, "encrypted in version 1");
}

#[test]
fn postgres_the_spool_and_a_frame_on_nats_open() {
    let sink = MailSink::start();
    let mut site = open_sample_site(
        Database::postgres(),
        Some(Nats::start(NatsVersion::Current)),
        &sink,
    );
    assert_tables_are_readable(&mut site, "postgres");
    let mut client = NatsClient::connect(nats(&site).port).unwrap();
    let frame = std::fs::read(sample("frame.bin")).unwrap();
    let reply = client.request("csf.MH_Queue", &frame).unwrap();
    assert!(reply["seq"].is_u64(), "{reply}");
    site.drain();
    assert_eq!(subjects(&sink), ["Starting published", "Starting spooled"]);
}

#[test]
fn every_setting_is_still_read() {
    let site = Site::on(binaries(), Database::sqlite(), None);
    for file in [
        "site/arch.toml",
        "settings/inline.toml",
        "settings/from-files.toml",
    ] {
        let shown = site
            .csf(&["config", "show", "--config", sample(file).to_str().unwrap()])
            .exits(0)
            .out;
        let text = sample_text(file);
        let quoted_values = text.split('"').skip(1).step_by(2);
        for value in quoted_values {
            // Secrets are masked, and a long duration is shown in other units.
            let is_shown_differently =
                value.contains("secret") || value.contains("/hook") || value.ends_with("00d");
            if !is_shown_differently {
                assert!(shown.contains(value), "{value} of {file} is not in {shown}");
            }
        }
    }
}

#[test]
fn every_command_still_has_its_flags() {
    let site = Site::on(binaries(), Database::sqlite(), None);
    for line in sample_text("commands.txt").lines() {
        let (flags, words): (Vec<_>, Vec<_>) =
            line.split(' ').partition(|word| word.starts_with("--"));
        let help = Site::run(
            site.command(&[], words[0]).args(&words[1..]).arg("--help"),
            "",
        )
        .exits(0)
        .out;
        assert!(
            flags
                .iter()
                .all(|flag| help.split_whitespace().any(|word| word == *flag)),
            "{line}: {help}"
        );
    }
}

fn a_newer_database_is_refused_and_left_untouched(site: Site) {
    site.sql("INSERT INTO csf_migrations (version) VALUES (9999);");
    let before = rows_in_each_table(&site);
    for line in [
        "migrate",
        "init",
        "user add a --group user",
        "params set value a value=1",
        "token create a --scope read",
        "table import a -",
    ] {
        site.csf_with(&split_arguments(line), "a,b\n1,2")
            .fails_with(&["version 9999"]);
    }
    // Applications may upgrade late, and their events wait for the newer notifier.
    site.raise(1, "kept");
    run_notifier(&site, &["--drain"]).fails_with(&["version 9999"]);
    assert_eq!(rows_in_each_table(&site), before);
    assert_eq!(site.depth("MH_Queue"), 1);
}
