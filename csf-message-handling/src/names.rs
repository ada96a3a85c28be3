//! The tables that give names to the numbers of severities, classes, transports and distributions.

use crate::MessageHandlingError;
use crate::level::{LevelRef, STANDARD_SEVERITIES, severity_of_alias};
use csf_core::Finding;
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::{SEVERITIES, TableSpec};
use csf_core::internal::text::{nearest, same_name, truncate, whole_number};
use csf_core::settings::TableNames;
use csf_data_access::internal::{TableCopies, TextRow, describe_row};
use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};

const MAX_NAME_BYTES: usize = 200;
/// How many of the known names the error for an unknown name lists.
const MAX_LISTED_NAMES: usize = 30;

// Each of these tables names its two columns differently, but all have them in this order.
const CODE_COLUMN: usize = 0;
const NAME_COLUMN: usize = 1;

/// A table of numbers and their names.
#[derive(Debug, Default)]
pub struct Names {
    /// The site's name for the table, for messages.
    pub(crate) table: String,
    pub(crate) by_code: BTreeMap<u32, String>,
    upper_case_names: HashSet<String>,
    /// Whether the table has been read at least once.
    pub(crate) was_read: bool,
    /// Whether these are the severities, for which the names of other tools are understood too.
    has_aliases: bool,
}

impl Names {
    /// Reads the table `spec`. Each bad row is skipped and reported in `findings`.
    pub fn build(
        copies: &TableCopies,
        spec: &TableSpec,
        table_names: &TableNames,
        findings: &mut Vec<Finding>,
    ) -> Self {
        let mut names = Self {
            table: table_names.table(spec).into(),
            by_code: BTreeMap::new(),
            upper_case_names: HashSet::new(),
            was_read: copies.has(spec),
            has_aliases: *spec == SEVERITIES,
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
        self.upper_case_names.insert(name.to_uppercase());
        Ok(())
    }

    /// Removes the names for which `is_unwanted` holds, and returns them by their numbers.
    pub(crate) fn remove_if(
        &mut self,
        is_unwanted: impl Fn(&str) -> bool,
    ) -> BTreeMap<u32, String> {
        self.upper_case_names.retain(|name| !is_unwanted(name));
        self.by_code
            .extract_if(.., |_, name| is_unwanted(name))
            .collect()
    }

    /// Returns each number with its name, in the order of the numbers.
    pub fn iter(&self) -> impl Iterator<Item = (u32, &str)> {
        self.by_code
            .iter()
            .map(|(code, name)| (*code, name.as_str()))
    }

    /// Returns true if the table has a name that reads like this in upper case.
    pub(crate) fn has_upper_case(&self, name: &str) -> bool {
        self.upper_case_names.contains(name)
    }

    /// Returns the number that a text stands for, which is a number or a name. `what` is "severity"
    /// or "class".
    ///
    /// # Errors
    ///
    /// Fails with a sentence that suggests the nearest known name.
    pub fn look_up(&self, what: &str, text: &str) -> Result<u32, String> {
        if let Some(code) = whole_number(text).or_else(|| self.code_of(text.trim())) {
            return Ok(code);
        }
        let text = truncate(text, 60);
        Err(match nearest(&text, self.iter().map(|(_, name)| name)) {
            Some(known) => format!("there is no {what} {text}; the nearest known one is {known}"),
            None => format!("there is no {what} {text}"),
        })
    }

    /// Returns the name of `code`, or the number as text if it has no name.
    #[inline]
    pub fn name_or_number(&self, code: u32) -> Cow<'_, str> {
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
        if let Some(code) = self.code_of(name) {
            return Ok(Some(code));
        }
        if self.was_read {
            Err(self.unknown_name(what, name))
        } else {
            Ok(None)
        }
    }

    /// Returns the number of a name in any letter case.
    pub fn code_of(&self, name: &str) -> Option<u32> {
        self.code_of_own_name(name)
            .or_else(|| self.code_of_alias(name))
    }

    fn code_of_own_name(&self, name: &str) -> Option<u32> {
        let (code, _) = self
            .by_code
            .iter()
            .find(|(_, known)| same_name(known, name))?;
        Some(*code)
    }

    /// A site may have renumbered the standard severities, or renamed them.
    fn code_of_alias(&self, alias: &str) -> Option<u32> {
        let code = severity_of_alias(alias).filter(|_| self.has_aliases)?;
        let standard_name = STANDARD_SEVERITIES[code as usize - 1];
        let renamed = self.by_code.contains_key(&code).then_some(code);
        self.code_of_own_name(standard_name).or(renamed)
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
