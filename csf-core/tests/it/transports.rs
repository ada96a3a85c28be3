//! `[transports.NAME]`, read into a user's own type.

use csf_core::settings::SettingsPath;
use csf_core::{Secret, Settings, describe};
use serde::de::value::{self, StrDeserializer};
use serde::{Deserialize, Deserializer};
use std::path::Path;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Sms {
    url: String,
    token: Option<Secret>,
    ca_file: Option<SettingsPath>,
    #[serde(default)]
    limits: Limits,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Limits {
    retries: u8,
    lists: Vec<SettingsPath>,
    mode: Option<Mode>,
    separator: Option<char>,
    #[serde(deserialize_with = "refuse_and_quote")]
    refused: (),
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Mode {
    Flash,
}

fn refuse_and_quote<'de, D: Deserializer<'de>>(deserializer: D) -> Result<(), D::Error> {
    let text = String::deserialize(deserializer)?;
    Err(serde::de::Error::custom(format!("cannot use {text}")))
}

fn settings(toml: &str) -> Settings {
    Settings::from_toml(toml, "/site").unwrap()
}

#[test]
fn a_section_is_read_with_its_secrets_and_paths() {
    let settings = settings(
        "[transports.Sms]
        url = 'https://sms.example'
        token = 'hunter2'
        ca_file = './sms.pem'
        limits = { retries = '3', lists = ['a', '/b'], mode = 'flash', separator = ';' }",
    );
    let sms: Sms = settings.transport("SMS").unwrap();
    assert_eq!(sms.url, "https://sms.example");
    assert_eq!(sms.token.unwrap().expose(), "hunter2");
    assert_eq!(sms.ca_file.as_deref(), Some(Path::new("/site/sms.pem")));
    assert_eq!(sms.limits.retries, 3);
    assert_eq!(&*sms.limits.lists[0], Path::new("/site/a"));
    assert_eq!(&*sms.limits.lists[1], Path::new("/b"));
    assert_eq!(sms.limits.mode, Some(Mode::Flash));
    assert_eq!(sms.limits.separator, Some(';'));
}

#[test]
fn a_missing_section_reads_as_an_empty_one() {
    let settings = settings("");
    assert_eq!(settings.transport::<Limits>("sms").unwrap().retries, 0);
    let error = settings.transport::<Sms>("sms").unwrap_err();
    assert_eq!(describe(&error), "setting transports.sms.url: is missing");
}

#[test]
fn an_error_names_the_full_key_and_quotes_no_value() {
    for (line, expected) in [
        (
            "tokn = 'hunter2'",
            "transports.sms.tokn; the nearest known one is transports.sms.token",
        ),
        (
            "limits.retrys = 'hunter2'",
            "the nearest known one is transports.sms.limits.retries",
        ),
        (
            "token = ['hunter2']",
            "transports.sms.token: expected a string",
        ),
        (
            "limits = 'hunter2'",
            "transports.sms.limits: expected struct Limits",
        ),
        (
            "limits.retries = 'hunter2'",
            "transports.sms.limits.retries: expected an integer",
        ),
        (
            "limits.lists = [['hunter2']]",
            "transports.sms.limits.lists[0]: expected a string",
        ),
        (
            "limits.separator = 'hunter2'",
            "transports.sms.limits.separator: expected a character",
        ),
        ("limits.mode = 'hunter2'", "transports.sms.limits.mode: "),
        (
            "limits.refused = 'hunter2'",
            "transports.sms.limits.refused: ",
        ),
    ] {
        let settings = settings(&format!("[transports.sms]\nurl = 'x'\n{line}"));
        let error = settings.transport::<Sms>("sms").unwrap_err();
        assert!(describe(&error).contains(expected), "{line}: {error}");
        assert!(!format!("{error:?}").contains("hunter2"), "{error:?}");
    }
}

#[test]
fn a_section_must_be_a_table_and_be_given_once() {
    assert_eq!(
        crate::error("transports.sms = 'hunter2'"),
        "setting transports.sms: expected a map"
    );
    let twice = crate::error("[transports.sms]\n[transports.SMS]");
    assert!(twice.contains("is given twice"), "{twice}");
}

#[test]
fn every_value_is_masked() {
    let settings = settings("[transports.sms]\nurl = 'hunter2'\npin = 987654\nx.y = ['hunter2']");
    for shown in [settings.to_toml(), format!("{settings:?}")] {
        assert!(shown.contains("pin"), "{shown}");
        assert!(!shown.contains("hunter2"), "{shown}");
        assert!(!shown.contains("987654"), "{shown}");
    }
    assert!(
        settings
            .to_toml()
            .contains("[transports.sms]\npin = \"********\"")
    );
}

#[test]
fn settings_with_no_section_show_none() {
    assert!(!settings("").to_toml().contains("transports"));
}

#[test]
fn a_path_that_is_deserialized_elsewhere_stays_relative() {
    settings("").transport::<Limits>("sms").unwrap();
    let path = SettingsPath::deserialize(StrDeserializer::<value::Error>::new("a")).unwrap();
    assert_eq!(&*path, Path::new("a"));
}
