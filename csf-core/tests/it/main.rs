//! Settings from files, in the old format and the new.

#![allow(clippy::unwrap_used, reason = "tests")]

mod paths;
mod transports;

use csf_core::internal::{SecretUrlExt, TableNamesExt};
use csf_core::internal::{convert_properties, tables};
use csf_core::{Settings, describe};
use std::path::Path;
use std::time::Duration;

fn error(toml: &str) -> String {
    describe(&Settings::from_toml(toml, "/site").unwrap_err())
}

#[derive(Debug)]
struct Converted {
    settings: Settings,
    warnings: Vec<String>,
}

fn convert(properties: impl AsRef<[u8]>) -> Result<Converted, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, properties).unwrap();
    let conversion = convert_properties(file.path()).map_err(|error| describe(&error))?;
    Ok(Converted {
        settings: Settings::from_toml(&conversion.toml, "/site").unwrap(),
        warnings: conversion.warnings,
    })
}

#[test]
fn the_shipped_file_says_what_the_defaults_are() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../arch.toml");
    let shipped = std::fs::read_to_string(path).unwrap();
    assert_eq!(
        Settings::from_toml(&shipped, "/site").unwrap().to_toml(),
        Settings::from_toml("", "/site").unwrap().to_toml()
    );
    let is_example = |line: &str| line.starts_with("# [") || line.split(' ').nth(2) == Some("=");
    let uncommented: Vec<_> = shipped
        .lines()
        .map(|line| {
            if is_example(line) {
                line.trim_start_matches("# ")
            } else {
                line
            }
        })
        .collect();
    let with_examples = Settings::from_toml(&uncommented.join("\n"), "/site").unwrap();
    assert_eq!(with_examples.queue.replicas, 3);
}

#[test]
fn relative_paths_start_at_the_folder() {
    let toml = "datasources.Other.url = 'sqlite://a/b.db'\nnotification.file_roots = ['x', '/y']";
    let settings = Settings::from_toml(toml, "/site").unwrap();
    assert_eq!(
        settings.datasources["other"].url.sqlite_path(),
        Some(Path::new("/site/a/b.db"))
    );
    assert_eq!(
        settings.datasources["archdb"].url.sqlite_path(),
        Some(Path::new("/site/data/arch.db"))
    );
    assert_eq!(
        settings.notification.file_roots,
        [Path::new("/site/x"), Path::new("/y")]
    );
}

#[test]
fn a_mistake_is_named_with_its_fix() {
    for (toml, message) in [
        (
            "[queue]\nprefx = 'a'",
            "unknown setting queue.prefx; the nearest known one is queue.prefix",
        ),
        (
            "[notifcation]\nqueue = 'a'",
            "unknown setting notifcation; the nearest known one is notification",
        ),
        (
            "notification.retry.frist = '1s'",
            "the nearest known one is notification.retry.first",
        ),
        (
            "datasources.a.uri = 'x'",
            "the nearest known one is datasources.a.url",
        ),
        (
            "tables.mh_loging_level.name = 'x'",
            "the nearest known one is tables.mh_logging_level",
        ),
        (
            "tables.mh_logging_level.columns.severity = 'x'",
            "tables.mh_logging_level.columns.msg_severity",
        ),
        (
            "message_handling.refresh = 2",
            "setting message_handling.refresh: \"2\" is not a duration",
        ),
        (
            "smtp.tls = 'ssl'",
            "setting smtp.tls: \"ssl\" is not one of opportunistic, starttls",
        ),
        (
            "queue.url = 'amqp://x'",
            "setting queue.url: expected a URL that starts with sqlite://",
        ),
        (
            "queue.replicas = 'many'",
            "setting queue.replicas: expected an integer",
        ),
        ("notification.datasource = 'nope'", "add [datasources.nope]"),
        ("http.listen = 8080", "an address and a port"),
        (
            "smtp.oauth2.scope = 'mail'",
            "either token_file or token_url",
        ),
        ("webhooks.chat.format = 'irc'", "not one of json, text"),
        ("\n\n[queue", "line 3"),
        (
            "[smtp]\npassword = 'a'\npassword = 'b'",
            "line 3: password is given twice",
        ),
        ("[smtp]\n[queue]\n[smtp]", "line 3: smtp is given twice"),
        ("snmp.targets.a.version = 1", "\"1\" is not one of v2c, v3"),
    ] {
        assert!(error(toml).contains(message), "{toml}: {}", error(toml));
    }
}

#[test]
fn no_secret_is_shown() {
    let toml = "datasources.archdb = { url = 'postgres://u:hunter2@h/d', password = 'hunter2' }
        queue = { url = 'nats://hunter2@h', password = 'hunter2', token = 'hunter2' }
        smtp = { url = 'smtp://u:hunter2@h', password = 'hunter2' }
        snmp.community = 'hunter2'
        snmp.targets.a = { auth_password = 'hunter2', priv_password = 'hunter2' }";
    let settings = Settings::from_toml(toml, "/site").unwrap();
    let broken = [
        "smtp.password = \"hunter2",
        "smtp.password = hunter2",
        "smtp = 'hunter2'",
        "smtp.connections = 'hunter2'",
        "smtp.url = 'u:hunter2@h'",
    ];
    let mut outputs = Vec::from(broken.map(error));
    outputs.push(settings.to_toml());
    outputs.push(format!("{settings:?}"));
    for shown in outputs {
        assert!(!shown.contains("hunter2"), "{shown}");
    }
    assert_eq!(
        settings.smtp.password().unwrap().unwrap().expose(),
        "hunter2"
    );
}

