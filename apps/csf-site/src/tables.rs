//! The steering tables in memory.
//!
//! Two rows are equal if CSF reads them alike, so `0004` equals `4`, and `True` equals `Y`. That is
//! why applying an export leaves an old site's rows as they are.

use csf_core::Settings;
use csf_core::internal::tables::TableSpec;
use csf_core::internal::text::{flag, same_name, truncate, whole_number};
use csf_data_access::DataAccessError;
use csf_data_access::internal::{TableCopies, TextTable};
use std::collections::{BTreeMap, BTreeSet};

/// One row, with its cells in the default order of the columns.
#[derive(Debug, Clone)]
pub struct Row {
    pub(crate) spec: &'static TableSpec,
    pub(crate) cells: Vec<Option<String>>,
}

/// A table, and the cells of a row's key in their canonical form.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RowKey {
    pub(crate) table: &'static str,
    pub(crate) cells: Vec<String>,
}

impl RowKey {
    /// Makes a key from its cells, or the start of a key from its first cells.
    pub fn new(spec: &TableSpec, cells: &[&str]) -> Self {
        let cells = spec.key().iter().zip(cells);
        Self {
            table: spec.name(),
            cells: cells
                .map(|(column, cell)| canonical(spec, column, cell))
                .collect(),
        }
    }
}

fn canonical(spec: &TableSpec, column: &str, cell: &str) -> String {
    if spec.numbers().contains(&column)
        && let Some(number) = whole_number(cell)
    {
        return number.to_string();
    }
    match column {
        "mh_msg" => cell.trim_end_matches(' ').into(),
        "log_level_flag" if let Some(is_on) = flag(cell) => if is_on { "Y" } else { "N" }.into(),
        "setting" | "value" => cell.trim().into(),
        _ if spec.key().contains(&column) || column.starts_with("fallback_") => {
            cell.trim().to_uppercase()
        }
        _ => cell.trim().into(),
    }
}

impl Row {
    /// Makes a row of the given columns. The other columns are NULL.
    pub fn new(spec: &'static TableSpec, cells: &[(&str, &str)]) -> Self {
        let cell = |column: &&str| {
            let (_, value) = cells.iter().find(|(name, _)| name == column)?;
            Some(value.to_string())
        };
        Self {
            spec,
            cells: spec.columns().iter().map(cell).collect(),
        }
    }

    /// Returns a cell as it is stored. NULL gives an empty text.
    pub fn raw(&self, column: &str) -> &str {
        let (_, cell) = self
            .named()
            .find(|(name, _)| *name == column)
            .unwrap_or_default();
        cell.unwrap_or_default()
    }

    /// Returns a cell without surrounding whitespace.
    pub fn get(&self, column: &str) -> &str {
        self.raw(column).trim()
    }

    /// Returns the row's key.
    pub fn key(&self) -> RowKey {
        let cells: Vec<_> = self
            .spec
            .key()
            .iter()
            .map(|column| self.raw(column))
            .collect();
        RowKey::new(self.spec, &cells)
    }

    /// Returns each column with its cell.
    pub(crate) fn named(&self) -> impl Iterator<Item = (&'static str, Option<&str>)> {
        let cells = self.cells.iter().map(Option::as_deref);
        self.spec.columns().iter().copied().zip(cells)
    }

    /// Returns true if a destination is a URL that may act as a password. That is a mistake, since
    /// such URLs belong in the settings. An export leaves the row out, and applying leaves it
    /// alone.
    pub(crate) fn may_hold_secret(&self, settings: &Settings) -> bool {
        let is_webhook = same_name(
            self.get("char_trans_code"),
            &settings.notification.transport_codes.webhook,
        );
        let destination = self.get("notif_destination");
        self.get("db_name").contains("://")
            || destination.contains("://") && (is_webhook || destination.contains(['@', '?']))
    }

    fn canonical(&self) -> Vec<String> {
        let cell = |(column, cell): (_, Option<&str>)| {
            canonical(self.spec, column, cell.unwrap_or_default())
        };
        self.named().map(cell).collect()
    }
}

