use crate::cache::{CachedTable, CurrentIndex};
use crate::{CodeLookupError, Record};
use arc_swap::Guard;
use std::sync::Arc;

/// Looks up rows of a loaded table by one key.
///
/// Lookups are synchronous, take no lock and allocate nothing. Each one sees the latest complete
/// copy of the table.
#[derive(Debug, Clone)]
pub struct Index {
    current: CurrentIndex,
    /// The table keeps being refreshed for as long as this is held.
    _table: Arc<CachedTable>,
}

impl Index {
    pub(crate) fn new(current: CurrentIndex, table: Arc<CachedTable>) -> Self {
        Self {
            current,
            _table: table,
        }
    }

    /// Returns the row with this key, if there is one.
    ///
    /// # Errors
    ///
    /// Fails if several rows have the key, or if the index has more than one column.
    #[inline]
    pub fn record(&self, key: &str) -> Result<Option<Record>, CodeLookupError> {
        self.record_by(&[key])
    }

    /// Like [`record`](Self::record), with one value for each column of the key.
    ///
    /// # Errors
    ///
    /// Fails if several rows have the key, or if the number of values is not the number of columns.
    #[inline]
    pub fn record_by(&self, key: &[&str]) -> Result<Option<Record>, CodeLookupError> {
        let table = self.current.load();
        let row = table.only_row(key)?;
        Ok(row.map(|row| Record::new(table, row)))
    }

    /// Returns all rows with this key, in the table's order.
    ///
    /// # Errors
    ///
    /// Fails if the index has more than one column.
    pub fn records(
        &self,
        key: &str,
    ) -> Result<impl Iterator<Item = Record> + use<>, CodeLookupError> {
        self.records_by(&[key])
    }

    /// Like [`records`](Self::records), with one value for each column of the key.
    ///
    /// # Errors
    ///
    /// Fails if the number of values is not the number of columns.
    pub fn records_by(
        &self,
        key: &[&str],
    ) -> Result<impl Iterator<Item = Record> + use<>, CodeLookupError> {
        let table = self.current.load_full();
        let mut next = table.first_row(key)?;
        Ok(std::iter::from_fn(move || {
            let row = next?;
            next = table.next_row(row);
            Some(Record::new(Guard::from_inner(table.clone()), row))
        }))
    }

    /// Returns a copy of one cell of the row with this key. Returns `default` if there is no such
    /// row, or if the cell is NULL.
    ///
    /// # Errors
    ///
    /// Fails if the table has no such column, or for the same reasons as [`record`](Self::record).
    pub fn value_or(
        &self,
        key: &str,
        column: &str,
        default: &str,
    ) -> Result<String, CodeLookupError> {
        let table = self.current.load();
        let column = table.column(column)?;
        let row = table.only_row(&[key])?;
        let cell = row.and_then(|row| table.row(row).cell(column));
        Ok(cell.unwrap_or(default).into())
    }
}
