//! The content of a site file, whether it came from a file, a form or the tables.

use crate::tables::Row;
use csf_core::internal::tables::TableSpec;
use std::collections::BTreeMap;

/// One value of an object. A list is several settings of the same name.
#[derive(Debug, Clone, PartialEq)]
pub struct Setting {
    /// A key such as `source`, or a nested key such as `labels.env`.
    pub name: String,
    /// The value, as text.
    pub value: String,
    /// The value's line, if it came from a file.
    pub line: Option<usize>,
}

/// One team, route, class or message.
#[derive(Debug, Clone, PartialEq)]
pub struct Object {
    /// The object's name, as it was written.
    pub name: String,
    /// The line of the name, if the object came from a file.
    pub line: Option<usize>,
    /// The object's values.
    pub settings: Vec<Setting>,
}

impl Object {
    /// Creates an object with no settings.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.trim().into(),
            line: None,
            settings: Vec::new(),
        }
    }

    /// Adds a value.
    pub fn push(&mut self, name: impl Into<String>, value: impl ToString) {
        self.settings.push(Setting {
            name: name.into(),
            value: value.to_string(),
            line: None,
        });
    }

    /// Returns the settings of one name.
    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Setting> {
        self.settings
            .iter()
            .filter(move |setting| setting.name == name)
    }

    /// Returns the first setting of a name.
    pub fn get(&self, name: &str) -> Option<&Setting> {
        self.all(name).next()
    }

    /// Returns the values of one name.
    pub fn values(&self, name: &str) -> Vec<&str> {
        self.all(name)
            .map(|setting| setting.value.as_str())
            .collect()
    }

    /// Returns each name with its values, in the order in which the names first occur.
    pub fn grouped(&self) -> Vec<(&str, Vec<&str>)> {
        let mut groups: Vec<(&str, Vec<&str>)> = Vec::new();
        for setting in &self.settings {
            match groups.iter_mut().find(|(name, _)| *name == setting.name) {
                Some((_, values)) => values.push(&setting.value),
                None => groups.push((&setting.name, vec![&setting.value])),
            }
        }
        groups
    }

    /// Returns what identifies the object in its section, since names match in any letter case.
    pub(crate) fn id(&self) -> String {
        id_of(&self.name)
    }

    /// Returns a text that changes when the object does.
    pub fn fingerprint(&self) -> String {
        let hash = xxhash_rust::xxh3::xxh3_128(format!("{:?}", self.grouped()).as_bytes());
        format!("{hash:032x}")
    }
}

pub(crate) fn id_of(name: &str) -> String {
    name.trim().to_uppercase()
}

/// The rows of one `[tables.NAME]`.
#[derive(Debug, Clone)]
pub(crate) struct TableRows {
    pub(crate) spec: &'static TableSpec,
    pub(crate) line: Option<usize>,
    pub(crate) rows: Vec<Row>,
}

/// A whole site file.
#[derive(Debug, Clone, Default)]
pub struct Document {
    /// The objects, by the name of their section.
    sections: BTreeMap<&'static str, Vec<Object>>,
    pub(crate) tables: Vec<TableRows>,
}

impl Document {
    /// Adds an object to a section.
    pub fn add(&mut self, section: &'static str, object: Object) {
        self.sections.entry(section).or_default().push(object);
    }

    /// Returns the objects of a section.
    pub fn objects(&self, section: &str) -> &[Object] {
        self.sections.get(section).map_or(&[], Vec::as_slice)
    }
}
