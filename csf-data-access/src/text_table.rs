use crate::DataAccessError;
use csf_core::internal::text::same_name;
use serde::ser::{Serialize, Serializer};

/// The bit that marks a NULL in `ends`. Offsets must stay below it, which limits the text to 2 GiB.
const NULL_BIT: u32 = 1 << 31;

/// Rows of text in two allocations, however many there are. It holds up to 2 GiB of text.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct TextTable {
    columns: Vec<String>,
    text: String,
    /// Where each cell ends in `text`, row after row.
    ends: Vec<u32>,
}

/// Returns the index of `name` in `names`. An exact match wins over one in another letter case.
pub(crate) fn position<'a>(
    mut names: impl Iterator<Item = &'a str> + Clone,
    name: &str,
) -> Option<usize> {
    names
        .clone()
        .position(|known| known == name)
        .or_else(|| names.position(|known| same_name(known, name)))
}

impl TextTable {
    /// Creates a table with these columns and no rows.
    pub fn new(columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            columns: columns.into_iter().map(Into::into).collect(),
            ..Self::default()
        }
    }

    /// Adds a row. Missing cells are NULL, and cells past the last column are left out.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::InvalidData`] if the table's text would reach 2 GiB. The row is
    /// not added then.
    pub fn push<S: AsRef<str>>(
        &mut self,
        cells: impl IntoIterator<Item = Option<S>>,
    ) -> Result<(), DataAccessError> {
        let text_length_before = self.text.len();
        let cell_count_before = self.ends.len();
        let mut cells = cells.into_iter();
        for _ in &self.columns {
            let cell = cells.next().flatten();
            self.text.push_str(cell.as_ref().map_or("", AsRef::as_ref));
            let null_bit = if cell.is_some() { 0 } else { NULL_BIT };
            self.ends.push(self.text.len() as u32 | null_bit);
        }
        if self.text.len() >= NULL_BIT as usize {
            self.text.truncate(text_length_before);
            self.ends.truncate(cell_count_before);
            return Err(DataAccessError::invalid(
                "the table",
                "it has more text than the limit of 2 GiB",
            ));
        }
        Ok(())
    }

    /// Returns the names of the columns.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    /// Returns the position of a column, named in any letter case.
    pub fn column(&self, name: &str) -> Option<usize> {
        position(self.columns.iter().map(String::as_str), name)
    }

    /// Returns the number of rows.
    pub fn len(&self) -> usize {
        self.ends.len().checked_div(self.columns.len()).unwrap_or(0)
    }

    /// Returns true if there are no rows.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// Returns one row. Past the last row, every cell is NULL.
    #[inline]
    pub fn row(&self, index: usize) -> TextRow<'_> {
        TextRow {
            table: self,
            first_cell: index.saturating_mul(self.columns.len()),
        }
    }

    /// Returns the rows in order.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = TextRow<'_>> + Clone {
        (0..self.len()).map(|index| self.row(index))
    }

    /// Returns a table with the same columns and only the given rows.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::InvalidData`] if repeated rows would bring the text to 2 GiB.
    pub fn subset(&self, rows: impl IntoIterator<Item = usize>) -> Result<Self, DataAccessError> {
        let mut subset = Self::new(&self.columns);
        for index in rows {
            subset.push(self.row(index).cells())?;
        }
        Ok(subset)
    }

    /// Gives the columns other names, one for each column.
    pub(crate) fn rename_columns(&mut self, names: &[&str]) {
        for (column, name) in self.columns.iter_mut().zip(names) {
            (*name).clone_into(column);
        }
    }

    pub(crate) fn shrink_to_fit(&mut self) {
        self.text.shrink_to_fit();
        self.ends.shrink_to_fit();
    }
}

/// Serializes as an array of objects.
impl Serialize for TextTable {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.rows())
    }
}

/// One row of a [`TextTable`].
#[derive(Clone, Copy)]
pub struct TextRow<'a> {
    table: &'a TextTable,
    first_cell: usize,
}

impl<'a> TextRow<'a> {
    /// Returns the cell at a position, or `None` if it is NULL or does not exist.
    #[inline]
    pub fn cell(self, column: usize) -> Option<&'a str> {
        let TextTable {
            columns,
            text,
            ends,
        } = self.table;
        let index = self
            .first_cell
            .checked_add(column)
            .filter(|_| column < columns.len())?;
        let end = *ends.get(index).filter(|end| *end & NULL_BIT == 0)?;
        let start = index
            .checked_sub(1)
            .map_or(0, |before| ends[before] & !NULL_BIT);
        text.get(start as usize..end as usize)
    }

    /// Returns the cell at a position without surrounding whitespace. NULL gives an empty string.
    #[inline]
    pub fn trimmed(self, column: usize) -> &'a str {
        self.cell(column).unwrap_or_default().trim()
    }

    /// Returns the cell of a column, named in any letter case.
    pub fn get(self, column: &str) -> Option<&'a str> {
        self.cell(self.table.column(column)?)
    }

    /// Returns the cell of a column without surrounding whitespace. NULL gives an empty string.
    pub fn get_trimmed(self, column: &str) -> &'a str {
        self.get(column).unwrap_or_default().trim()
    }

    /// Returns the cells in order.
    pub fn cells(self) -> impl ExactSizeIterator<Item = Option<&'a str>> + Clone {
        (0..self.table.columns.len()).map(move |column| self.cell(column))
    }

    /// Returns each column's name with its cell.
    pub fn named(self) -> impl ExactSizeIterator<Item = (&'a str, Option<&'a str>)> {
        self.table
            .columns
            .iter()
            .map(String::as_str)
            .zip(self.cells())
    }
}

impl std::fmt::Debug for TextRow<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_map().entries(self.named()).finish()
    }
}

/// Serializes as an object whose keys are the column names.
impl Serialize for TextRow<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.named())
    }
}
