//! The last good copy of some framework tables, in memory and optionally on disk.

use crate::sql::{DatasourceExt, read_consistently};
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

/// How long the first read may hold up its caller. The result of a slower read is collected by the
/// next call.
const FIRST_READ_TIMEOUT: Duration = Duration::from_secs(3);
/// The same limit for each later read.
const READ_TIMEOUT: Duration = Duration::from_millis(500);

/// The rows or the problem of each table. The outer problem means that no table could be read.
type ReadResults = Result<Vec<Result<TextTable, ReadProblem>>, String>;

#[derive(Debug)]
struct ReadProblem {
    message: String,
    /// Whether the database lacks a table that it need not have yet.
    is_not_migrated: bool,
}

#[derive(Debug)]
struct PendingRead {
    started_at: Timestamp,
    task: JoinHandle<ReadResults>,
}

struct FinishedRead {
    started_at: Timestamp,
    results: ReadResults,
}

/// Copies of framework tables. Their columns have the default order and the default names, whatever
/// the site calls them.
#[derive(Debug, Clone, Default)]
pub struct TableCopies {
    tables: BTreeMap<&'static str, Arc<TextTable>>,
    findings: Vec<Finding>,
}

impl TableCopies {
    /// Returns true if the table has ever been read.
    pub fn has(&self, spec: &TableSpec) -> bool {
        self.tables.contains_key(spec.name())
    }

    /// Returns the rows of a table, or no rows if it has never been read.
    pub fn rows(&self, spec: &TableSpec) -> impl Iterator<Item = TextRow<'_>> + use<'_> {
        self.tables
            .get(spec.name())
            .into_iter()
            .flat_map(|table| table.rows())
    }

    /// Returns the problems of the last read.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }

    /// Stores a table's rows, whose columns must be in the default order. Returns true if the rows
    /// differ from the previous copy.
    pub fn update(&mut self, spec: &TableSpec, mut table: TextTable) -> bool {
        table.rename_columns(spec.columns());
        let previous = self.tables.get(spec.name());
        if previous.is_some_and(|previous| **previous == table) {
            return false;
        }
        self.tables.insert(spec.name(), Arc::new(table));
        true
    }
}

/// Formats a problem with one row, quoting the row.
pub fn describe_row(table: &str, row: TextRow<'_>, problem: impl std::fmt::Display) -> String {
    let cells: Vec<_> = row
        .cells()
        .map(|cell| csf_core::internal::text::truncate(cell.map_or("NULL", str::trim), 80))
        .collect();
    format!("{table} ({}): {problem}", cells.join(", "))
}

/// Reads a set of tables repeatedly. A table that cannot be read keeps its last good copy.
#[derive(Debug)]
pub struct TableReader {
    datasource: Datasource,
    specs: &'static [&'static TableSpec],
    copies: TableCopies,
    cache_file: Option<PathBuf>,
    pending_read: Option<PendingRead>,
    as_of: Option<Timestamp>,
    timeout: Duration,
    proposed: TableCopies,
}

