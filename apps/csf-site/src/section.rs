//! What a part of CSF implements to have a section in the site file.

use crate::document::Object;
use crate::draft::Draft;
use crate::layout::{Count, Layout};
use crate::tables::{Row, RowKey, Tables};
use csf_core::Settings;
use csf_core::internal::tables::TableSpec;
use csf_core::internal::text::same_name;
use std::collections::BTreeMap;

/// An object as the tables have it.
#[derive(Debug)]
pub struct Stored {
    /// The object, as nearly as its section can say it.
    pub object: Object,
    /// The rows that writing the object anew replaces.
    pub rows: Vec<RowKey>,
    /// Further rows that go when the object is removed.
    pub dependent_rows: Vec<RowKey>,
}

impl Stored {
    /// Pairs an object with its rows.
    pub fn new(object: Object, rows: Vec<RowKey>) -> Self {
        Self {
            object,
            rows,
            dependent_rows: Vec::new(),
        }
    }
}

/// Converts between the objects of one section and their rows. Neither direction does any I/O on
/// the tables.
///
/// A section need not mind rows that it cannot express. The export writes each object back, and
/// prints the rows themselves if the result differs.
pub trait Section: Send + Sync + std::fmt::Debug {
    /// Returns what the section may contain.
    fn layout(&self) -> &'static Layout;

    /// Returns the section's tables, other than the steering tables.
    fn tables(&self) -> &'static [&'static TableSpec] {
        &[]
    }

    /// Returns the objects that the tables have, in the order in which they are exported.
    fn read(&self, tables: &Tables, settings: &Settings) -> Vec<Stored>;

    /// Checks the objects, and writes their rows.
    fn write(&self, objects: &[Object], draft: &mut Draft<'_>);
}

/// Reads a table with the columns `name`, `setting` and `value`, which has a row for each value.
pub fn read_setting_rows(tables: &Tables, spec: &TableSpec) -> Vec<Stored> {
    let mut by_id = BTreeMap::new();
    for row in tables.rows(spec) {
        let object = Object::new(row.get("name"));
        let stored = by_id
            .entry(object.id())
            .or_insert(Stored::new(object, Vec::new()));
        stored.object.push(row.get("setting"), row.get("value"));
        stored.rows.push(row.key());
    }
    by_id.into_values().collect()
}

/// Writes the rows that [`read_setting_rows`] reads.
pub fn write_setting_rows(
    object: &Object,
    layout: &Layout,
    spec: &'static TableSpec,
    draft: &mut Draft<'_>,
) {
    let old_rows: Vec<_> = draft.before.find(spec, &[&object.name]).collect();
    let name = old_rows
        .first()
        .map_or(object.name.as_str(), |row| row.get("name"));
    for setting in &object.settings {
        let Some(key) = layout.key_of(&setting.name) else {
            draft.refuse(
                object,
                Some(setting),
                format_args!("there is no setting {}", setting.name),
            );
            continue;
        };
        if key.count == Count::One && object.all(&setting.name).nth(1).is_some() {
            draft.refuse(
                object,
                Some(setting),
                format_args!("{} takes one value", setting.name),
            );
        }
        // A name in another letter case is no change.
        let is_same_name = |row: &&&Row| {
            key.ignores_case
                && row.get("setting") == setting.name
                && same_name(row.get("value"), &setting.value)
        };
        let is_stored = !draft
            .before
            .get(&RowKey::new(spec, &[name, &setting.name, &setting.value]))
            .is_empty();
        let respelled = if is_stored {
            None
        } else {
            old_rows.iter().find(is_same_name)
        };
        let value = respelled.map_or(setting.value.as_str(), |row| row.get("value"));
        let row = Row::new(
            spec,
            &[("name", name), ("setting", &setting.name), ("value", value)],
        );
        draft.put(object, Some(setting), row);
    }
}
