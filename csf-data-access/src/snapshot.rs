//! The last good copy of some framework tables, in memory and optionally on disk.

use crate::sql::{DatasourceExt, read_together};
use crate::text_table::{TextRow, TextTable};
use crate::{DataAccessError, Datasource};
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::TableSpec;
use csf_core::{Finding, Timestamp, describe};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use tokio::task::JoinHandle;

/// How long the first read, and each later one, holds up its caller. A slower one is collected next
/// time.
const FIRST_PATIENCE: Duration = Duration::from_secs(3);
const PATIENCE: Duration = Duration::from_millis(500);

type Reading = Vec<Result<TextTable, String>>;

/// Copies of framework tables, with their columns in the default order.
#[derive(Debug, Clone, Default)]
pub struct TableCopies {
    tables: BTreeMap<&'static str, Arc<TextTable>>,
    findings: Vec<Finding>,
}

impl TableCopies {
    /// Whether the table has ever been read.
    pub fn has(&self, spec: &TableSpec) -> bool {
        self.tables.contains_key(spec.name())
    }

    /// The rows of a table; none if it has never been read.
    pub fn rows(&self, spec: &TableSpec) -> impl Iterator<Item = TextRow<'_>> + use<'_> {
        self.tables
            .get(spec.name())
            .into_iter()
            .flat_map(|table| table.rows())
    }

    /// Why the last read of a table failed.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }
}

/// A finding about one row, which it quotes.
pub fn describe_row(table: &str, row: TextRow<'_>, problem: impl std::fmt::Display) -> String {
    let cells: Vec<_> = row
        .cells()
        .map(|cell| csf_core::internal::text::cut(cell.map_or("NULL", str::trim), 80))
        .collect();
    format!("{table} ({}): {problem}", cells.join(", "))
}

/// Reads a set of tables again and again. One that cannot be read keeps its last good copy.
#[derive(Debug)]
pub struct TableReader {
    datasource: Datasource,
    specs: &'static [&'static TableSpec],
    copies: TableCopies,
    cached_in: Option<PathBuf>,
    /// With when it began.
    under_way: Option<(Timestamp, JoinHandle<Reading>)>,
    as_of: Option<Timestamp>,
    patience: Duration,
    proposed: Option<(&'static TableSpec, TextTable)>,
}