impl TableReader {
    /// Creates a reader that has read nothing yet.
    pub fn new(datasource: Datasource, specs: &'static [&'static TableSpec]) -> Self {
        let copies = TableCopies::default();
        Self {
            datasource,
            specs,
            copies,
            cache_file: None,
            pending_read: None,
            as_of: None,
            timeout: FIRST_READ_TIMEOUT,
            proposed: TableCopies::default(),
        }
    }

    /// Starts from the copies in `file`, and keeps that file up to date.
    pub fn cached_in(mut self, file: PathBuf) -> Self {
        self.copies.tables = load_cache(&file, self.specs).unwrap_or_default();
        Self {
            cache_file: Some(file),
            ..self
        }
    }

    /// Makes [`read`](Self::read) wait however long the database takes. This suits a caller that
    /// reads only once.
    pub fn waiting_for_each_read(self) -> Self {
        Self {
            timeout: Duration::MAX,
            ..self
        }
    }

    /// Uses these copies in place of the real tables, to preview a change.
    pub fn with_proposed_rows(self, proposed: TableCopies) -> Self {
        Self { proposed, ..self }
    }

    /// Returns the current copies.
    pub fn copies(&self) -> &TableCopies {
        &self.copies
    }

    /// Returns the start time of the last read that succeeded for every table.
    pub fn as_of(&self) -> Option<Timestamp> {
        self.as_of
    }

    /// Reads the tables, and returns true if the copies or the findings changed.
    pub async fn read(&mut self) -> bool {
        let Some(FinishedRead {
            started_at,
            results,
        }) = self.poll_read().await
        else {
            return false;
        };
        let mut changed = false;
        let mut findings = Vec::new();
        let results = results.unwrap_or_else(|problem| {
            findings.push(Finding::error(problem));
            Vec::new()
        });
        for (spec, result) in self.specs.iter().zip(results) {
            let result = match self.proposed.tables.get(spec.name()) {
                Some(proposed) => Ok(TextTable::clone(proposed)),
                None => result,
            };
            match result {
                Ok(table) => changed |= self.copies.update(spec, table),
                // A table that had rows is probably being made anew, and so keeps its last copy.
                Err(problem)
                    if problem.is_not_migrated && self.copies.rows(spec).next().is_none() =>
                {
                    changed |= self.copies.update(spec, empty_table(spec));
                }
                Err(problem) => findings.push(Finding::error(problem.message)),
            }
        }
        if findings.is_empty() {
            self.as_of = Some(started_at);
        }
        if changed && let Some(file) = self.cache_file.clone() {
            let copies = self.copies.clone();
            let specs = self.specs;
            let saved =
                tokio::task::spawn_blocking(move || save_cache(&file, specs, &copies)).await;
            if let Ok(Err(error)) = saved {
                findings.push(Finding::warning(describe(&error)));
            }
        }
        changed |= findings != self.copies.findings;
        self.copies.findings = findings;
        changed
    }

    /// Starts a read unless one is pending, and waits for it up to the time-out.
    ///
    /// Returns `None` if the read is still running. A slow first read is reported as a problem
    /// instead, since the caller has no rows yet.
    async fn poll_read(&mut self) -> Option<FinishedRead> {
        let pending = self.pending_read.get_or_insert_with(|| PendingRead {
            started_at: Timestamp::now(),
            task: tokio::spawn(read_all(self.datasource.clone(), self.specs)),
        });
        let started_at = pending.started_at;
        let is_first = self.timeout == FIRST_READ_TIMEOUT;
        let outcome = tokio::time::timeout(self.timeout, &mut pending.task).await;
        if is_first {
            self.timeout = READ_TIMEOUT;
        }
        let results = match outcome {
            Ok(finished) => {
                self.pending_read = None;
                finished.unwrap_or_else(|error| Err(error.to_string()))
            }
            Err(_) if is_first => {
                let name = self.datasource.name();
                Err(format!("datasource {name} is slow to answer"))
            }
            Err(_) => return None,
        };
        Some(FinishedRead {
            started_at,
            results,
        })
    }
}

async fn read_all(datasource: Datasource, specs: &[&'static TableSpec]) -> ReadResults {
    let tables = read_consistently(&datasource, specs)
        .await
        .map_err(|error| describe(&error))?;
    let mut results = Vec::new();
    for (spec, table) in specs.iter().zip(tables) {
        let name = datasource.table_names().table(spec);
        results.push(table.map_err(|error| ReadProblem {
            message: describe_read_error(name, spec, &error),
            is_not_migrated: spec.may_be_missing()
                && name == spec.name()
                && matches!(error, DataAccessError::NoTable { .. }),
        }));
    }
    Ok(results)
}

fn empty_table(spec: &TableSpec) -> TextTable {
    TextTable::new(spec.columns().iter().copied())
}

fn describe_read_error(name: &str, spec: &TableSpec, error: &DataAccessError) -> String {
    match error {
        DataAccessError::NoTable { .. } if name == spec.name() => {
            format!("{error}; run `csf migrate`")
        }
        DataAccessError::NoTable { .. } => {
            format!("{error}; create it, or fix tables.{}.name", spec.name())
        }
        DataAccessError::NoColumn { .. } => format!(
            "{error}; give its name under tables.{}.columns",
            spec.name()
        ),
        _ => format!("cannot read {name}: {}", describe(error)),
    }
}

/// A table that has never been read is saved as `null`.
fn save_cache(
    file: &Path,
    specs: &[&TableSpec],
    copies: &TableCopies,
) -> Result<(), DataAccessError> {
    let cells = |table: &Arc<TextTable>| -> serde_json::Value {
        table
            .rows()
            .map(|row| row.cells().collect::<serde_json::Value>())
            .collect()
    };
    let tables: serde_json::Value = specs
        .iter()
        .map(|spec| (spec.name(), copies.tables.get(spec.name()).map(cells)))
        .collect();
    crate::files::replace(file, tables.to_string().as_bytes())
}

fn load_cache(file: &Path, specs: &[&TableSpec]) -> Option<BTreeMap<&'static str, Arc<TextTable>>> {
    let mut cached: BTreeMap<String, Option<Vec<Vec<Option<String>>>>> =
        serde_json::from_slice(&std::fs::read(file).ok()?).ok()?;
    let table = |spec: &&TableSpec| {
        let rows = match cached.remove(spec.name()) {
            // The file is from a version that did not have this table.
            None if spec.may_be_missing() => Vec::new(),
            rows => rows??,
        };
        let mut table = empty_table(spec);
        for row in rows {
            table.push(row).ok()?;
        }
        Some((spec.name(), Arc::new(table)))
    };
    Some(specs.iter().filter_map(table).collect())
}
