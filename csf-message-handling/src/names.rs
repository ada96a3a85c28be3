//! The tables that give names to the numbers of severities, classes, transports and distributions.

use crate::MessageHandlingError;
use crate::level::LevelRef;
use csf_core::Finding;
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::TableSpec;
use csf_core::internal::text::{same_name, truncate, whole_number};
use csf_core::settings::TableNames;
use csf_data_access::internal::{TableCopies, TextRow, describe_row};
use std::borrow::Cow;
use std::collections::BTreeMap;

const MAX_NAME_BYTES: usize = 200;
/// How many of the known names the error for an unknown name lists.
const MAX_LISTED_NAMES: usize = 30;

// Each of these tables names its two columns differently, but all have them in this order.
const CODE_COLUMN: usize = 0;
const NAME_COLUMN: usize = 1;

/// A table of numbers and their names.
#[derive(Debug, Default)]
pub(crate) struct Names {
    /// The site's name for the table, for messages.
    pub(crate) table: String,
    pub(crate) by_code: BTreeMap<u32, String>,
    /// Whether the table has been read at least once.
    pub(crate) was_read: bool,
}

impl Names {
    /// Reads the table `spec`. Each bad row is skipped and reported in `findings`.
    pub(crate) fn build(
        copies: &TableCopies,
        spec: &TableSpec,
        table_names: &TableNames,
        findings: &mut Vec<Finding>,
    ) -> Self {
        let mut names = Self {
            table: table_names.table(spec).into(),
            by_code: BTreeMap::new(),
            was_read: copies.has(spec),
        };
        for row in copies.rows(spec) {
            if let Err(problem) = names.add_row(row) {
                let problem = format!("{problem}; fix or delete the row");
                findings.push(Finding::error(describe_row(&names.table, row, problem)));
            }
        }
        names
    }

    fn add_row(&mut self, row: TextRow<'_>) -> Result<(), &'static str> {
        let Some(code) = whole_number(row.trimmed(CODE_COLUMN)) else {
            return Err("the code is not a whole number");
        };
        let name = row.trimmed(NAME_COLUMN);
        if name.is_empty() || name.len() > MAX_NAME_BYTES {
            return Err("the name must have 1 to 200 bytes");
        }
        let first_name = self.by_code.entry(code).or_insert_with(|| name.into());
        if first_name != name {
            return Err("the code has another name already");
        }
        Ok(())
    }

    /// Returns the name of `code`, or the number as text if it has no name.
    #[inline]
    pub(crate) fn name_or_number(&self, code: u32) -> Cow<'_, str> {
        match self.by_code.get(&code) {
            Some(name) => Cow::Borrowed(name),
            None => Cow::Owned(code.to_string()),
        }
    }

    /// Returns the number of `level`, or `None` if it is a name and the table has never been read.
    /// `what` is "severity" or "class", for the error about a name that the table lacks.
    #[inline]
    pub(crate) fn resolve(
        &self,
        what: &'static str,
        level: LevelRef<'_>,
    ) -> Result<Option<u32>, MessageHandlingError> {
        let name = match level {
            LevelRef::Code(code) => return Ok(Some(code)),
            LevelRef::Name(name) => name,
        };
        for (code, known) in &self.by_code {
            if same_name(known, name) {
                return Ok(Some(*code));
            }
        }
        if self.was_read {
            Err(self.unknown_name(what, name))
        } else {
            Ok(None)
        }
    }

    #[cold]
    fn unknown_name(&self, what: &'static str, name: &str) -> MessageHandlingError {
        let known = if self.by_code.is_empty() {
            format!("the names in {}, which is empty", self.table)
        } else {
            let listed = self.by_code.values().take(MAX_LISTED_NAMES);
            listed.map(String::as_str).collect::<Vec<_>>().join(", ")
        };
        MessageHandlingError::UnknownName {
            what,
            name: truncate(name, 60).into(),
            known,
        }
    }
}