#[test]
fn a_secret_file_is_read_only_by_those_who_need_it() {
    let folder = tempfile::tempdir().unwrap();
    let settings = Settings::from_toml("smtp.password_file = 'secret'", folder.path()).unwrap();
    assert!(describe(&settings.smtp.password().unwrap_err()).contains("secret: No such file"));
    std::fs::write(folder.path().join("secret"), "two words \r\n").unwrap();
    assert_eq!(
        settings.smtp.password().unwrap().unwrap().expose(),
        "two words "
    );
}

#[test]
fn a_file_is_read_as_windows_saves_it() {
    let folder = tempfile::tempdir().unwrap();
    let text = "\u{feff}\r\n[message_handling]\r\n\r\ntoken = '§'\r\n";
    for bytes in [
        text.as_bytes().to_vec(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        std::fs::write(folder.path().join("arch.toml"), bytes).unwrap();
        let settings = Settings::load_from(folder.path()).unwrap();
        assert_eq!(settings.message_handling.token, "§");
    }
}

#[test]
fn properties_are_read_as_java_reads_them() {
    let properties = b"! comment\r\n\
        MH_EVENT_TOPIC : Events\r\n\
        MH_MSG_TOKEN \\u00a7\r\n\
        MH_SEVERITY_COLUMN=MESSAGE_\\\r\n    SEVERITY\r\n\
        MH_RECEIVER_TIMEOUT=7 \r\n\
        NOTIF_ERROR_LOG_FILE=D:\\\\logs\\\\error.log\r\n\
        MH_DB=Main\r\n\
        OLD_THING=1\r\n\
        NOTIF_EMAIL_DEF_FROM_ADDRESS=a@example.com\r\n\
        NOTIF_EMAIL_DEF_TO_ADDRESS1=b@example.com\r\n\
        NOTIF_EMAIL_DEF_TO_NAME1=Z\xfcrich\r\n";
    let Converted { settings, warnings } = convert(properties).unwrap();
    assert_eq!(settings.message_handling.queue, "Events");
    assert_eq!(settings.message_handling.token, "§");
    assert_eq!(
        settings.tables.column(&tables::LEVELS, "msg_severity"),
        "MESSAGE_SEVERITY"
    );
    assert_eq!(settings.queue.receive_timeout, Duration::from_secs(7));
    let error_log = &settings.notification.error_log;
    assert!(error_log.ends_with("D:\\logs\\error.log"), "{error_log:?}");
    assert_eq!(
        settings.notification.fallback_mail.unwrap().to,
        ["Zürich <b@example.com>"]
    );
    for expected in ["datasources.main.url", "OLD_THING", "Latin-1"] {
        assert!(warnings.concat().contains(expected), "{warnings:?}");
    }
}

#[test]
fn a_property_that_cannot_be_read_is_refused_by_name() {
    let error = convert("MH_PORT_NUMBER=many").unwrap_err();
    assert!(
        error.contains("MH_PORT_NUMBER: \"many\" is not a number"),
        "{error}"
    );
    for path in [
        r"D:\logs\new.log",
        r"C:\temp",
        r"C:\users",
        r"\\server\share",
    ] {
        let error = convert(format!("\nDATA_ACCESS_LOG={path}")).unwrap_err();
        assert!(
            error.contains("line 2: DATA_ACCESS_LOG has single backslashes"),
            "{error}"
        );
    }
}

#[test]
fn a_library_loads_a_file_with_newer_settings_and_refuses_only_those_in_its_own_sections() {
    use csf_core::internal::{KnownSettings, load_strictly};
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("arch.toml");
    let newer = "[future]\na = 1\n[smtp]\ntimeout = '7s'\nnovel = 2\n\
                 [webhooks.'a.b']\nnovel = 3\n[tables.future_table]\nname = 'x'\n";
    std::fs::write(&file, newer).unwrap();
    let settings = Settings::load_from(&file).unwrap();
    assert_eq!(settings.smtp.timeout.as_secs(), 7);
    settings.require_known(&["codedecode"]).unwrap();
    let error = settings.require_known(&["smtp"]).unwrap_err().to_string();
    assert!(error.starts_with("unknown setting smtp.novel"), "{error}");
    assert!(load_strictly(Some(&file), true).is_err());

    std::fs::write(&file, "[queue]\nulr = 'nats://a'").unwrap();
    let error = Settings::load_from(&file).unwrap_err().to_string();
    assert!(
        error.ends_with("the nearest known one is queue.url"),
        "{error}"
    );
}
