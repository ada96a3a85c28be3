use super::{Call, Exit, exit};
use crate::output::{columns, note};
use csf_core::Settings;
use csf_core::internal::SettingsExt;
use csf_core::internal::tables::TableSpec;
use csf_data_access::internal::{
    ImportFile, ImportOptions, ImportReport, ReadOptions, TableExt, TableFile, TextRows, write_csv,
};
use csf_data_access::{DataAccessError, Datasource, Datasources};
use csf_parameterization::internal::{ParameterKindExt, ParameterStoreExt};
use csf_parameterization::{ParameterKind, ParameterStore};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;
use std::path::PathBuf;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the tables and views, with their numbers of rows
    List(Place),
    /// Add and update rows from a CSV, TSV, xlsx or JSON file; a new table gets text columns
    Import(Import),
    /// Print a table as CSV, or with --json as an array of objects
    Export {
        table: String,
        #[command(flatten)]
        place: Place,
    },
}

#[derive(clap::Args)]
pub(crate) struct Place {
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
    #[arg(long, value_parser = delimiter, help_heading = "If the file is ambiguous")]
    delimiter: Option<u8>,
    /// The line with the column names, counted from 1
    #[arg(long, value_name = "LINE", help_heading = "If the file is ambiguous")]
    header_row: Option<std::num::NonZeroUsize>,
    /// The sheet of a workbook
    #[arg(long, help_heading = "If the file is ambiguous")]
    sheet: Option<String>,
    #[command(flatten)]
    place: Place,
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] => Ok(*byte),
        _ => Err("expected one ASCII character, or `tab`"),
    }
}

impl Place {
    fn datasource(&self, settings: &Settings, table: &str) -> Result<Datasource, DataAccessError> {
        Datasources::new(settings).get(
            self.datasource
                .as_deref()
                .unwrap_or(settings.datasource_of(table)),
        )
    }
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let settings = call.settings()?;
    match command {
        Command::List(place) => list(call, &place.datasource(&settings, "")?).await,
        Command::Import(arguments) => import(call, settings, arguments).await,
        Command::Export { table, place } => {
            export(
                call,
                &settings,
                &place.datasource(&settings, &table)?,
                &table,
            )
            .await
        }
    }
}

/// The profiles in `datasource`, which need not be where applications read them.
fn profile_store(settings: &Settings, datasource: &Datasource) -> anyhow::Result<ParameterStore> {
    let mut settings = settings.clone();
    settings.parameterization.datasource = datasource.name().into();
    Ok(ParameterStore::new(&settings)?)
}

async fn list(call: &Call, datasource: &Datasource) -> Exit {
    let (mut connection, mut tables) = (datasource.connect().await?, Vec::new());
    for name in connection.table_names().await? {
        // A view that is broken, or a table that is not ours to read, is still there.
        let rows = async {
            let table = connection.table(&name).await?;
            connection.count(&table).await
        };
        tables.push((rows.await.ok(), name));
    }
    let value: Vec<_> = tables
        .iter()
        .map(|(rows, name)| json!({"name": name, "rows": rows}))
        .collect();
    call.done(
        &value,
        columns(
            tables
                .into_iter()
                .map(|(rows, name)| [name, rows.map_or("?".into(), |rows| rows.to_string())]),
        ),
    )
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

async fn import(call: &Call, settings: Settings, arguments: Import) -> Exit {
    let Import {
        table: name,
        file,
        key,
        replace,
        dry_run,
        encoding,
        delimiter,
        header_row,
        sheet,
        place,
    } = arguments;
    let datasource = place.datasource(&settings, &name)?;
    let table = match datasource.connect().await?.table(&name).await {
        Err(DataAccessError::NoTable { .. }) => None,
        table => Some(table?),
    };
    let mut reading = ReadOptions::expecting(table.as_ref(), &key);
    (
        reading.encoding,
        reading.delimiter,
        reading.header_row,
        reading.sheet,
    ) = (encoding, delimiter, header_row.map(Into::into), sheet);

    // It draws only on a terminal.
    let bar = ProgressBar::new_spinner()
        .with_message("reading")
        .with_finish(indicatif::ProgressFinish::AndClear);
    bar.enable_steady_tick(std::time::Duration::from_millis(200));
    let mut file = TableFile::read(
        if file.as_os_str() == "-" {
            "/dev/stdin".as_ref()
        } else {
            &file
        },
        &reading,
    )?;
    if let Some(kind) = table
        .as_ref()
        .and_then(|table| table.spec())
        .and_then(ParameterKind::of_profile_table)
    {
        file = profile_store(&settings, &datasource)?
            .prepare_import(kind, file)
            .await?;
    }
    let mut options = ImportOptions::default();
    (options.key, options.replace, options.dry_run) = (key, replace, dry_run);
    let style = ProgressStyle::with_template("{bar:40} {human_pos} of {human_len} rows")?;
    let progress = |done: usize, total: usize| {
        bar.set_style(style.clone());
        bar.set_length(total as u64);
        bar.set_position(done as u64);
    };
    let report = datasource.import(&name, &file, &options, progress).await?;
    drop(bar);
    datasource.close().await;

    if file.header_line() > 1 && header_row.is_none() {
        note(&format!("took line {} for the header", file.header_line()));
    }
    let has_same_columns = |spec: &&&TableSpec| {
        spec.columns().len() > 1
            && spec
                .columns()
                .iter()
                .all(|column| file.rows().column(column).is_some())
    };
    if let Some(spec) = csf_core::internal::tables::ALL
        .iter()
        .find(has_same_columns)
        .filter(|_| report.created)
    {
        note(&format!(
            "warning: {name} is a new code table with the columns of {}; was that one meant?",
            spec.name()
        ));
    }
    if report.key.is_empty() && report.created {
        note("the new table has no key; give --key if its rows are to be updated later");
    }
    if report.key.is_empty() && !report.created && !replace && report.added > 0 {
        note(
            "the table has no key, so a changed row counts as a new one; give --key to update rows",
        );
    }
    call.done(&report, report_lines(&report, dry_run))
}

fn report_lines(report: &ImportReport, dry_run: bool) -> Vec<String> {
    let ImportReport {
        added,
        updated,
        removed,
        unchanged,
        created,
        differences,
        ..
    } = report;
    let shown = differences.iter().filter(|_| dry_run);
    let mut lines = columns(shown.map(|difference| {
        [
            difference.change.into(),
            difference.key.clone(),
            difference.detail.clone(),
        ]
    }));
    let (new, dry) = (
        if *created { "new table: " } else { "" },
        if dry_run {
            " (a dry run: nothing has changed)"
        } else {
            ""
        },
    );
    lines.push(format!(
        "{new}{added} added, {updated} updated, {removed} removed, {unchanged} unchanged{dry}"
    ));
    lines
}
