use crate::cache::Cached;
use crate::{CodeLookupError, Record};
use arc_swap::{ArcSwap, Guard};
use csf_core::internal::text::cut;
use csf_data_access::internal::TextTable;
use foldhash::fast::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

const NO_ROW: u32 = u32::MAX;

/// One copy of a table, with its rows by one key. Keys are not copied: the map holds row numbers.
#[derive(Debug)]
pub(crate) struct Indexed {
    pub(crate) table: String,
    pub(crate) rows: Arc<TextTable>,
    key: Vec<usize>,
    hasher: RandomState,
    first_rows: HashTable<u32>,
    /// For each row, the next with the same key. It stays empty while all keys are unique.
    next_rows: Vec<u32>,
}

#[inline]
fn hash<'a>(hasher: &RandomState, parts: impl Iterator<Item = &'a str>) -> u64 {
    let mut state = hasher.build_hasher();
    parts.for_each(|part| part.hash(&mut state));
    state.finish()
}

/// `trim` decodes a character at each end, which is a good part of a lookup's time.
#[inline]
fn unpadded(text: &str) -> &str {
    let is_bare = |byte: Option<&u8>| byte.is_some_and(u8::is_ascii_graphic);
    if is_bare(text.as_bytes().first()) && is_bare(text.as_bytes().last()) {
        text
    } else {
        text.trim()
    }
}

fn position(table: &str, rows: &TextTable, column: &str) -> Result<usize, CodeLookupError> {
    let missing = || CodeLookupError::NoColumn {
        table: table.into(),
        column: column.into(),
        known: rows.columns().join(", "),
    };
    rows.column(column).ok_or_else(missing)
}

impl Indexed {
    pub(crate) fn build(
        table: String,
        rows: Arc<TextTable>,
        key_names: &[String],
    ) -> Result<Self, CodeLookupError> {
        let key = key_names
            .iter()
            .map(|name| position(&table, &rows, name))
            .collect::<Result<Vec<_>, _>>()?;
        if key.is_empty() {
            return Err(CodeLookupError::KeyMismatch {
                table,
                columns: String::new(),
            });
        }
        let (hasher, mut first_rows, mut next_rows) = (
            RandomState::default(),
            HashTable::with_capacity(rows.len()),
            Vec::new(),
        );
        let (all, columns) = (&*rows, &key);
        let key_of = |row: u32| {
            columns
                .iter()
                .map(move |at| all.row(row as usize).trimmed(*at))
        };
        // From the last row up, so that each chain runs in the table's order. A NULL is equal to no
        // key.
        for row in (0..rows.len() as u32).rev().filter(|row| {
            key.iter()
                .all(|at| rows.row(*row as usize).cell(*at).is_some())
        }) {
            let rehash = |row: &u32| hash(&hasher, key_of(*row));
            match first_rows.entry(rehash(&row), |known| key_of(*known).eq(key_of(row)), rehash) {
                Entry::Vacant(vacant) => drop(vacant.insert(row)),
                Entry::Occupied(mut first) => {
                    next_rows.resize(rows.len(), NO_ROW);
                    next_rows[row as usize] = std::mem::replace(first.get_mut(), row);
                }
            }
        }
        Ok(Self {
            table,
            rows,
            key,
            hasher,
            first_rows,
            next_rows,
        })
    }

    pub(crate) fn key_names(&self) -> Vec<String> {
        self.key
            .iter()
            .map(|at| self.rows.columns()[*at].clone())
            .collect()
    }

    pub(crate) fn is_by(&self, names: &[&str]) -> bool {
        names
            .iter()
            .map(|name| self.rows.column(name))
            .eq(self.key.iter().copied().map(Some))
    }

    #[inline]
    fn first(&self, key: &[&str]) -> Result<Option<u32>, CodeLookupError> {
        if key.len() != self.key.len() {
            return Err(CodeLookupError::KeyMismatch {
                table: self.table.clone(),
                columns: self.key_names().join(", "),
            });
        }
        let parts = || key.iter().map(|part| unpadded(part));
        let is_match = |row: &u32| {
            let row = self.rows.row(*row as usize);
            self.key
                .iter()
                .zip(parts())
                .all(|(at, part)| row.cell(*at).is_some_and(|cell| unpadded(cell) == part))
        };
        Ok(self
            .first_rows
            .find(hash(&self.hasher, parts()), is_match)
            .copied())
    }

