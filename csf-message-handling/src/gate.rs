//! The level gate: whether a severity of a class is logged at all.

use crate::MessageHandlingError;
use crate::level::LevelRef;
use crate::level_file::LevelFile;
use csf_core::Finding;
use csf_core::internal::tables::TableSpec;
use csf_core::internal::text::{flag, same_name, whole_number};
use csf_core::internal::{TableNamesExt, tables};
use csf_core::settings::TableNames;
use csf_data_access::internal::{TableCopies, TextRow, describe_row};
use foldhash::HashMap;
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

const LONGEST_NAME: usize = 200;

/// A table of numbers and their names.
#[derive(Debug, Default)]
pub(crate) struct Names {
    pub(crate) table: String,
    pub(crate) by_code: BTreeMap<u32, String>,
    is_read: bool,
}

impl Names {
    pub(crate) fn build(
        copies: &TableCopies,
        spec: &TableSpec,
        names: &TableNames,
        findings: &mut Vec<Finding>,
    ) -> Self {
        let (table, mut by_code) = (names.table(spec), BTreeMap::<u32, String>::new());
        for row in copies.rows(spec) {
            let problem = match (whole_number(row.trimmed(0)), row.trimmed(1)) {
                (None, _) => "the code is not a whole number",
                (_, name) if name.is_empty() || name.len() > LONGEST_NAME => {
                    "the name must have 1 to 200 bytes"
                }
                (Some(code), name)
                    if *by_code.entry(code).or_insert_with(|| name.into()) == name =>
                {
                    continue;
                }
                _ => "the code has another name already",
            };
            findings.push(Finding::error(describe_row(
                table,
                row,
                format_args!("{problem}; mend or delete the row"),
            )));
        }
        Self {
            table: table.into(),
            by_code,
            is_read: copies.has(spec),
        }
    }

    /// The name, or the number where there is none.
    #[inline]
    pub(crate) fn shown(&self, code: u32) -> Cow<'_, str> {
        self.by_code
            .get(&code)
            .map_or_else(|| code.to_string().into(), Cow::from)
    }

    /// `None` for a name while the table has never been read.
    #[inline]
    fn resolve(
        &self,
        what: &'static str,
        level: LevelRef<'_>,
    ) -> Result<Option<u32>, MessageHandlingError> {
        let name = match level {
            LevelRef::Code(code) => return Ok(Some(code)),
            LevelRef::Name(name) => name,
        };
        match self
            .by_code
            .iter()
            .find(|(_, known)| same_name(known, name))
        {
            None if self.is_read => Err(MessageHandlingError::UnknownName {
                what,
                name: csf_core::internal::text::cut(name, 60).into(),
                known: match self.by_code.is_empty() {
                    true => format!("the names in {}, which is empty", self.table),
                    false => self
                        .by_code
                        .values()
                        .take(30)
                        .map(String::as_str)
                        .collect::<Vec<_>>()
                        .join(", "),
                },
            }),
            found => Ok(found.map(|(code, _)| *code)),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Verdict {
    Logged {
        severity: u32,
        class: u32,
    },
    Filtered {
        severity: u32,
        class: u32,
    },
    /// What is needed to decide has never been read.
    Undecided,
}

#[derive(Debug)]
pub(crate) struct Gate {
    pub(crate) severities: Names,
    pub(crate) classes: Names,
    /// By severity and class.
    pub(crate) levels: Option<HashMap<(u32, u32), bool>>,
    /// The file or table that the levels are from.
    pub(crate) authority: String,
}

impl Gate {
    pub(crate) const TABLES: &'static [&'static TableSpec] =
        &[&tables::SEVERITIES, &tables::CLASSES, &tables::LEVELS];

    pub(crate) fn build(
        copies: &TableCopies,
        file: &LevelFile,
        names: &TableNames,
        findings: &mut Vec<Finding>,
    ) -> Self {
        findings.extend(
            copies
                .findings()
                .iter()
                .cloned()
                .chain(file.problem.iter().map(Finding::error)),
        );
        let mut gate = Self {
            severities: Names::build(copies, &tables::SEVERITIES, names, findings),
            classes: Names::build(copies, &tables::CLASSES, names, findings),
            levels: None,
            authority: names.table(&tables::LEVELS).into(),
        };
        gate.levels = match &file.rows {
            Some(rows) => {
                gate.authority = file.path().display().to_string();
                gate.read_levels(rows.rows(), findings)
            }
            None if copies.has(&tables::LEVELS) => {
                gate.read_levels(copies.rows(&tables::LEVELS), findings)
            }
            None => None,
        };
        gate
    }

    /// `None` if the rows use names that cannot be resolved yet: leaving those rows out would
    /// filter their events.
    fn read_levels<'a>(
        &self,
        rows: impl Iterator<Item = TextRow<'a>>,
        findings: &mut Vec<Finding>,
    ) -> Option<HashMap<(u32, u32), bool>> {
        let mut levels = HashMap::default();
        for row in rows {
            let problem = match (
                self.resolve(
                    LevelRef::parse(row.trimmed(0)),
                    LevelRef::parse(row.trimmed(1)),
                ),
                flag(row.trimmed(2)),
            ) {
                (Err(unknown), _) => unknown.to_string(),
                (_, None) => "the flag must be Y or N".into(),
                (Ok(key), Some(is_logged)) => {
                    let known: &mut bool = levels.entry(key?).or_insert(is_logged);
                    if *known == is_logged {
                        continue;
                    }
                    *known = true;
                    "another row says the opposite, so it is logged; delete one of them".into()
                }
            };
            findings.push(Finding::error(describe_row(&self.authority, row, problem)));
        }
        Some(levels)
    }

    #[inline]
    fn resolve(
        &self,
        severity: LevelRef<'_>,
        class: LevelRef<'_>,
    ) -> Result<Option<(u32, u32)>, MessageHandlingError> {
        Ok(self
            .severities
            .resolve("severity", severity)?
            .zip(self.classes.resolve("class", class)?))
    }

    #[inline]
    pub(crate) fn decide(
        &self,
        severity: LevelRef<'_>,
        class: LevelRef<'_>,
    ) -> Result<Verdict, MessageHandlingError> {
        Ok(
            match self.resolve(severity, class)?.zip(self.levels.as_ref()) {
                Some(((severity, class), levels))
                    if levels.get(&(severity, class)) == Some(&true) =>
                {
                    Verdict::Logged { severity, class }
                }
                Some(((severity, class), _)) => Verdict::Filtered { severity, class },
                None => Verdict::Undecided,
            },
        )
    }

    /// Whether it can decide every event.
    pub(crate) fn is_complete(&self) -> bool {
        self.levels.is_some() && self.severities.is_read && self.classes.is_read
    }
}

/// Why the level gate filtered an event. `Display` says it in words.
#[derive(Clone)]
pub struct FilterReason {
    pub(crate) gate: Arc<Gate>,
    pub(crate) severity: u32,
    pub(crate) class: u32,
}

impl fmt::Display for FilterReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            gate,
            severity,
            class,
        } = self;
        let has_row = gate
            .levels
            .as_ref()
            .is_some_and(|levels| levels.contains_key(&(*severity, *class)));
        let state = if has_row {
            "is switched off"
        } else {
            "has no row"
        };
        let (severity, class) = (gate.severities.shown(*severity), gate.classes.shown(*class));
        write!(
            f,
            "severity {severity} of class {class} {state} in {}",
            gate.authority
        )
    }
}

impl fmt::Debug for FilterReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
