//! Tests that run the binaries as a user would, against real servers.

#![allow(clippy::unwrap_used, clippy::panic, reason = "tests")]

mod chat_formats;
mod commands;
mod dead_letters;
mod event_log;
mod full_queues;
mod heartbeat;
mod http;
mod inspection;
mod jobs;
mod labels;
mod layering;
mod mail;
mod messages;
mod module_cycles;
mod operations;
mod outages;
mod pages;
mod pipeline;
mod receivers;
mod refusing_tables;
mod settings_lookup;
mod site_file;
mod snmp;
mod storms;
mod syncing;
mod table_guards;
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

/// Applies a site file, asserts that this succeeds, and returns the changes as they are printed.
#[track_caller]
fn apply(site: &Site, file: &str) -> String {
    site.csf_with(&["apply", "-"], file).exits(0).out
}

/// Returns the JSON objects of a `.jsonl` file.
fn json_lines(site: &Site, file: &str) -> Vec<Value> {
    let lines = site.lines(file);
    lines
        .iter()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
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
