//! `csf params`: manages connection profiles and named values.

use super::input::read_password;
use super::{Call, Exit, exit_with_usage_error};
use crate::output::{columns, fields};
use clap::error::ErrorKind;
use csf_parameterization::{ParameterKind, ParameterRow, ParameterStore};
use serde_json::json;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print one profile or value
    Get {
        kind: Kind,
        key: String,
        /// Print the password in plain text
        #[arg(long)]
        reveal: bool,
    },
    /// Add a profile or value, or change some of its columns
    Set {
        kind: Kind,
        key: String,
        /// An empty value clears the column. A named value has the one column `value`
        #[arg(value_name = "COLUMN=VALUE")]
        changes: Vec<String>,
        /// Read the password from standard input, which keeps it out of the process list
        #[arg(long)]
        password_stdin: bool,
    },
    /// List the profiles or values of one kind
    List { kind: Kind },
    /// Delete a profile or value
    Delete { kind: Kind, key: String },
    /// Seal (encrypt) the passwords that are still stored in plain text
    Seal,
    /// Add a new key to the key file, and seal every password with it
    Rekey,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Kind {
    Publish,
    Subscribe,
    Value,
}

impl From<Kind> for ParameterKind {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::Publish => Self::Publish,
            Kind::Subscribe => Self::Subscribe,
            Kind::Value => Self::Value,
        }
    }
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let store = ParameterStore::new(&call.settings()?)?;
    match command {
        Command::Get { kind, key, reveal } => {
            let row = if reveal {
                store.reveal(kind.into(), &key).await?
            } else {
                store.get(kind.into(), &key).await?
            };
            let lines = fields(row.cells());
            call.done(&row, lines)
        }
        Command::Set {
            kind,
            key,
            changes,
            password_stdin,
        } => {
            let password = if password_stdin {
                Some(read_password()?)
            } else {
                None
            };
            let mut cells: Vec<_> = changes.iter().map(|change| split_change(change)).collect();
            if let Some(password) = &password {
                cells.push(("password", password));
            }
            let is_new = store.set(kind.into(), &key, &cells).await?;
            let outcome = if is_new { "added" } else { "updated" };
            call.done(
                &json!({"key": key, "outcome": outcome}),
                [format!("{outcome} {key}")],
            )
        }
        Command::List { kind } => {
            let rows = store.list(kind.into()).await?;
            call.done(&rows, columns(rows.iter().map(summary_row)))
        }
        Command::Delete { kind, key } => {
            store.delete(kind.into(), &key).await?;
            call.done(
                &json!({"key": key, "outcome": "deleted"}),
                [format!("deleted {key}")],
            )
        }
        Command::Seal => {
            store.create_key()?;
            print_sealed_count(call, store.seal().await?)
        }
        Command::Rekey => print_sealed_count(call, store.rekey().await?),
    }
}

/// Splits `COLUMN=VALUE`. Anything else ends the process with a usage error.
fn split_change(change: &str) -> (&str, &str) {
    // The message does not quote the argument, since that may be part of a password.
    change.split_once('=').unwrap_or_else(|| {
        exit_with_usage_error(
            ErrorKind::ValueValidation,
            "write each change as COLUMN=VALUE",
        )
    })
}

/// Returns the key, with the value of a named value or the host of a profile.
fn summary_row(row: &ParameterRow) -> [String; 2] {
    let summary = row.get("value").or(row.get("hostname"));
    [row.key(), summary.unwrap_or_default()].map(String::from)
}

fn print_sealed_count(call: &Call, count: usize) -> Exit {
    call.done(&json!({"sealed": count}), [format!("{count} sealed")])
}
