//! The tables while the sections write their objects into them.

use crate::document::{Object, Setting};
use crate::error::Problem;
use crate::tables::{Row, RowKey, Tables};
use csf_core::Settings;
use csf_core::internal::tables::{CLASSES, DISTRIBUTIONS, MATRIX, SEVERITIES, TableSpec};
use csf_core::internal::text::{truncate, whole_number};
use csf_message_handling::Lane;
use csf_message_handling::internal::{LaneExt, LevelNames, Names, Teams};
use std::collections::{BTreeMap, BTreeSet, HashMap};

/// The classic tables have 32-bit integers with a sign.
pub(crate) const MAX_NUMBER: u32 = i32::MAX as u32;

/// What has become of one object.
#[derive(Debug, Default)]
pub(crate) struct Outcome {
    /// The key of each row that the object has written, with the line that gave the row.
    pub(crate) rows: Vec<(RowKey, Option<usize>)>,
    pub(crate) is_refused: bool,
}

/// The names of the severities and the classes in a draft.
#[derive(Debug)]
pub struct Levels {
    severities: Names,
    classes: Names,
}

impl Levels {
    /// Returns the names in the form that conditions take.
    pub fn names(&self) -> LevelNames<'_> {
        LevelNames {
            severities: &self.severities,
            classes: &self.classes,
        }
    }
}

/// The tables as they will be, and the problems that have been found so far.
#[derive(Debug)]
pub struct Draft<'a> {
    /// The installation's settings.
    pub settings: &'a Settings,
    /// The tables as they are now.
    pub before: &'a Tables,
    /// The tables as they will be. The old rows of the objects that are being written are gone.
    pub tables: Tables,
    pub(crate) problems: Vec<Problem>,
    pub(crate) warnings: Vec<Problem>,
    /// The word for the objects of the section that is writing.
    pub(crate) noun: &'static str,
    /// The outcomes in that section, by the objects' ids.
    pub(crate) outcomes: HashMap<String, Outcome>,
}

impl<'a> Draft<'a> {
    pub(crate) fn new(settings: &'a Settings, before: &'a Tables) -> Self {
        Self {
            settings,
            before,
            tables: before.clone(),
            problems: Vec::new(),
            warnings: Vec::new(),
            noun: "",
            outcomes: HashMap::new(),
        }
    }

    /// Writes a row of an object, in place of any row with its key. `setting` is what gave the row.
    pub fn put(&mut self, object: &Object, setting: Option<&Setting>, row: Row) {
        let key = row.key();
        self.tables.remove(&key);
        self.tables.add(row);
        let outcome = self.outcomes.entry(object.id()).or_default();
        outcome.rows.push((key, line_of(object, setting)));
    }

    /// Reports a problem with one setting, or with the object as a whole. Nothing is then applied.
    pub fn refuse(
        &mut self,
        object: &Object,
        setting: Option<&Setting>,
        problem: impl std::fmt::Display,
    ) {
        self.problems.push(self.problem(object, setting, problem));
        self.outcomes.entry(object.id()).or_default().is_refused = true;
    }

    /// Reports something that is probably not meant.
    pub fn warn(
        &mut self,
        object: &Object,
        setting: Option<&Setting>,
        problem: impl std::fmt::Display,
    ) {
        self.warnings.push(self.problem(object, setting, problem));
    }

    fn problem(
        &self,
        object: &Object,
        setting: Option<&Setting>,
        problem: impl std::fmt::Display,
    ) -> Problem {
        let message = format!("{} {}: {problem}", self.noun, truncate(&object.name, 80));
        Problem::new(line_of(object, setting), message)
    }

    fn names(&self, spec: &'static TableSpec) -> Names {
        let copies = self.tables.copies(&[spec]).unwrap_or_default();
        // The check of the result reports the bad rows.
        Names::build(&copies, spec, &self.settings.tables, &mut Vec::new())
    }

    /// Returns the severities and the classes that have been written so far.
    pub fn levels(&self) -> Levels {
        Levels {
            severities: self.names(&SEVERITIES),
            classes: self.names(&CLASSES),
        }
    }

    /// Returns the teams that have been written so far.
    pub fn teams(&self) -> Teams {
        let matrix = self.tables.copies(&[&MATRIX]).unwrap_or_default();
        let lanes = matrix.rows(&MATRIX).map(Lane::of_row);
        Teams::new(
            &self.names(&DISTRIBUTIONS),
            lanes,
            &self.settings.notification.transport_codes,
        )
    }

    /// Gives each object a row in a table of numbers and names, and returns the numbers in the
    /// order of the objects.
    ///
    /// An object gets its setting `number`, else the number that it had, else a new one. A new
    /// number is above all those `in_use`, so that no row left behind by another name applies to
    /// it.
    pub(crate) fn allot_numbers(
        &mut self,
        spec: &'static TableSpec,
        objects: &[Object],
        in_use: impl Iterator<Item = u32>,
    ) -> Vec<u32> {
        let &[number_column, name_column] = spec.columns() else {
            return Vec::new();
        };
        let numbered = |row: &Row| {
            Some((
                whole_number(row.get(number_column))?,
                row.get(name_column).to_owned(),
            ))
        };
        let mut taken: BTreeMap<_, _> = self.tables.rows(spec).filter_map(numbered).collect();
        let old_rows = self.before.rows(spec).filter_map(numbered);
        let old: HashMap<_, _> = old_rows
            .map(|(number, name)| (name.to_uppercase(), (number, name)))
            .collect();

        let mut numbers = vec![None; objects.len()];
        for (object, number) in objects.iter().zip(&mut numbers) {
            let Some(setting) = object.get("number") else {
                continue;
            };
            match whole_number(&setting.value).filter(|wanted| *wanted <= MAX_NUMBER) {
                None => self.refuse(
                    object,
                    Some(setting),
                    format_args!("number must be 0 to {MAX_NUMBER}"),
                ),
                Some(wanted) if let Some(owner) = taken.get(&wanted) => {
                    self.refuse(
                        object,
                        Some(setting),
                        format_args!("{owner} has the number {wanted} already"),
                    );
                }
                Some(wanted) => {
                    taken.insert(wanted, object.name.clone());
                    *number = Some(wanted);
                }
            }
        }

        let mut reserved: BTreeSet<u32> = in_use.chain(taken.keys().copied()).collect();
        reserved.extend(old.values().map(|(number, _)| *number));
        let highest = reserved.last().copied().unwrap_or(0).min(MAX_NUMBER);
        let mut new_numbers = (highest + 1..=MAX_NUMBER)
            .chain(1..highest)
            .filter(|number| !reserved.contains(number));
        let mut allotted = Vec::new();
        for (object, number) in objects.iter().zip(numbers) {
            let old = old.get(&object.id());
            let old_number = old
                .map(|(number, _)| *number)
                .filter(|number| !taken.contains_key(number));
            let number = number
                .or(old_number)
                .or_else(|| new_numbers.next())
                .unwrap_or(0);
            taken.insert(number, object.name.clone());
            let name = old.map_or(&object.name, |(_, spelling)| spelling);
            let row = Row::new(
                spec,
                &[(number_column, &number.to_string()), (name_column, name)],
            );
            self.put(object, object.get("number"), row);
            allotted.push(number);
        }
        allotted
    }
}

fn line_of(object: &Object, setting: Option<&Setting>) -> Option<usize> {
    setting.and_then(|setting| setting.line).or(object.line)
}
