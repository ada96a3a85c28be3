//! `csf table drop`: deletes a code table.

use super::datasource::DatasourceOption;
use super::import::record;
use crate::commands::{Call, Exit};
use csf_core::Settings;
use csf_core::internal::tables::DATABASES;
use csf_core::internal::text::same_name;
use csf_core::internal::{SettingsExt, TableNamesExt};
use csf_data_access::internal::TextRows;
use csf_data_access::{DataAccessError, Datasource, Datasources};
use serde_json::json;
use std::io::{IsTerminal, Write};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    table: String,
    /// Do not ask first; the command asks only on a terminal
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    datasource: DatasourceOption,
}

pub(super) async fn run(call: &Call, settings: &Settings, arguments: Arguments) -> Exit {
    let name = arguments.table.trim();
    anyhow::ensure!(!name.contains('.'), "name the table without its schema");
    anyhow::ensure!(
        settings.tables.find(name).is_none() && !same_name(name, "csf_migrations"),
        "{name} is one of the framework's tables; only a code table can be dropped"
    );
    let datasource = arguments.datasource.resolve(settings, name)?;
    if let Some(destination) = destination_in(settings, &datasource, name).await? {
        anyhow::bail!(
            "{name} gets the events of the destination {destination}; only a code table can be dropped"
        );
    }

    let mut connection = datasource.connect().await?;
    let table = connection.table(name).await?;
    let rows = connection.count(&table).await?;
    if !arguments.yes && std::io::stdin().is_terminal() {
        write!(
            std::io::stderr(),
            "Delete {name} with its {rows} rows? [y/N] "
        )?;
        let mut answer = String::new();
        std::io::stdin().read_line(&mut answer)?;
        anyhow::ensure!(
            csf_core::internal::text::flag(&answer) == Some(true),
            "nothing has changed"
        );
    }
    connection
        .execute(&format!("DROP TABLE {}", table.sql_name()), &[])
        .await?;
    drop(connection);
    datasource.close().await;
    record(
        settings,
        name,
        &format!("dropped the table with its {rows} rows"),
    )
    .await;
    call.done(
        &json!({"dropped": name, "rows": rows}),
        [format!("dropped {name} with its {rows} rows")],
    )
}

/// Returns the name of a database destination that writes to the table.
async fn destination_in(
    settings: &Settings,
    datasource: &Datasource,
    table: &str,
) -> Result<Option<String>, DataAccessError> {
    let steering = Datasources::new(settings).get(settings.datasource_of(DATABASES.name()))?;
    let mut connection = steering.connect().await?;
    let destinations = connection.table(DATABASES.name()).await?;
    let rows = connection
        .read_text(&destinations, DATABASES.columns())
        .await?;
    let found = rows.rows().find(|row| {
        let unqualified = row
            .get_trimmed("db_table")
            .rsplit('.')
            .next()
            .unwrap_or_default();
        same_name(row.get_trimmed("db_name"), datasource.name()) && same_name(unqualified, table)
    });
    Ok(found.map(|row| row.get_trimmed("notif_destination").into()))
}
