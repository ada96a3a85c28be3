use crate::choices::Choice;
use crate::{ParameterKind, ParameterizationError};
use csf_core::Secret;
use csf_core::internal::text::{nearest, same_name, truncate};
use csf_data_access::Value;
use csf_data_access::internal::TextRow;
use serde::{Serialize, Serializer};

// The default names of the columns that the code treats specially.
pub(crate) const KEY: &str = "key";
pub(crate) const PASSWORD: &str = "password";
pub(crate) const VALUE: &str = "value";

/// The key is the first column of all three tables, whatever name the site has given it.
const KEY_POSITION: usize = 0;

/// One row as text, with the default names of its columns. It serializes as an object.
///
/// `Debug` never shows the password. The other methods return what the row holds in its place,
/// which is a mask unless the row came from
/// [`ParameterStore::reveal`](crate::ParameterStore::reveal).
#[derive(Clone, PartialEq)]
pub struct ParameterRow {
    pub(crate) kind: ParameterKind,
    cells: Vec<Option<String>>,
}

impl ParameterRow {
    /// Creates a row in which every cell but the key is NULL.
    pub(crate) fn new(kind: ParameterKind, key: &str) -> Self {
        let mut cells = vec![None; kind.spec().columns().len()];
        cells[KEY_POSITION] = Some(key.trim().into());
        Self { kind, cells }
    }

    pub(crate) fn read(kind: ParameterKind, row: TextRow<'_>) -> Self {
        Self {
            kind,
            cells: row.cells().map(|cell| cell.map(String::from)).collect(),
        }
    }

    /// Returns the row with this key. If no key matches exactly, one in another letter case does.
    pub(crate) fn find<'a>(
        kind: ParameterKind,
        rows: impl Iterator<Item = TextRow<'a>>,
        key: &str,
    ) -> Result<Self, ParameterizationError> {
        let (exact, inexact): (Vec<_>, Vec<_>) = rows
            .filter(|row| same_name(row.trimmed(KEY_POSITION), key))
            .partition(|row| row.trimmed(KEY_POSITION) == key.trim());
        let matches = if exact.is_empty() { inexact } else { exact };
        let Some(first) = matches.first() else {
            let key = truncate(key, 100).into();
            return Err(ParameterizationError::NotFound { kind, key });
        };
        let row = Self::read(kind, *first);
        if matches.len() > 1 {
            return Err(row.column_error(KEY, "several rows have it; delete all but one"));
        }
        Ok(row)
    }

    /// Returns the row's key.
    pub fn key(&self) -> &str {
        self.trimmed(KEY)
    }

    /// Returns the cell of the column with this default name. Returns `None` if the cell is NULL or
    /// there is no such column.
    pub fn get(&self, column: &str) -> Option<&str> {
        let (_, cell) = self.cells().find(|(name, _)| same_name(name, column))?;
        cell
    }

    /// Returns each column's default name with its cell.
    pub fn cells(&self) -> impl Iterator<Item = (&'static str, Option<&str>)> {
        let names = self.kind.spec().columns().iter().copied();
        names.zip(self.cells.iter().map(Option::as_deref))
    }

    /// Returns the filter that selects this row in its table.
    pub(crate) fn key_filter(&self) -> [(&'static str, Value); 1] {
        [(KEY, self.get(KEY).into())]
    }

    /// Sets a cell, and returns the default name of its column. An empty text sets the cell to
    /// NULL, except in a named value.
    pub(crate) fn set(
        &mut self,
        column: &str,
        text: &str,
    ) -> Result<&'static str, ParameterizationError> {
        let columns = self.kind.spec().columns();
        let Some(position) = columns.iter().position(|name| same_name(name, column)) else {
            let nearest = nearest(column, columns.iter().copied()).unwrap_or_default();
            let problem = format!("there is no such column; the nearest is {nearest}");
            return Err(self.column_error(&truncate(column, 40), problem));
        };
        let is_null = text.is_empty() && self.kind != ParameterKind::Value;
        self.cells[position] = if is_null { None } else { Some(text.into()) };
        Ok(columns[position])
    }

    /// Returns the password as it is stored, sealed or not. Only trailing spaces are removed, since
    /// a column of fixed width adds them.
    pub(crate) fn password(&self) -> Option<&str> {
        let stored = self.get(PASSWORD)?.trim_end_matches(' ');
        (!stored.is_empty()).then_some(stored)
    }

    /// Replaces the password with a mask, if there is one.
    pub(crate) fn masked(mut self) -> Self {
        if self.password().is_some() {
            let _ = self.set(PASSWORD, Secret::MASK);
        }
        self
    }

    fn trimmed(&self, column: &str) -> &str {
        self.get(column).unwrap_or_default().trim()
    }

    /// Returns the trimmed cell, or `None` if it is empty.
    pub(crate) fn optional(&self, column: &str) -> Option<String> {
        match self.trimmed(column) {
            "" => None,
            text => Some(text.into()),
        }
    }

    /// Parses a cell, or returns `None` if it is empty. `allowed` tells the reader of an error what
    /// `parse` accepts.
    pub(crate) fn parsed<T>(
        &self,
        column: &str,
        allowed: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, ParameterizationError> {
        let text = self.trimmed(column);
        if text.is_empty() {
            return Ok(None);
        }
        let Some(value) = parse(text) else {
            let problem = format!("{:?} is not allowed; use {allowed}", truncate(text, 60));
            return Err(self.column_error(column, problem));
        };
        Ok(Some(value))
    }

    /// Parses a cell that allows a fixed set of values, or returns `None` if it is empty.
    pub(crate) fn choice<T: Choice>(
        &self,
        column: &str,
    ) -> Result<Option<T>, ParameterizationError> {
        let names: Vec<_> = T::ALL.iter().map(|(_, name)| *name).collect();
        let allowed = format!("one of {}", names.join(", "));
        self.parsed(column, &allowed, |text| {
            let (choice, _) = T::ALL.iter().find(|(_, name)| same_name(name, text))?;
            Some(*choice)
        })
    }

    /// Returns an error that names this row and one of its columns.
    pub(crate) fn column_error(
        &self,
        column: &str,
        problem: impl Into<String>,
    ) -> ParameterizationError {
        ParameterizationError::BadRow {
            kind: self.kind,
            key: self.key().into(),
            column: column.into(),
            problem: problem.into(),
        }
    }
}

impl std::fmt::Debug for ParameterRow {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let masked = self.clone().masked();
        f.debug_map().entries(masked.cells()).finish()
    }
}

impl Serialize for ParameterRow {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.cells())
    }
}