    #[inline]
    fn next(&self, row: u32) -> Option<u32> {
        self.next_rows
            .get(row as usize)
            .copied()
            .filter(|next| *next != NO_ROW)
    }

    #[inline]
    fn only(&self, key: &[&str]) -> Result<Option<u32>, CodeLookupError> {
        match self.first(key)? {
            Some(row) if self.next(row).is_some() => Err(self.not_unique(row)),
            row => Ok(row),
        }
    }

    #[cold]
    fn not_unique(&self, first: u32) -> CodeLookupError {
        let shown = |row: u32| {
            let cells = self
                .key
                .iter()
                .map(|at| format!("{:?}", cut(self.rows.row(row as usize).trimmed(*at), 60)));
            cells.collect::<Vec<_>>().join(" + ")
        };
        let others = self
            .first_rows
            .iter()
            .filter(|row| **row != first && self.next(**row).is_some());
        let mut others: Vec<_> = others.take(11).map(|row| shown(*row)).collect();
        others.sort();
        others
            .iter_mut()
            .skip(10)
            .for_each(|last| *last = "and more".into());
        CodeLookupError::NotUnique {
            table: self.table.clone(),
            columns: self.key_names().join(", "),
            key: shown(first),
            count: std::iter::successors(Some(first), |row| self.next(*row)).count(),
            others: if others.is_empty() {
                String::new()
            } else {
                format!(" (also repeated: {})", others.join(", "))
            },
        }
    }
}

/// Lookups in a loaded table by one key. They are synchronous, take no lock and allocate nothing,
/// and each sees the latest whole copy.
#[derive(Debug, Clone)]
pub struct Index {
    current: Arc<ArcSwap<Indexed>>,
    /// Keeps the table refreshing.
    _cached: Arc<Cached>,
}

impl Index {
    pub(crate) fn new(current: Arc<ArcSwap<Indexed>>, cached: Arc<Cached>) -> Self {
        Self {
            current,
            _cached: cached,
        }
    }

    /// The row with this key, or none. Several such rows are an error.
    #[inline]
    pub fn record(&self, key: &str) -> Result<Option<Record>, CodeLookupError> {
        self.record_by(&[key])
    }

    /// As [`record`](Self::record), with one value for each column of the key.
    #[inline]
    pub fn record_by(&self, key: &[&str]) -> Result<Option<Record>, CodeLookupError> {
        let indexed = self.current.load();
        Ok(indexed.only(key)?.map(|row| Record::new(indexed, row)))
    }

    /// All rows with this key, in the table's order.
    pub fn records(
        &self,
        key: &str,
    ) -> Result<impl Iterator<Item = Record> + use<>, CodeLookupError> {
        self.records_by(&[key])
    }

    /// As [`records`](Self::records), with one value for each column of the key.
    pub fn records_by(
        &self,
        key: &[&str],
    ) -> Result<impl Iterator<Item = Record> + use<>, CodeLookupError> {
        let indexed = self.current.load_full();
        let mut next = indexed.first(key)?;
        Ok(std::iter::from_fn(move || {
            let row = next?;
            next = indexed.next(row);
            Some(Record::new(Guard::from_inner(indexed.clone()), row))
        }))
    }

    /// A copy of one cell of the row with this key; `default` if there is no such row, or the cell
    /// is NULL.
    pub fn value_or(
        &self,
        key: &str,
        column: &str,
        default: &str,
    ) -> Result<String, CodeLookupError> {
        let indexed = self.current.load();
        let at = position(&indexed.table, &indexed.rows, column)?;
        Ok(indexed
            .only(&[key])?
            .and_then(|row| indexed.rows.row(row as usize).cell(at))
            .unwrap_or(default)
            .into())
    }
}
