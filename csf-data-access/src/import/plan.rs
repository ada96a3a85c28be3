//! The difference between a file's rows and a table's.

use super::clean::ColumnMapping;
use super::{Difference, ImportReport};
use crate::DataAccessError;
use crate::table_file::TableFile;
use crate::text_table::{TextRow, TextTable};
use foldhash::{HashMap, HashMapExt};

/// The limit for each kind of change in a report.
const MAX_SHOWN_DIFFERENCES: usize = 100;
const MAX_SHOWN_DUPLICATES: usize = 10;
const MAX_SHOWN_CELLS: usize = 8;

/// The changes that make the table agree with the file. Rows are given by their indexes.
pub(super) struct Plan<'a> {
    pub(super) mapping: &'a ColumnMapping<'a>,
    file: &'a TableFile,
    /// The file's rows, cleaned.
    pub(super) incoming: &'a TextTable,
    /// The table's rows, with the same columns.
    pub(super) existing: &'a TextTable,
    /// Indexes in `incoming`.
    pub(super) added: Vec<usize>,
    pub(super) updated: Vec<RowUpdate>,
    /// Indexes in `existing`.
    pub(super) removed: Vec<usize>,
    /// Whether the table must be emptied and refilled, because the key does not distinguish a row
    /// that is to be removed from one that stays.
    pub(super) must_rewrite: bool,
}

/// An incoming row, and the existing row that it changes.
#[derive(Clone, Copy)]
pub(super) struct RowUpdate {
    pub(super) incoming: usize,
    pub(super) existing: usize,
}

impl<'a> Plan<'a> {
    pub(super) fn new(
        mapping: &'a ColumnMapping<'a>,
        file: &'a TableFile,
        incoming: &'a TextTable,
        existing: &'a TextTable,
        replace: bool,
    ) -> Result<Self, DataAccessError> {
        let mut plan = Self {
            mapping,
            file,
            incoming,
            existing,
            added: Vec::new(),
            updated: Vec::new(),
            removed: Vec::new(),
            must_rewrite: false,
        };
        plan.refuse_duplicate_keys()?;
        // The existing rows that no incoming row has matched yet, by their identity.
        let mut unmatched = HashMap::<String, Vec<usize>>::with_capacity(existing.len());
        for (index, row) in existing.rows().enumerate() {
            unmatched.entry(plan.identity(row)).or_default().push(index);
        }
        let mut key_is_ambiguous = mapping.key.is_empty();
        for (index, row) in incoming.rows().enumerate() {
            // The first test saves computing identities when the table is empty.
            if !unmatched.is_empty()
                && let Some(candidates) = unmatched.get_mut(&plan.identity(row))
                && let Some(matched) = candidates.pop()
            {
                let has_duplicates = !candidates.is_empty();
                key_is_ambiguous |= has_duplicates;
                let update = RowUpdate {
                    incoming: index,
                    existing: matched,
                };
                if plan.changed_cells(update).next().is_none() {
                    continue;
                }
                if has_duplicates && !replace {
                    let key = plan.display_key(row);
                    let problem = format!(
                        "several rows of the table have the key {key}, and all would change"
                    );
                    return Err(DataAccessError::invalid(plan.place_of(index), problem));
                }
                plan.updated.push(update);
            } else {
                plan.added.push(index);
            }
        }
        if replace {
            plan.removed = unmatched.into_values().flatten().collect();
            plan.removed.sort_unstable();
            plan.must_rewrite = key_is_ambiguous && !plan.removed.is_empty();
        }
        if plan.must_rewrite && mapping.fields.len() < mapping.table.columns().len() {
            let problem = "no key tells the table's rows apart, so replacing them takes a file \
                           with all its columns";
            return Err(DataAccessError::invalid(file.name(), problem));
        }
        Ok(plan)
    }

    /// Returns the file's name and the line of an incoming row, for an error.
    pub(super) fn place_of(&self, incoming: usize) -> String {
        format!("{}, line {}", self.file.name(), self.file.line(incoming))
    }

    /// Returns the text by which rows are matched: the key's cells, or all cells if there is no
    /// key.
    fn identity(&self, row: TextRow<'_>) -> String {
        let ColumnMapping { fields, key, .. } = self.mapping;
        let mut identity = String::new();
        let mut push_cell = |position: usize| {
            identity += &fields[position].normalize(row.cell(position), !key.is_empty());
            identity.push('\0');
        };
        if key.is_empty() {
            for position in 0..fields.len() {
                push_cell(position);
            }
        } else {
            for position in key {
                push_cell(*position);
            }
        }
        identity
    }

