//! Tests that run the binaries as a user would, against real servers.

#![allow(clippy::unwrap_used, clippy::panic, reason = "tests")]

mod commands;
mod dead_letters;
mod full_queues;
mod http;
mod inspection;
mod layering;
mod mail;
mod messages;
mod module_cycles;
mod operations;
mod outages;
mod pages;
mod pipeline;
mod refusing_tables;
mod settings_lookup;
mod snmp;
mod storms;
mod syncing;
mod tables;
mod version_1;
mod webhooks;

use csf_testkit::{CommandOutput, Mode, Nats, NatsVersion, Site};
use serde_json::Value;
use std::path::Path;

fn binaries() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_csf")).parent().unwrap()
}

/// Returns an installation on SQLite and the embedded queue.
fn embedded() -> Site {
    Site::new(binaries(), Mode::Embedded)
}

/// Returns an installation on Postgres and the oldest NATS server that we support.
fn on_servers() -> Site {
    Site::new(binaries(), Mode::Servers(NatsVersion::Packaged))
}

/// Returns the NATS server of an installation that has one.
fn nats(site: &Site) -> &Nats {
    site.nats.as_ref().unwrap()
}

/// Runs `csf-notifier` until it exits, which may be with a failure.
fn run_notifier(site: &Site, arguments: &[&str]) -> CommandOutput {
    Site::run(site.command(&[], "csf-notifier").args(arguments), "")
}

/// Splits a command line at its spaces.
fn split_arguments(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

/// Returns one field of a JSON object as text.
fn field_text(object: &Value, field: &str) -> String {
    match &object[field] {
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// Returns one field of each JSON object as text.
fn field_texts<'a>(objects: impl IntoIterator<Item = &'a Value>, field: &str) -> Vec<String> {
    objects
        .into_iter()
        .map(|object| field_text(object, field))
        .collect()
}

#[track_caller]
fn assert_contains(text: &str, expected: &str) {
    assert!(text.contains(expected), "{expected:?} is not in: {text}");
}

#[track_caller]
fn assert_lacks(text: &str, unwanted: &str) {
    assert!(!text.contains(unwanted), "{unwanted:?} is in: {text}");
}