impl TableReader {
    /// A reader that has read nothing yet.
    pub fn new(datasource: Datasource, specs: &'static [&'static TableSpec]) -> Self {
        let copies = TableCopies::default();
        Self {
            datasource,
            specs,
            copies,
            cached_in: None,
            under_way: None,
            as_of: None,
            patience: FIRST_PATIENCE,
            proposed: None,
        }
    }

    /// Starts from the copies in `file`, and keeps it up to date.
    pub fn cached_in(mut self, file: PathBuf) -> Self {
        self.copies.tables = restore(&file, self.specs).unwrap_or_default();
        Self {
            cached_in: Some(file),
            ..self
        }
    }

    /// Waits for each read to end, for a caller that reads once.
    pub fn waiting_for_each_read(self) -> Self {
        Self {
            patience: Duration::MAX,
            ..self
        }
    }

    /// Takes these rows for one of its tables, to see what a change would do.
    pub fn with_proposed_rows(self, proposed: Option<(&'static TableSpec, TextTable)>) -> Self {
        Self { proposed, ..self }
    }

    /// The copies in force.
    pub fn copies(&self) -> &TableCopies {
        &self.copies
    }

    /// When the last read of all the tables began.
    pub fn as_of(&self) -> Option<Timestamp> {
        self.as_of
    }

    /// Reads the tables, and says whether the copies or the findings changed.
    pub async fn read(&mut self) -> bool {
        let (datasource, specs) = (self.datasource.clone(), self.specs);
        let (began, task) = self
            .under_way
            .get_or_insert_with(|| (Timestamp::now(), tokio::spawn(read_all(datasource, specs))));
        let began = *began;
        let is_first = self.patience == FIRST_PATIENCE;
        let outcome = tokio::time::timeout(self.patience, task).await;
        self.patience = if is_first { PATIENCE } else { self.patience };
        let reading = match outcome {
            Ok(finished) => {
                self.under_way = None;
                finished.unwrap_or_else(|error| vec![Err(error.to_string())])
            }
            Err(_) if is_first => vec![Err(format!(
                "datasource {} is slow to answer",
                self.datasource.name()
            ))],
            Err(_) => return false,
        };
        if reading.iter().all(Result::is_ok) {
            self.as_of = Some(began);
        }
        let (mut changed, mut findings) = (false, Vec::new());
        for (spec, table) in self.specs.iter().zip(reading) {
            match self
                .proposed
                .as_ref()
                .filter(|(proposed, _)| proposed == spec)
                .map_or(table, |(_, rows)| Ok(rows.clone()))
            {
                Ok(table)
                    if self
                        .copies
                        .tables
                        .get(spec.name())
                        .is_some_and(|old| **old == table) => {}
                Ok(table) => {
                    self.copies.tables.insert(spec.name(), Arc::new(table));
                    changed = true;
                }
                Err(problem) => findings.push(Finding::error(problem)),
            }
        }
        if let Some(file) = self.cached_in.clone().filter(|_| changed) {
            let copies = self.copies.clone();
            if let Ok(Err(error)) = tokio::task::spawn_blocking(move || keep(&file, &copies)).await
            {
                findings.push(Finding::warning(describe(&error)));
            }
        }
        changed |= findings != self.copies.findings;
        self.copies.findings = findings;
        changed
    }
}

async fn read_all(datasource: Datasource, specs: &[&'static TableSpec]) -> Reading {
    let tables = match read_together(&datasource, specs).await {
        Ok(tables) => tables,
        Err(error) => return vec![Err(describe(&error))],
    };
    let described = |(spec, table): (&&TableSpec, Result<TextTable, DataAccessError>)| {
        table.map_err(|error| unreadable(datasource.table_names().table(spec), spec, &error))
    };
    specs.iter().zip(tables).map(described).collect()
}

fn unreadable(name: &str, spec: &TableSpec, error: &DataAccessError) -> String {
    match error {
        DataAccessError::NoTable { .. } if name == spec.name() => {
            format!("{error}; run `csf migrate`")
        }
        DataAccessError::NoTable { .. } => {
            format!("{error}; create it, or mend tables.{}.name", spec.name())
        }
        DataAccessError::NoColumn { .. } => format!(
            "{error}; give its name under tables.{}.columns",
            spec.name()
        ),
        _ => format!("cannot read {name}: {}", describe(error)),
    }
}

fn keep(file: &Path, copies: &TableCopies) -> Result<(), DataAccessError> {
    let cells = |table: &Arc<TextTable>| -> serde_json::Value {
        table
            .rows()
            .map(|row| row.cells().collect::<serde_json::Value>())
            .collect()
    };
    let tables: serde_json::Value = copies
        .tables
        .iter()
        .map(|(name, table)| (*name, cells(table)))
        .collect();
    crate::files::replace(file, tables.to_string().as_bytes())
}

fn restore(file: &Path, specs: &[&TableSpec]) -> Option<BTreeMap<&'static str, Arc<TextTable>>> {
    let mut kept: BTreeMap<String, Vec<Vec<Option<String>>>> =
        serde_json::from_slice(&std::fs::read(file).ok()?).ok()?;
    let table = |spec: &&TableSpec| {
        let mut table = TextTable::new(spec.columns().iter().copied());
        kept.remove(spec.name())?
            .into_iter()
            .try_for_each(|row| table.push(row))
            .ok()?;
        Some((spec.name(), Arc::new(table)))
    };
    Some(specs.iter().filter_map(table).collect())
}
