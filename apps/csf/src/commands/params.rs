use super::{Call, Exit, read_password};
use crate::output::{columns, fields};
use csf_parameterization::{ParameterKind, ParameterRow, ParameterStore};
use serde_json::json;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print one profile or value
    Get {
        kind: Table,
        key: String,
        /// Print the password in clear
        #[arg(long)]
        reveal: bool,
    },
    /// Add a profile or value, or change some of its columns
    Set {
        kind: Table,
        key: String,
        /// An empty value clears the column. A named value has the one column `value`
        #[arg(value_name = "COLUMN=VALUE")]
        changes: Vec<String>,
        /// Read the password from standard input, which keeps it out of the process list
        #[arg(long)]
        password_stdin: bool,
    },
    /// List the profiles or values of one kind
    List { kind: Table },
    /// Delete a profile or value
    Delete { kind: Table, key: String },
    /// Seal the passwords that are still in clear
    Seal,
    /// Add a new key to the key file, and seal every password with it
    Rekey,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Table {
    Publish,
    Subscribe,
    Value,
}

impl From<Table> for ParameterKind {
    fn from(table: Table) -> Self {
        match table {
            Table::Publish => Self::Publish,
            Table::Subscribe => Self::Subscribe,
            Table::Value => Self::Value,
        }
    }
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let store = ParameterStore::new(&call.settings()?)?;
    let sealed = |count: usize| call.done(&json!({"sealed": count}), [format!("{count} sealed")]);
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
            let password = password_stdin.then(read_password).transpose()?;
            // The argument is not quoted back, since it may be part of a password.
            let Some(mut pairs) = changes
                .iter()
                .map(|change| change.split_once('='))
                .collect::<Option<Vec<_>>>()
            else {
                clap::Error::raw(
                    clap::error::ErrorKind::ValueValidation,
                    "write each change as COLUMN=VALUE\n",
                )
                .exit()
            };
            pairs.extend(password.as_deref().map(|password| ("password", password)));
            let outcome = if store.set(kind.into(), &key, &pairs).await? {
                "added"
            } else {
                "updated"
            };
            call.done(
                &json!({"key": key, "outcome": outcome}),
                [format!("{outcome} {key}")],
            )
        }
        Command::List { kind } => {
            let rows = store.list(kind.into()).await?;
            let line = |row: &ParameterRow| {
                [
                    row.key(),
                    row.get("value").or(row.get("hostname")).unwrap_or_default(),
                ]
                .map(String::from)
            };
            call.done(&rows, columns(rows.iter().map(line)))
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
            sealed(store.seal().await?)
        }
        Command::Rekey => sealed(store.rekey().await?),
    }
}
