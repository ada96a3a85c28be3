//! An event's labels. They are packed like parameters, with each name followed by its value.

use crate::params::{self, Param};

pub(crate) const MAX_LABELS: usize = 64;
const MAX_NAME_BYTES: usize = 200;

/// The labels of an event, in the order in which they were given.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Labels<'a> {
    pub(crate) packed: &'a str,
}

impl<'a> Labels<'a> {
    /// Returns the value of the label with exactly this name.
    pub fn get(self, name: &str) -> Option<&'a str> {
        let (_, value) = self.iter().find(|(known, _)| *known == name)?;
        Some(value)
    }

    /// Returns each name with its value.
    pub fn iter(self) -> impl Iterator<Item = (&'a str, &'a str)> + Clone + use<'a> {
        let mut texts = params::unpack(self.packed);
        std::iter::from_fn(move || Some((texts.next()?.text, texts.next()?.text)))
    }

    /// Returns true if there are no labels.
    pub fn is_empty(self) -> bool {
        self.packed.is_empty()
    }

    /// Returns as many of the labels as fit in about `max_bytes`, starting with `host`.
    pub(crate) fn shortened(self, max_bytes: usize) -> LabelSet {
        let mut kept = LabelSet::default();
        for (name, value) in host_first(self) {
            if kept.packed.len() + name.len() + value.len() <= max_bytes {
                kept.add(name, value);
            }
        }
        kept
    }
}

/// Serializes as an object.
impl serde::Serialize for Labels<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}

impl std::fmt::Debug for Labels<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}

/// Shows the labels as `host=db1, env=prod`. The label `host` comes first, since it says where to
/// look.
impl std::fmt::Display for Labels<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        for (index, (name, value)) in host_first(*self).enumerate() {
            let separator = if index == 0 { "" } else { ", " };
            write!(f, "{separator}{name}={value}")?;
        }
        Ok(())
    }
}

/// Returns the label `host`, and then the others in their order.
pub fn host_first(labels: Labels<'_>) -> impl Iterator<Item = (&str, &str)> {
    let host = labels.iter().filter(|(name, _)| *name == "host");
    host.chain(labels.iter().filter(|(name, _)| *name != "host"))
}

pub(crate) fn is_valid_name(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len())
}

/// Labels that own their text.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct LabelSet {
    packed: String,
    count: usize,
    has_bad_name: bool,
}

impl LabelSet {
    /// Returns a view of the labels.
    #[inline]
    pub fn borrowed(&self) -> Labels<'_> {
        Labels {
            packed: &self.packed,
        }
    }

    pub(crate) fn count(&self) -> usize {
        self.count
    }

    /// Returns true if a name is empty or too long.
    pub(crate) fn has_bad_name(&self) -> bool {
        self.has_bad_name
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        self.packed.clear();
        self.count = 0;
        self.has_bad_name = false;
    }

    /// Adds a label, and returns true. If the name is taken, this does nothing and returns false.
    pub fn add(&mut self, name: &str, value: &str) -> bool {
        // An event with too many labels is refused anyway, and searching them all would be slow.
        if self.count <= MAX_LABELS && self.borrowed().get(name).is_some() {
            return false;
        }
        for text in [name, value] {
            let is_literal = false;
            params::push(&mut self.packed, Param { text, is_literal });
        }
        self.count += 1;
        self.has_bad_name |= !is_valid_name(name);
        true
    }

    /// Adds a label, or replaces the value of the label with this name.
    pub(crate) fn set(&mut self, name: &str, value: &str) {
        if self.add(name, value) {
            return;
        }
        let old = std::mem::take(self);
        for (known, old_value) in old.borrowed().iter() {
            self.add(known, if known == name { value } else { old_value });
        }
    }
}

impl serde::Serialize for LabelSet {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.borrowed().serialize(serializer)
    }
}
