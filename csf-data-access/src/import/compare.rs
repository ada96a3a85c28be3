//! The difference between a file's rows and a table's.

use super::clean::Layout;
use super::{Difference, ImportReport};
use crate::DataAccessError;
use crate::table_file::TableFile;
use crate::text_table::{TextRow, TextTable};
use foldhash::{HashMap, HashMapExt};

const SHOWN_DIFFERENCES: usize = 100;
const SHOWN_REPEATS: usize = 10;

/// Rows are given by their positions in `incoming` and `existing`.
pub(super) struct Plan<'a> {
    pub(super) layout: &'a Layout<'a>,
    pub(super) file: &'a TableFile,
    pub(super) incoming: &'a TextTable,
    pub(super) existing: &'a TextTable,
    pub(super) added: Vec<usize>,
    /// Each incoming row with the existing one that it changes.
    pub(super) updated: Vec<(usize, usize)>,
    pub(super) removed: Vec<usize>,
    /// Whether some row to be removed cannot be told by its key from one that stays.
    pub(super) must_rewrite: bool,
}

impl<'a> Plan<'a> {
    pub(super) fn new(
        layout: &'a Layout<'a>,
        file: &'a TableFile,
        incoming: &'a TextTable,
        existing: &'a TextTable,
        replace: bool,
    ) -> Result<Self, DataAccessError> {
        let (added, updated, removed) = Default::default();
        let mut plan = Self {
            layout,
            file,
            incoming,
            existing,
            added,
            updated,
            removed,
            must_rewrite: false,
        };
        plan.refuse_repeated_keys()?;
        let mut unmatched = HashMap::<String, Vec<usize>>::with_capacity(existing.len());
        for (index, row) in existing.rows().enumerate() {
            unmatched.entry(plan.identity(row)).or_default().push(index);
        }
        let mut has_twins = layout.key.is_empty();
        for (index, row) in incoming.rows().enumerate() {
            let twins = if unmatched.is_empty() {
                None
            } else {
                unmatched.get_mut(&plan.identity(row))
            };
            match twins.and_then(|twins| twins.pop().map(|old| (old, !twins.is_empty()))) {
                Some((old, has_more)) => {
                    has_twins |= has_more;
                    if plan.changed_cells(index, old).next().is_some() {
                        if has_more && !replace {
                            let problem = format!(
                                "several rows of the table have the key {}, and all would change",
                                plan.key_of(row)
                            );
                            return Err(DataAccessError::invalid(
                                format!("{}, line {}", file.name(), file.line(index)),
                                problem,
                            ));
                        }
                        plan.updated.push((index, old));
                    }
                }
                None => plan.added.push(index),
            }
        }
        if replace {
            plan.removed = unmatched.into_values().flatten().collect();
            plan.removed.sort_unstable();
            plan.must_rewrite = has_twins && !plan.removed.is_empty();
        }
        if plan.must_rewrite && layout.fields.len() < layout.table.columns().len() {
            let problem = "no key tells the table's rows apart, so replacing them takes a file with all its columns";
            return Err(DataAccessError::invalid(file.name(), problem));
        }
        Ok(plan)
    }

    fn identity(&self, row: TextRow<'_>) -> String {
        let (fields, key) = (&self.layout.fields, &self.layout.key);
        let positions = key
            .iter()
            .copied()
            .chain(0..if key.is_empty() { fields.len() } else { 0 });
        positions.fold(String::new(), |identity, at| {
            identity + &fields[at].comparable(row.cell(at), !key.is_empty()) + "\0"
        })
    }

    fn key_of(&self, row: TextRow<'_>) -> String {
        self.layout
            .key
            .iter()
            .map(|at| self.layout.fields[*at].shown(row.cell(*at)))
            .collect::<Vec<_>>()
            .join(", ")
    }

    fn changed_cells(&self, new: usize, old: usize) -> impl Iterator<Item = usize> {
        let (new, old, Layout { fields, key, .. }) =
            (self.incoming.row(new), self.existing.row(old), self.layout);
        let differs = move |at: usize| {
            fields[at].comparable(new.cell(at), false) != fields[at].comparable(old.cell(at), false)
        };
        (0..fields.len()).filter(move |at| !key.contains(at) && differs(*at))
    }

    fn refuse_repeated_keys(&self) -> Result<(), DataAccessError> {
        if self.layout.key.is_empty() {
            return Ok(());
        }
        let (mut first_seen, mut repeats, mut count) =
            (HashMap::with_capacity(self.incoming.len()), Vec::new(), 0);
        for (index, row) in self.incoming.rows().enumerate() {
            let first = *first_seen.entry(self.identity(row)).or_insert(index);
            count += usize::from(first != index);
            if first != index && repeats.len() < SHOWN_REPEATS {
                repeats.push(format!(
                    "{} on lines {} and {}",
                    self.key_of(row),
                    self.file.line(first),
                    self.file.line(index)
                ));
            }
        }
        repeats
            .extend((count > SHOWN_REPEATS).then(|| format!("and {} more", count - SHOWN_REPEATS)));
        let problem = || {
            format!(
                "the key ({}) repeats: {}; keep one row of each",
                self.key_names().join(", "),
                repeats.join("; ")
            )
        };
        if count == 0 {
            Ok(())
        } else {
            Err(DataAccessError::invalid(self.file.name(), problem()))
        }
    }

    fn key_names(&self) -> Vec<String> {
        self.layout
            .key
            .iter()
            .map(|at| self.layout.fields[*at].column.name().into())
            .collect()
    }

    pub(super) fn report(&self) -> ImportReport {
        let fields = &self.layout.fields;
        let whole = |change, row: TextRow<'_>| {
            let cells = (0..fields.len())
                .filter(|at| !self.layout.key.contains(at))
                .take(8);
            let cells: Vec<_> = cells
                .map(|at| {
                    format!(
                        "{}={}",
                        fields[at].column.name(),
                        fields[at].shown(row.cell(at))
                    )
                })
                .collect();
            Difference {
                change,
                key: self.key_of(row),
                detail: cells.join(", "),
            }
        };
        let changed = |&(new, old): &(usize, usize)| {
            let cell = |at: usize| {
                let [old, new] = [self.existing.row(old), self.incoming.row(new)]
                    .map(|row| fields[at].shown(row.cell(at)));
                format!("{}: {old} -> {new}", fields[at].column.name())
            };
            let cells: Vec<_> = self.changed_cells(new, old).map(cell).collect();
            Difference {
                change: "update",
                key: self.key_of(self.incoming.row(new)),
                detail: cells.join(", "),
            }
        };
        let added = self
            .added
            .iter()
            .take(SHOWN_DIFFERENCES)
            .map(|row| whole("add", self.incoming.row(*row)));
        let removed = self
            .removed
            .iter()
            .take(SHOWN_DIFFERENCES)
            .map(|row| whole("remove", self.existing.row(*row)));
        ImportReport {
            created: false,
            key: self.key_names(),
            added: self.added.len(),
            updated: self.updated.len(),
            removed: self.removed.len(),
            unchanged: self.incoming.len() - self.added.len() - self.updated.len(),
            differences: added
                .chain(self.updated.iter().take(SHOWN_DIFFERENCES).map(changed))
                .chain(removed)
                .collect(),
        }
    }
}
