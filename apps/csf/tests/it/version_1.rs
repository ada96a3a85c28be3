//! What version 1 stored opens whole, and what a later version stores is refused and left alone.

use crate::{binaries, each, embedded, on_servers};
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

fn text_of(name: &str) -> String {
    std::fs::read_to_string(sample(name)).unwrap()
}

/// A copy of the sample installation, on this database and queue.
fn opened(database: Database, nats: Option<Nats>, sink: &MailSink) -> Site {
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
        None => drop(site.sql(&text_of("postgres.sql"))),
    }
    let mut section = String::new();
    for line in text_of("site/arch.toml")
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
    let dump = text_of("postgres.sql");
    let tables = dump
        .lines()
        .filter_map(|line| line.strip_prefix("COPY public.")?.split(' ').next())
        .filter(|table| *table != "csf_migrations");
    site.sql(
        &tables
            .map(|table| format!("SELECT '{table}', count(*) FROM {table};"))
            .collect::<String>(),
    )
}

/// What both databases hold.
fn the_tables_open(site: &mut Site, kind: &str) {
    let (known, before) = (
        serde_json::from_str::<Value>(&text_of("known.json")).unwrap()[kind].take(),
        rows_in_each_table(site),
    );
    let known = |name: &str| known[name].as_str().unwrap();
    site.ask(&["migrate"]);
    assert!(
        before.len() == 29 && before.iter().all(|count| !count.ends_with("|0")),
        "{before:?}"
    );
    assert_eq!(rows_in_each_table(site), before);
    assert_eq!(
        each(
            site.ask(&["trace", known("traced")])["attempts"]
                .as_array()
                .unwrap(),
            "outcome"
        ),
        ["delivered"]
    );
    assert_eq!(
        each(site.ask(&["silence", "list"]).as_array().unwrap(), "reason"),
        ["for good"]
    );
    for kind in ["publish", "subscribe"] {
        assert_eq!(
            site.ask(&["params", "get", kind, "ORDERS", "--reveal"])["password"],
            "sealed in version 1"
        );
    }
    site.drain();
    assert_eq!(
        site.csf(&["queue", "receive", "Orders"]).exits(0).out,
        "from the outbox"
    );
    // The same code and source as a stored case, which it must join.
    site.ask(&[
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
    assert!(
        served
            .get(
                "/api/v1/params/value/size",
                &format!("Authorization: Bearer {}", known("token"))
            )
            .is(200)
            .text()
            .contains("500")
    );
    assert!(
        served
            .get("/user/cases/10001", &format!("Cookie: {}", known("cookie")))
            .is(200)
            .text()
            .contains("Ordered")
    );
    served
        .sign_in("all")
        .wait_for("/system/cases/10002", "database again");
    assert!(
        served
            .sign_in("all")
            .page("/console/audit")
            .contains("Oslo")
    );
    served.process.stop();
}

/// What the mails are about, sorted.
fn subjects(sink: &MailSink) -> Vec<String> {
    let subject = |mail: &csf_testkit::Mail| {
        MessageParser::default()
            .parse(&mail.data)
            .unwrap()
            .subject()
            .unwrap()
            .split_once(": ")
            .unwrap()
            .1
            .split(',')
            .next()
            .unwrap()
            .to_owned()
    };
    let mut subjects: Vec<_> = sink.mails().iter().map(subject).collect();
    subjects.sort();
    subjects
}

#[test]
fn an_embedded_installation_carries_on_where_it_stopped() {
    let sink = MailSink::start();
    let mut site = opened(Database::sqlite(), None, &sink);
    let logged = site.texts("logs/mh.log");
    the_tables_open(&mut site, "sqlite");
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
    let (mut texts, later) = (
        site.texts("logs/mh.log"),
        [
            "Starting formatted",
            "Starting plain",
            "Starting queued",
            "Unable to connect to database again",
        ],
    );
    texts[logged.len()..].sort();
    assert_eq!(texts, [logged, later.map(String::from).into()].concat());
    assert_eq!(
        site.sql("SELECT description FROM help_cases WHERE id = 10003;"),
        ["Requested"]
    );
    let news = site.ask(&["queue", "receive", "topic:News", "--client-id", "reader"]);
    assert_eq!(
        [&news["body"], &news["headers"]["Edition"]],
        ["extra", "late"]
    );
    let hook = csf_testkit::WebSink::agreeing();
    site.set(&format!("webhooks.missing.url = '{}'", hook.url("/")));
    assert_eq!(site.ask(&["dead", "replay", "--all"])["replayed"], 1);
    site.drain();
    assert_eq!(hook.requests()[0].json()["params"][0], "dead");

    // From its last good copy.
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
    let mut site = opened(
        Database::postgres(),
        Some(Nats::start(NatsVersion::Current)),
        &sink,
    );
    the_tables_open(&mut site, "postgres");
    let mut client = NatsClient::connect(site.nats.as_ref().unwrap().port).unwrap();
    assert!(
        client
            .request("csf.MH_Queue", &std::fs::read(sample("frame.bin")).unwrap())
            .unwrap()["seq"]
            .is_u64()
    );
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
        let text = text_of(file);
        let values = text.split('"').skip(1).step_by(2).filter(|value| {
            !value.contains("secret") && !value.contains("/hook") && !value.ends_with("00d")
        });
        values.for_each(|value| {
            assert!(shown.contains(value), "{value} of {file} is not in {shown}")
        });
    }
}

#[test]
fn every_command_still_has_its_flags() {
    let site = Site::on(binaries(), Database::sqlite(), None);
    for line in text_of("commands.txt").lines() {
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
    for words in [
        "migrate",
        "init",
        "user add a --group user",
        "params set value a value=1",
        "token create a --scope read",
        "table import a -",
    ] {
        site.csf_with(&Vec::from_iter(words.split(' ')), "a,b\n1,2")
            .fails_with(&["version 9999"]);
    }
    // Applications may upgrade late, and their events wait for the newer notifier.
    site.raise(1, "kept");
    Site::run(site.command(&[], "csf-notifier").arg("--drain"), "").fails_with(&["version 9999"]);
    assert_eq!(
        (rows_in_each_table(&site), site.depth("MH_Queue")),
        (before, 1)
    );
}
