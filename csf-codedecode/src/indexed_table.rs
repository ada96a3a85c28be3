//! One copy of a code table, with a hash index on some of its columns.

use crate::CodeLookupError;
use csf_core::internal::text::truncate;
use csf_data_access::internal::{TextRow, TextTable};
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

/// Ends a chain of rows in `next_rows`.
const NO_ROW: u32 = u32::MAX;

/// How many other repeated keys the error about a repeated key lists.
const MAX_LISTED_KEYS: usize = 10;

/// A copy of a table whose rows can be found by one key. The keys are not copied: the index holds
/// only row numbers.
#[derive(Debug)]
pub(crate) struct IndexedTable {
    pub(crate) name: String,
    rows: Arc<TextTable>,
    /// The positions of the key's columns.
    key_columns: Vec<usize>,
    hasher: RandomState,
    /// For each key, the first row that has it.
    first_rows: HashTable<u32>,
    /// For each row, the next row with the same key. This stays empty if all keys are unique.
    next_rows: Vec<u32>,
}

impl IndexedTable {
    /// Indexes `rows` by the named columns. Fails if there are none, or if one does not exist.
    pub(crate) fn build(
        name: String,
        rows: Arc<TextTable>,
        key_names: &[String],
    ) -> Result<Self, CodeLookupError> {
        let mut key_columns = Vec::new();
        for column in key_names {
            key_columns.push(column_position(&name, &rows, column)?);
        }
        if key_columns.is_empty() {
            return Err(CodeLookupError::KeyMismatch {
                table: name,
                columns: String::new(),
            });
        }

        let hasher = RandomState::default();
        let mut first_rows = HashTable::with_capacity(rows.len());
        let mut next_rows = Vec::new();
        let key_of = |row: u32| {
            let cells = rows.row(row as usize);
            key_columns.iter().map(move |column| cells.trimmed(*column))
        };
        let hash_row = |row: &u32| hash_key(&hasher, key_of(*row));
        // The rows are added from last to first, so that each chain runs in the table's order.
        for row in (0..rows.len() as u32).rev() {
            let cells = rows.row(row as usize);
            // As in SQL, a NULL is equal to no key.
            if key_columns
                .iter()
                .any(|column| cells.cell(*column).is_none())
            {
                continue;
            }
            let has_same_key = |other: &u32| key_of(*other).eq(key_of(row));
            match first_rows.entry(hash_row(&row), has_same_key, hash_row) {
                Entry::Vacant(vacant) => {
                    vacant.insert(row);
                }
                Entry::Occupied(mut first) => {
                    next_rows.resize(rows.len(), NO_ROW);
                    next_rows[row as usize] = std::mem::replace(first.get_mut(), row);
                }
            }
        }
        Ok(Self {
            name,
            rows,
            key_columns,
            hasher,
            first_rows,
            next_rows,
        })
    }

    #[inline]
    pub(crate) fn row(&self, row: u32) -> TextRow<'_> {
        self.rows.row(row as usize)
    }

    /// Returns the position of a column, which may be named in any letter case.
    pub(crate) fn column(&self, column: &str) -> Result<usize, CodeLookupError> {
        column_position(&self.name, &self.rows, column)
    }

    pub(crate) fn key_names(&self) -> Vec<String> {
        let names = self.rows.columns();
        self.key_columns
            .iter()
            .map(|column| names[*column].clone())
            .collect()
    }

    /// Returns true if the key consists of these columns, in this order.
    pub(crate) fn is_keyed_by(&self, names: &[&str]) -> bool {
        let wanted = names.iter().map(|name| self.rows.column(name));
        wanted.eq(self.key_columns.iter().copied().map(Some))
    }

    /// Returns the first row with this key. Fails unless `key` has one value for each key column.
    #[inline]
    pub(crate) fn first_row(&self, key: &[&str]) -> Result<Option<u32>, CodeLookupError> {
        if key.len() != self.key_columns.len() {
            return Err(CodeLookupError::KeyMismatch {
                table: self.name.clone(),
                columns: self.key_names().join(", "),
            });
        }
        let parts = || key.iter().map(|part| fast_trim(part));
        let has_key = |row: &u32| {
            let cells = self.row(*row);
            let mut pairs = self.key_columns.iter().zip(parts());
            pairs.all(|(column, part)| cells.cell(*column).map(fast_trim) == Some(part))
        };
        let hash = hash_key(&self.hasher, parts());
        Ok(self.first_rows.find(hash, has_key).copied())
    }

    /// Returns the next row that has the same key as `row`.
    #[inline]
    pub(crate) fn next_row(&self, row: u32) -> Option<u32> {
        let next = *self.next_rows.get(row as usize)?;
        (next != NO_ROW).then_some(next)
    }

    /// Like [`first_row`](Self::first_row), but also fails if several rows have the key.
    #[inline]
    pub(crate) fn only_row(&self, key: &[&str]) -> Result<Option<u32>, CodeLookupError> {
        match self.first_row(key)? {
            Some(row) if self.next_row(row).is_some() => Err(self.not_unique(row)),
            row => Ok(row),
        }
    }

    /// Builds the error for the repeated key whose first row is `first`.
    #[cold]
    fn not_unique(&self, first: u32) -> CodeLookupError {
        let is_other_repeated_key = |row: &u32| *row != first && self.next_row(*row).is_some();
        let other_rows = self
            .first_rows
            .iter()
            .copied()
            .filter(is_other_repeated_key);
        let mut other_keys: Vec<_> = other_rows
            .take(MAX_LISTED_KEYS + 1)
            .map(|row| self.describe_key(row))
            .collect();
        other_keys.sort();
        if let Some(one_too_many) = other_keys.get_mut(MAX_LISTED_KEYS) {
            *one_too_many = "and more".into();
        }
        let others = if other_keys.is_empty() {
            String::new()
        } else {
            format!(" (also repeated: {})", other_keys.join(", "))
        };
        CodeLookupError::NotUnique {
            table: self.name.clone(),
            columns: self.key_names().join(", "),
            key: self.describe_key(first),
            count: std::iter::successors(Some(first), |row| self.next_row(*row)).count(),
            others,
        }
    }

    fn describe_key(&self, row: u32) -> String {
        let quoted = |column: &usize| format!("{:?}", truncate(self.row(row).trimmed(*column), 60));
        let cells: Vec<_> = self.key_columns.iter().map(quoted).collect();
        cells.join(" + ")
    }
}

#[inline]
fn hash_key<'a>(hasher: &RandomState, parts: impl Iterator<Item = &'a str>) -> u64 {
    let mut state = hasher.build_hasher();
    for part in parts {
        part.hash(&mut state);
    }
    state.finish()
}

/// Does the same as `str::trim`, but faster if there is nothing to trim. `trim` decodes a character
/// at each end, which would take a good part of a lookup's time.
#[inline]
fn fast_trim(text: &str) -> &str {
    let is_visible = |byte: Option<&u8>| byte.is_some_and(u8::is_ascii_graphic);
    if is_visible(text.as_bytes().first()) && is_visible(text.as_bytes().last()) {
        text
    } else {
        text.trim()
    }
}

fn column_position(table: &str, rows: &TextTable, column: &str) -> Result<usize, CodeLookupError> {
    rows.column(column)
        .ok_or_else(|| CodeLookupError::NoColumn {
            table: table.into(),
            column: column.into(),
            known: rows.columns().join(", "),
        })
}
