//! `csf table`: lists, imports and exports tables.

use super::{Call, Exit, exit};
use crate::output::{columns, note};
use csf_core::Settings;
use csf_core::internal::SettingsExt;
use csf_core::internal::tables::{self, TableSpec};
use csf_data_access::internal::{
    ImportFile, ImportOptions, ImportReport, ReadOptions, TableExt, TableFile, TextRows, write_csv,
};
use csf_data_access::{DataAccessError, Datasource, Datasources};
use csf_parameterization::internal::{ParameterKindExt, ParameterStoreExt};
use csf_parameterization::{ParameterKind, ParameterStore};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the tables and views, with their numbers of rows
    List(DatasourceOption),
    /// Add and update rows from a CSV, TSV, xlsx or JSON file; a new table gets text columns
    Import(Import),
    /// Print a table as CSV, or with --json as an array of objects
    Export {
        table: String,
        #[command(flatten)]
        datasource: DatasourceOption,
    },
}

#[derive(clap::Args)]
pub(crate) struct DatasourceOption {
    /// The datasource [default: the one that the table's component uses]
    #[arg(long, value_name = "NAME")]
    datasource: Option<String>,
}

#[derive(clap::Args)]
pub(crate) struct Import {
    table: String,
    /// The file; - is standard input
    file: PathBuf,
    /// A column that identifies a row; repeat it for several [default: the table's own key]
    #[arg(long, value_name = "COLUMN")]
    key: Vec<String>,
    /// Also delete the rows that the file does not have
    #[arg(long)]
    replace: bool,
    /// Show the difference, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// The file's encoding, such as windows-1250
    #[arg(long, help_heading = "If the file is ambiguous")]
    encoding: Option<String>,
    /// The character between cells, or `tab`
    #[arg(long, value_parser = parse_delimiter, help_heading = "If the file is ambiguous")]
    delimiter: Option<u8>,
    /// The line with the column names, counted from 1
    #[arg(long, value_name = "LINE", help_heading = "If the file is ambiguous")]
    header_row: Option<std::num::NonZeroUsize>,
    /// The sheet of a workbook
    #[arg(long, help_heading = "If the file is ambiguous")]
    sheet: Option<String>,
    #[command(flatten)]
    datasource: DatasourceOption,
}

fn parse_delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] => Ok(*byte),
        _ => Err("expected one ASCII character, or `tab`"),
    }
}

impl DatasourceOption {
    /// Returns the datasource that the option names, or else the one that holds `table`.
    fn resolve(&self, settings: &Settings, table: &str) -> Result<Datasource, DataAccessError> {
        let name = match &self.datasource {
            Some(name) => name.as_str(),
            None => settings.datasource_of(table),
        };
        Datasources::new(settings).get(name)
    }
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let settings = call.settings()?;
    match command {
        Command::List(datasource) => list(call, &datasource.resolve(&settings, "")?).await,
        Command::Import(arguments) => import(call, &settings, arguments).await,
        Command::Export { table, datasource } => {
            let datasource = datasource.resolve(&settings, &table)?;
            export(call, &settings, &datasource, &table).await
        }
    }
}

/// Returns a store for the profiles in `datasource`, which may differ from the datasource that
/// applications read profiles from.
fn profile_store(settings: &Settings, datasource: &Datasource) -> anyhow::Result<ParameterStore> {
    let mut settings = settings.clone();
    settings.parameterization.datasource = datasource.name().into();
    Ok(ParameterStore::new(&settings)?)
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

async fn import(call: &Call, settings: &Settings, arguments: Import) -> Exit {
    let name = &arguments.table;
    let datasource = arguments.datasource.resolve(settings, name)?;
    let existing_table = match datasource.connect().await?.table(name).await {
        Ok(table) => Some(table),
        Err(DataAccessError::NoTable { .. }) => None,
        Err(error) => return Err(error.into()),
    };

    let mut read_options = ReadOptions::expecting(existing_table.as_ref(), &arguments.key);
    read_options.encoding = arguments.encoding;
    read_options.delimiter = arguments.delimiter;
    read_options.header_row = arguments.header_row.map(Into::into);
    read_options.sheet = arguments.sheet;
    let path = if arguments.file.as_os_str() == "-" {
        Path::new("/dev/stdin")
    } else {
        &arguments.file
    };

    // The bar is drawn only on a terminal.
    let bar = ProgressBar::new_spinner()
        .with_message("reading")
        .with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(200));
    let mut file = TableFile::read(path, &read_options)?;
    let spec = existing_table.as_ref().and_then(|table| table.spec());
    if let Some(kind) = spec.and_then(ParameterKind::of_profile_table) {
        let store = profile_store(settings, &datasource)?;
        file = store.prepare_import(kind, file).await?;
    }

    let mut options = ImportOptions::default();
    options.key = arguments.key;
    options.replace = arguments.replace;
    options.dry_run = arguments.dry_run;
    let style = ProgressStyle::with_template("{bar:40} {human_pos} of {human_len} rows")?;
    let progress = |done: usize, total: usize| {
        bar.set_style(style.clone());
        bar.set_length(total as u64);
        bar.set_position(done as u64);
    };
    let report = datasource.import(name, &file, &options, progress).await?;
    drop(bar);
    datasource.close().await;

    if file.header_line() > 1 && arguments.header_row.is_none() {
        note(&format!("took line {} for the header", file.header_line()));
    }
    note_likely_mistakes(name, &file, &report, options.replace);
    call.done(&report, report_lines(&report, options.dry_run))
}

/// Points out a table name that looks mistyped, and a missing key.
fn note_likely_mistakes(name: &str, file: &TableFile, report: &ImportReport, replace: bool) {
    if report.created
        && let Some(spec) = tables::ALL.iter().find(|spec| has_columns_of(file, spec))
    {
        note(&format!(
            "warning: {name} is a new code table with the columns of {}; was that one meant?",
            spec.name()
        ));
    }
    if report.key.is_empty() {
        if report.created {
            note("the new table has no key; give --key if its rows are to be updated later");
        } else if !replace && report.added > 0 {
            note(
                "the table has no key, so a changed row counts as a new one; \
                 give --key to update rows",
            );
        }
    }
}

/// Returns true if the file has every column of a framework table. Tables with a single column are
/// ignored, since they would match by chance.
fn has_columns_of(file: &TableFile, spec: &TableSpec) -> bool {
    let columns = spec.columns();
    columns.len() > 1
        && columns
            .iter()
            .all(|column| file.rows().column(column).is_some())
}

fn report_lines(report: &ImportReport, dry_run: bool) -> Vec<String> {
    let mut summary = format!(
        "{} added, {} updated, {} removed, {} unchanged",
        report.added, report.updated, report.removed, report.unchanged
    );
    if report.created {
        summary.insert_str(0, "new table: ");
    }
    if !dry_run {
        return vec![summary];
    }
    let mut lines = columns(report.differences.iter().map(|difference| {
        [
            difference.change.into(),
            difference.key.clone(),
            difference.detail.clone(),
        ]
    }));
    lines.push(format!("{summary} (a dry run: nothing has changed)"));
    lines
}
