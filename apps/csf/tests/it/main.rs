//! The binaries, from outside, against real servers.

#![allow(clippy::unwrap_used, clippy::panic, reason = "tests")]

mod commands;
mod dead_letters;
mod finding;
mod http;
mod inspection;
mod layering;
mod mail;
mod messages;
mod no_room;
mod operations;
mod outages;
mod pages;
mod pipeline;
mod refusing_tables;
mod snmp;
mod storms;
mod syncing;
mod tables;
mod version_1;
mod webhooks;

use csf_testkit::{Mode, NatsVersion, Site};
use std::path::Path;

fn binaries() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_csf")).parent().unwrap()
}

fn embedded() -> Site {
    Site::new(binaries(), Mode::Embedded)
}

/// Postgres, and the oldest NATS server that we support.
fn on_servers() -> Site {
    Site::new(binaries(), Mode::Servers(NatsVersion::Packaged))
}

/// One field of each object of an array, as text.
fn each<'a>(array: impl IntoIterator<Item = &'a serde_json::Value>, field: &str) -> Vec<String> {
    array
        .into_iter()
        .map(|object| {
            object[field]
                .as_str()
                .map_or_else(|| object[field].to_string(), String::from)
        })
        .collect()
}
