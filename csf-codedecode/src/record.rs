use crate::CodeLookupError;
use crate::de::RowDeserializer;
use crate::index::Indexed;
use arc_swap::Guard;
use csf_data_access::internal::TextRow;
use serde::{Deserialize, Serialize, Serializer};
use std::sync::Arc;

/// One row of a code table. It keeps its copy of the table alive, and serializes as an object.
pub struct Record {
    indexed: Guard<Arc<Indexed>>,
    row: u32,
}

impl Record {
    #[inline]
    pub(crate) fn new(indexed: Guard<Arc<Indexed>>, row: u32) -> Self {
        Self { indexed, row }
    }

    /// A thread has only a few cheap guards, so a record that may live long takes a counted
    /// reference.
    pub(crate) fn detached(self) -> Self {
        self.clone()
    }

    #[inline]
    fn row(&self) -> TextRow<'_> {
        self.indexed.rows.row(self.row as usize)
    }

    /// The cell of a column, named in any letter case; `None` if it is NULL or there is no such
    /// column.
    #[inline]
    pub fn get(&self, column: &str) -> Option<&str> {
        self.row().get(column)
    }

    /// Each column's name with its cell.
    pub fn cells(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.row().named()
    }

    /// The row as a type of the caller's. Fields match columns in any letter case, numbers and
    /// booleans are read from their text, and an `Option` is `None` for a cell that is NULL or
    /// empty.
    pub fn deserialize<'a, T: Deserialize<'a>>(&'a self) -> Result<T, CodeLookupError> {
        let wrong = |error: serde::de::value::Error| CodeLookupError::WrongType {
            table: self.indexed.table.clone(),
            problem: error.to_string(),
        };
        T::deserialize(RowDeserializer(self.row())).map_err(wrong)
    }
}

impl Clone for Record {
    fn clone(&self) -> Self {
        Self::new(Guard::from_inner(Arc::clone(&self.indexed)), self.row)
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
