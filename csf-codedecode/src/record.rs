use crate::CodeLookupError;
use crate::de::RowDeserializer;
use crate::indexed_table::IndexedTable;
use arc_swap::Guard;
use csf_data_access::internal::TextRow;
use serde::{Deserialize, Serialize, Serializer};
use std::sync::Arc;

/// One row of a code table. It keeps its copy of the table alive, and serializes as an object.
pub struct Record {
    table: Guard<Arc<IndexedTable>>,
    row: u32,
}

impl Record {
    #[inline]
    pub(crate) fn new(table: Guard<Arc<IndexedTable>>, row: u32) -> Self {
        Self { table, row }
    }

    /// Replaces the `arc_swap` guard with a counted reference, for a record that may live long.
    /// Guards are cheaper, but each thread has only a few of them.
    pub(crate) fn into_long_lived(self) -> Self {
        self.clone()
    }

    #[inline]
    fn row(&self) -> TextRow<'_> {
        self.table.row(self.row)
    }

    /// Returns the cell of a column, which may be named in any letter case. Returns `None` if the
    /// cell is NULL or there is no such column.
    #[inline]
    pub fn get(&self, column: &str) -> Option<&str> {
        self.row().get(column)
    }

    /// Returns each column's name with its cell.
    pub fn cells(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.row().named()
    }

    /// Converts the row to a type of the caller's.
    ///
    /// Fields match columns in any letter case. Numbers and booleans are parsed from their text,
    /// and an `Option` is `None` for a cell that is NULL or empty.
    ///
    /// # Errors
    ///
    /// Returns [`CodeLookupError::WrongType`] if a required field has no column, or if a cell
    /// cannot be read as the type of its field.
    pub fn deserialize<'a, T: Deserialize<'a>>(&'a self) -> Result<T, CodeLookupError> {
        let wrong_type = |error: serde::de::value::Error| CodeLookupError::WrongType {
            table: self.table.name.clone(),
            problem: error.to_string(),
        };
        T::deserialize(RowDeserializer(self.row())).map_err(wrong_type)
    }
}

impl Clone for Record {
    fn clone(&self) -> Self {
        Self::new(Guard::from_inner(Arc::clone(&self.table)), self.row)
    }
}

impl std::fmt::Debug for Record {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.row().fmt(f)
    }
}

impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.row().serialize(serializer)
    }
}