/// Hides a value that is a URL, which may hold a secret.
pub(crate) fn without_url(value: &str) -> &str {
    let is_url = value
        .trim()
        .split_once("://")
        .is_some_and(|(scheme, _)| !scheme.contains(' '));
    if is_url { "a URL" } else { value.trim() }
}

/// Shows the cells as `(1, NULL, ARCH)`.
impl std::fmt::Display for Row {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let cells = self
            .named()
            .map(|(_, cell)| truncate(cell.map_or("NULL", without_url), 80));
        write!(f, "({})", Vec::from_iter(cells).join(", "))
    }
}

/// The rows of several tables. An old site's table may have several rows with one key.
#[derive(Debug, Clone, Default)]
pub struct Tables {
    rows: BTreeMap<RowKey, Vec<Row>>,
}

impl Tables {
    /// Adds rows whose columns are in the default order.
    pub(crate) fn load(&mut self, spec: &'static TableSpec, table: &TextTable) {
        for row in table.rows() {
            let cells = row.cells().map(|cell| cell.map(String::from)).collect();
            self.add(Row { spec, cells });
        }
    }

    /// Adds a row beside any others with its key.
    pub(crate) fn add(&mut self, row: Row) {
        self.rows.entry(row.key()).or_default().push(row);
    }

    pub(crate) fn remove(&mut self, key: &RowKey) {
        self.rows.remove(key);
    }

    /// Takes the stored form of each row that means the same as before, such as `0004` for `4`.
    pub(crate) fn keep_spelling_of(&mut self, before: &Self) {
        let changed = before.differences(self);
        for (key, rows) in self
            .rows
            .iter_mut()
            .filter(|(key, _)| !changed.contains(key))
        {
            *rows = before.get(key).to_vec();
        }
    }

    /// Removes the rows of a table, except for those whose key is to be kept.
    pub(crate) fn clear(&mut self, spec: &TableSpec, keep: &BTreeSet<RowKey>) {
        self.rows
            .retain(|key, _| key.table != spec.name() || keep.contains(key));
    }

    /// Returns the rows with a key.
    pub fn get(&self, key: &RowKey) -> &[Row] {
        self.rows.get(key).map_or(&[], Vec::as_slice)
    }

    /// Returns the rows of a table whose key starts with these cells.
    pub fn find(
        &self,
        spec: &TableSpec,
        first_cells: &[&str],
    ) -> impl Iterator<Item = &Row> + use<'_> {
        let start = RowKey::new(spec, first_cells);
        self.rows
            .range(start.clone()..)
            .take_while(move |(key, _)| {
                key.table == start.table && key.cells.starts_with(&start.cells)
            })
            .flat_map(|(_, rows)| rows)
    }

    /// Returns all rows of a table.
    pub fn rows(&self, spec: &TableSpec) -> impl Iterator<Item = &Row> + use<'_> {
        self.find(spec, &[])
    }

    /// Returns the keys whose rows are not the same in `other`.
    pub(crate) fn differences(&self, other: &Self) -> BTreeSet<RowKey> {
        let canonical = |rows: &[Row]| BTreeSet::from_iter(rows.iter().map(Row::canonical));
        let changed_or_removed = self
            .rows
            .iter()
            .filter(|(key, rows)| canonical(rows) != canonical(other.get(key)));
        let added = other
            .rows
            .iter()
            .filter(|(key, _)| !self.rows.contains_key(key));
        changed_or_removed
            .chain(added)
            .map(|(key, _)| key.clone())
            .collect()
    }

    /// Returns some of the tables in the form from which the notifier builds its snapshots.
    ///
    /// # Errors
    ///
    /// Fails if a table has 2 GiB of text.
    pub fn copies(&self, specs: &[&'static TableSpec]) -> Result<TableCopies, DataAccessError> {
        let mut copies = TableCopies::default();
        for spec in specs {
            copies.update(spec, text_table(spec, self.rows(spec))?);
        }
        Ok(copies)
    }
}

pub(crate) fn text_table<'a>(
    spec: &TableSpec,
    rows: impl Iterator<Item = &'a Row>,
) -> Result<TextTable, DataAccessError> {
    let mut table = TextTable::new(spec.columns().iter().copied());
    for row in rows {
        table.push(row.cells.iter().map(Option::as_ref))?;
    }
    Ok(table)
}
