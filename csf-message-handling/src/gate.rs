//! The level gate, which decides whether events of a given severity and class are logged at all.

use crate::MessageHandlingError;
use crate::level::LevelRef;
use crate::level_file::LevelFile;
use crate::names::Names;
use csf_core::Finding;
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::{CLASSES, LEVELS, SEVERITIES, TableSpec};
use csf_core::internal::text::flag;
use csf_core::settings::TableNames;
use csf_data_access::internal::{TableCopies, TextRow, describe_row};
use foldhash::HashMap;
use std::fmt;
use std::sync::Arc;

/// The numbers of a severity and a class.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct LevelCodes {
    pub(crate) severity: u32,
    pub(crate) class: u32,
}

/// What the gate decides about an event.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Verdict {
    Accepted(LevelCodes),
    Filtered(LevelCodes),
    /// A table that the decision needs has never been read.
    Undecided,
}

/// A snapshot of the tables that decide which events are logged.
#[derive(Debug)]
pub(crate) struct Gate {
    pub(crate) severities: Names,
    pub(crate) classes: Names,
    /// Whether each combination is logged. This is `None` until the levels have been read.
    pub(crate) levels: Option<HashMap<LevelCodes, bool>>,
    /// The name of the file or table that the levels come from.
    pub(crate) levels_source: String,
}

impl Gate {
    pub(crate) const TABLES: &'static [&'static TableSpec] = &[&SEVERITIES, &CLASSES, &LEVELS];

    /// Builds the gate, and reports unreadable tables and bad rows in `findings`.
    pub(crate) fn build(
        copies: &TableCopies,
        level_file: &LevelFile,
        table_names: &TableNames,
        findings: &mut Vec<Finding>,
    ) -> Self {
        findings.extend_from_slice(copies.findings());
        if let Some(problem) = &level_file.problem {
            findings.push(Finding::error(problem));
        }
        let mut gate = Self {
            severities: Names::build(copies, &SEVERITIES, table_names, findings),
            classes: Names::build(copies, &CLASSES, table_names, findings),
            levels: None,
            levels_source: table_names.table(&LEVELS).into(),
        };
        if let Some(table) = &level_file.rows {
            gate.levels_source = level_file.path().display().to_string();
            gate.levels = gate.read_levels(table.rows(), findings);
        } else if copies.has(&LEVELS) {
            gate.levels = gate.read_levels(copies.rows(&LEVELS), findings);
        }
        gate
    }

    /// Returns `None` if a row uses a name that cannot be resolved yet, because leaving that row
    /// out would filter its events.
    fn read_levels<'a>(
        &self,
        rows: impl Iterator<Item = TextRow<'a>>,
        findings: &mut Vec<Finding>,
    ) -> Option<HashMap<LevelCodes, bool>> {
        let mut levels = HashMap::default();
        for row in rows {
            let cell = |column| row.get_trimmed(column);
            let mut report = |problem: &str| {
                let message = describe_row(&self.levels_source, row, problem);
                findings.push(Finding::error(message));
            };
            let severity = LevelRef::parse(cell("msg_severity"));
            let class = LevelRef::parse(cell("cls_type"));
            let codes = match self.resolve(severity, class) {
                Ok(codes) => codes,
                Err(unknown_name) => {
                    report(&unknown_name.to_string());
                    continue;
                }
            };
            let Some(is_logged) = flag(cell("log_level_flag")) else {
                report("the flag must be Y or N");
                continue;
            };
            let stored = levels.entry(codes?).or_insert(is_logged);
            if *stored != is_logged {
                *stored = true;
                report("another row says the opposite, so it is logged; delete one of them");
            }
        }
        Some(levels)
    }

    #[inline]
    fn resolve(
        &self,
        severity: LevelRef<'_>,
        class: LevelRef<'_>,
    ) -> Result<Option<LevelCodes>, MessageHandlingError> {
        let severity = self.severities.resolve("severity", severity)?;
        let class = self.classes.resolve("class", class)?;
        match (severity, class) {
            (Some(severity), Some(class)) => Ok(Some(LevelCodes { severity, class })),
            _ => Ok(None),
        }
    }

    /// Decides whether an event is logged. Fails if the tables lack one of the two names.
    #[inline]
    pub(crate) fn decide(
        &self,
        severity: LevelRef<'_>,
        class: LevelRef<'_>,
    ) -> Result<Verdict, MessageHandlingError> {
        let Some(codes) = self.resolve(severity, class)? else {
            return Ok(Verdict::Undecided);
        };
        let Some(levels) = &self.levels else {
            return Ok(Verdict::Undecided);
        };
        if levels.get(&codes) == Some(&true) {
            Ok(Verdict::Accepted(codes))
        } else {
            Ok(Verdict::Filtered(codes))
        }
    }

    /// Returns true if the gate has read all that it needs to decide about any event.
    pub(crate) fn is_complete(&self) -> bool {
        self.levels.is_some() && self.severities.was_read && self.classes.was_read
    }
}

/// Why the level gate filtered an event. `Display` gives the reason as a sentence.
#[derive(Clone)]
pub struct FilterReason {
    pub(crate) gate: Arc<Gate>,
    pub(crate) codes: LevelCodes,
}

impl fmt::Display for FilterReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { gate, codes } = self;
        let state = match &gate.levels {
            Some(levels) if levels.contains_key(codes) => "is switched off",
            _ => "has no row",
        };
        let severity = gate.severities.name_or_number(codes.severity);
        let class = gate.classes.name_or_number(codes.class);
        let source = &gate.levels_source;
        write!(
            f,
            "severity {severity} of class {class} {state} in {source}"
        )
    }
}

impl fmt::Debug for FilterReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
