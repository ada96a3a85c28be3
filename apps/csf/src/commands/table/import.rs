//! `csf table import`. Like the console's import, it is checked and recorded in the audit trail.

use super::datasource::{DatasourceOption, profile_store};
use crate::commands::{Call, Exit, exit, operator};
use crate::output::{columns, note};
use crate::service::Service;
use csf_core::internal::tables::{self, TableSpec};
use csf_core::internal::text::{is_misspelling, nearest, same_name};
use csf_core::internal::{SettingsExt, TableNamesExt};
use csf_core::{Finding, FindingLevel, Settings, describe};
use csf_data_access::internal::{
    ImportInTransaction, ImportOptions, ImportReport, ReadOptions, TableExt, TableFile,
};
use csf_data_access::{DataAccessError, Datasources, Table, Transaction};
use csf_parameterization::ParameterKind;
use csf_parameterization::internal::{ParameterKindExt, ParameterStoreExt};
use csf_site::internal::{AuditEntry, begin_change, new_findings};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(clap::Args)]
pub(crate) struct Arguments {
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
    /// Change nothing and fail if `csf check` would find a new error afterwards
    #[arg(long)]
    check: bool,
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

#[derive(Serialize)]
struct Outcome {
    #[serde(flatten)]
    report: ImportReport,
    /// What `csf check` finds after the import, and did not find before.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    findings: Vec<Finding>,
}

pub(super) async fn run(call: &Call, settings: &Settings, arguments: Arguments) -> Exit {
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
    // A large code table can take a while, and must not hold up the changes to the routing.
    let mut transaction = match spec {
        Some(_) => begin_change(&datasource).await?,
        None => datasource.begin_read_committed().await?,
    };
    let other_tables = transaction.table_names().await?;
    let report = transaction.import(name, &file, &options, progress).await?;
    drop(bar);

    let findings = find_new_problems(settings, &mut transaction, existing_table.as_ref()).await?;
    for finding in &findings {
        note(&finding.to_string());
    }
    if arguments.check
        && findings
            .iter()
            .any(|finding| finding.level() == FindingLevel::Error)
    {
        transaction.rollback().await?;
        note("nothing has changed");
        call.output
            .show(&serde_json::json!({"findings": findings}), [])?;
        return exit(false);
    }
    if options.dry_run {
        transaction.rollback().await?;
    } else {
        transaction.commit().await?;
        if report.has_changes() {
            record(settings, name, &report.describe(file.name())).await;
        }
    }
    datasource.close().await;

    if file.header_line() > 1 && arguments.header_row.is_none() {
        note(&format!("took line {} for the header", file.header_line()));
    }
    if report.created {
        note_similar_table(settings, name, &file, &other_tables);
    }
    note_missing_key(&report, options.replace);
    let lines = report_lines(&report, options.dry_run);
    call.done(&Outcome { report, findings }, lines)
}

async fn find_new_problems(
    settings: &Settings,
    transaction: &mut Transaction,
    table: Option<&Table>,
) -> anyhow::Result<Vec<Finding>> {
    // A table of the same name in another datasource steers nothing.
    let is_in_use = |table: &&Table| {
        same_name(
            transaction.datasource().name(),
            settings.datasource_of(table.name()),
        )
    };
    let Some(table) = table
        .filter(is_in_use)
        .filter(|table| table.spec().is_some())
    else {
        return Ok(Vec::new());
    };
    let inspector = Service::new(settings)?.notifier.inspector();
    Ok(new_findings(&inspector, transaction, table).await?)
}

/// Records a change that has been made. A script's role may lack the right to write the audit
/// trail, so a failure is only a warning.
pub(super) async fn record(settings: &Settings, table: &str, detail: &str) {
    let datasources = Datasources::new(settings);
    let entry = AuditEntry {
        user: &operator(),
        subject: table,
        detail,
    };
    if let Err(error) = entry.record(settings, &datasources).await {
        note(&format!(
            "warning: the audit trail lacks this change: {}",
            describe(&error)
        ));
    }
    datasources.close().await;
}

/// Points out that the name of a new table looks mistyped.
fn note_similar_table(settings: &Settings, name: &str, file: &TableFile, other_tables: &[String]) {
    let undo = format!("`csf table drop {name}` removes the new one");
    if let Some(spec) = tables::ALL.iter().find(|spec| has_columns_of(file, spec)) {
        let table = settings.tables.table(spec);
        note(&format!(
            "warning: {name} is a new code table with the columns of {table}; was that one meant? {undo}"
        ));
        return;
    }
    let framework_tables = tables::ALL.iter().map(|spec| settings.tables.table(spec));
    let known = other_tables
        .iter()
        .map(String::as_str)
        .chain(framework_tables);
    if let Some(similar) = nearest(name, known.filter(|known| is_misspelling(name, known))) {
        note(&format!(
            "warning: {name} is a new code table; was {similar} meant? {undo}"
        ));
    }
}

fn note_missing_key(report: &ImportReport, replace: bool) {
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
    let mut summary = report.summary();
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
