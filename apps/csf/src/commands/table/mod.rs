//! `csf table`: lists, imports, exports and drops tables.

mod datasource;
mod drop;
mod import;

use super::{Call, Exit, exit};
use crate::output::columns;
use csf_core::Settings;
use csf_data_access::Datasource;
use csf_data_access::internal::{TableExt, TextRows, write_csv};
use csf_parameterization::ParameterKind;
use csf_parameterization::internal::{ParameterKindExt, ParameterStoreExt};
use datasource::{DatasourceOption, profile_store};
use serde::Serialize;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the tables and views, with their numbers of rows
    List(DatasourceOption),
    /// Add and update rows from a CSV, TSV, xlsx or JSON file; a new table gets text columns
    Import(import::Arguments),
    /// Print a table as CSV, or with --json as an array of objects
    Export {
        table: String,
        #[command(flatten)]
        datasource: DatasourceOption,
    },
    /// Delete a code table with all its rows
    Drop(drop::Arguments),
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let settings = call.settings()?;
    match command {
        Command::List(datasource) => list(call, &datasource.resolve(&settings, "")?).await,
        Command::Import(arguments) => import::run(call, &settings, arguments).await,
        Command::Drop(arguments) => drop::run(call, &settings, arguments).await,
        Command::Export { table, datasource } => {
            let datasource = datasource.resolve(&settings, &table)?;
            export(call, &settings, &datasource, &table).await
        }
    }
}

#[derive(Serialize)]
struct ListedTable {
    name: String,
    /// The number of rows, or `None` if they cannot be counted.
    rows: Option<u64>,
}

async fn list(call: &Call, datasource: &Datasource) -> Exit {
    let mut connection = datasource.connect().await?;
    let mut tables = Vec::new();
    for name in connection.table_names().await? {
        // A broken view, or a table that we may not read, is listed all the same.
        let rows = match connection.table(&name).await {
            Ok(table) => connection.count(&table).await.ok(),
            Err(_) => None,
        };
        tables.push(ListedTable { name, rows });
    }
    let lines = columns(tables.iter().map(|table| {
        let rows = table.rows.map_or("?".into(), |rows| rows.to_string());
        [table.name.clone(), rows]
    }));
    call.done(&tables, lines)
}

async fn export(call: &Call, settings: &Settings, datasource: &Datasource, name: &str) -> Exit {
    let mut connection = datasource.connect().await?;
    let table = connection.table(name).await?;
    let rows = match table.spec().and_then(ParameterKind::of_profile_table) {
        Some(kind) => profile_store(settings, datasource)?.export(kind).await?,
        None => connection.read_all_text(&table).await?,
    };
    if call.output.json {
        return call.done(&rows, []);
    }
    write_csv(&rows, std::io::BufWriter::new(std::io::stdout().lock()))?;
    exit(true)
}