    fn display_cell(&self, row: TextRow<'_>, position: usize) -> String {
        self.mapping.fields[position].display(row.cell(position))
    }

    fn display_key(&self, row: TextRow<'_>) -> String {
        let display = |position: &usize| self.display_cell(row, *position);
        let cells: Vec<_> = self.mapping.key.iter().map(display).collect();
        cells.join(", ")
    }

    fn column_name(&self, position: usize) -> &str {
        self.mapping.fields[position].column.name()
    }

    /// Returns the positions of the cells outside the key that an update changes.
    fn changed_cells(&self, update: RowUpdate) -> impl Iterator<Item = usize> {
        let new = self.incoming.row(update.incoming);
        let old = self.existing.row(update.existing);
        self.mapping.value_positions().filter(move |&position| {
            let field = &self.mapping.fields[position];
            field.normalize(new.cell(position), false) != field.normalize(old.cell(position), false)
        })
    }

    fn refuse_duplicate_keys(&self) -> Result<(), DataAccessError> {
        if self.mapping.key.is_empty() {
            return Ok(());
        }
        let mut first_seen = HashMap::with_capacity(self.incoming.len());
        let mut examples = Vec::new();
        let mut count = 0;
        for (index, row) in self.incoming.rows().enumerate() {
            let first = *first_seen.entry(self.identity(row)).or_insert(index);
            if first == index {
                continue;
            }
            count += 1;
            if count <= MAX_SHOWN_DUPLICATES {
                examples.push(format!(
                    "{} on lines {} and {}",
                    self.display_key(row),
                    self.file.line(first),
                    self.file.line(index)
                ));
            }
        }
        if count == 0 {
            return Ok(());
        }
        if count > MAX_SHOWN_DUPLICATES {
            examples.push(format!("and {} more", count - MAX_SHOWN_DUPLICATES));
        }
        let problem = format!(
            "the key ({}) repeats: {}; keep one row of each",
            self.key_names().join(", "),
            examples.join("; ")
        );
        Err(DataAccessError::invalid(self.file.name(), problem))
    }

    fn key_names(&self) -> Vec<String> {
        let name = |position: &usize| self.column_name(*position).to_owned();
        self.mapping.key.iter().map(name).collect()
    }

    pub(super) fn report(&self) -> ImportReport {
        let mut differences = Vec::new();
        for index in self.added.iter().take(MAX_SHOWN_DIFFERENCES) {
            differences.push(self.describe_whole_row("add", self.incoming.row(*index)));
        }
        for update in self.updated.iter().take(MAX_SHOWN_DIFFERENCES) {
            differences.push(self.describe_update(*update));
        }
        for index in self.removed.iter().take(MAX_SHOWN_DIFFERENCES) {
            differences.push(self.describe_whole_row("remove", self.existing.row(*index)));
        }
        ImportReport {
            created: false,
            key: self.key_names(),
            added: self.added.len(),
            updated: self.updated.len(),
            removed: self.removed.len(),
            unchanged: self.incoming.len() - self.added.len() - self.updated.len(),
            differences,
        }
    }

    fn describe_whole_row(&self, change: &'static str, row: TextRow<'_>) -> Difference {
        let mut cells = Vec::new();
        for position in self.mapping.value_positions().take(MAX_SHOWN_CELLS) {
            let cell = self.display_cell(row, position);
            cells.push(format!("{}={cell}", self.column_name(position)));
        }
        Difference {
            change,
            key: self.display_key(row),
            detail: cells.join(", "),
        }
    }

    fn describe_update(&self, update: RowUpdate) -> Difference {
        let incoming = self.incoming.row(update.incoming);
        let existing = self.existing.row(update.existing);
        let mut cells = Vec::new();
        for position in self.changed_cells(update) {
            let old = self.display_cell(existing, position);
            let new = self.display_cell(incoming, position);
            cells.push(format!("{}: {old} -> {new}", self.column_name(position)));
        }
        Difference {
            change: "update",
            key: self.display_key(incoming),
            detail: cells.join(", "),
        }
    }
}
