//! What a section of the file may contain. The parser, the printer and the JSON Schema all follow
//! from this.

/// One section of the file, such as `[teams.NAME]`.
#[derive(Debug)]
pub struct Layout {
    /// The section's name, such as `teams`.
    pub name: &'static str,
    /// The word for one of its objects, such as `team`.
    pub noun: &'static str,
    /// A sentence for the schema.
    pub about: &'static str,
    /// The keys of each object, in the order in which they are printed.
    pub keys: &'static [Key],
    /// Whether each object is just the value of its one key, as in `1001 = "text"`.
    pub is_flat: bool,
}

/// The type of a value. Every value is text once it has been read.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ValueType {
    /// A string.
    Text,
    /// A string in which spaces at the start matter.
    Template,
    /// A whole number.
    Number,
    /// A string or a whole number.
    TextOrNumber,
    /// A string or a boolean.
    TextOrFlag,
}

/// How many values a key takes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Count {
    /// One value.
    One,
    /// One value, or a list with at least one.
    OneOrMore,
    /// One value or a list. An empty list is read as one empty value.
    Any,
}

/// Whether a key's values are in a table, as in `labels = { env = "prod" }`. Such a value has the
/// setting `labels.env`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Nesting {
    /// The key has no table.
    Never,
    /// The key has either values or a table.
    Allowed,
    /// The key has a table.
    Always,
}

/// One key of an object.
#[derive(Debug)]
pub struct Key {
    /// The key's name.
    pub name: &'static str,
    /// A sentence for the schema.
    pub about: &'static str,
    pub(crate) value_type: ValueType,
    pub(crate) count: Count,
    pub(crate) nesting: Nesting,
    /// Whether the values are names, which mean the same in any letter case.
    pub(crate) ignores_case: bool,
}

impl Key {
    /// Describes a key with one string.
    pub const fn new(name: &'static str, about: &'static str) -> Self {
        Self {
            name,
            about,
            value_type: ValueType::Text,
            count: Count::One,
            nesting: Nesting::Never,
            ignores_case: false,
        }
    }

    /// Sets the type of the values.
    pub const fn of(self, value_type: ValueType) -> Self {
        Self { value_type, ..self }
    }

    /// Sets how many values the key takes.
    pub const fn count(self, count: Count) -> Self {
        Self { count, ..self }
    }

    /// Sets whether the values are in a table.
    pub const fn nested(self, nesting: Nesting) -> Self {
        Self { nesting, ..self }
    }

    /// Says that the values are names, which mean the same in any letter case.
    pub const fn in_any_case(self) -> Self {
        Self {
            ignores_case: true,
            ..self
        }
    }
}

impl Layout {
    /// Returns the key of a setting such as `source` or `labels.env`, if the setting is valid.
    pub(crate) fn key_of(&self, setting: &str) -> Option<&Key> {
        let (name, forbidden) = match setting.split_once('.') {
            Some((name, _)) => (name, Nesting::Never),
            None => (setting, Nesting::Always),
        };
        self.keys
            .iter()
            .find(|key| key.name == name && key.nesting != forbidden)
    }
}
