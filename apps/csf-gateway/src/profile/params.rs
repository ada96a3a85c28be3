//! The `Param` elements of a target or a plugin.

use csf_core::internal::text::{nearest, same_name, truncate};
use std::ops::RangeInclusive;

/// The `Param` elements of a target or a plugin, in order. This type does not implement `Debug`,
/// since a value may be a password.
#[derive(Default)]
pub(crate) struct Params {
    entries: Vec<(String, String)>,
}

impl Params {
    pub(super) fn push(&mut self, name: String, value: String) {
        self.entries.push((name, value));
    }

    /// Returns the name and value of each parameter.
    pub(crate) fn all(&self) -> impl Iterator<Item = (&str, &str)> {
        self.entries
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.all()
            .find(|(known, _)| same_name(known, name))
            .map(|(_, value)| value)
    }

    /// Returns the value of a parameter, and fails if it is missing or empty.
    pub(crate) fn required(&self, name: &str) -> Result<&str, String> {
        match self.get(name) {
            Some(value) if !value.is_empty() => Ok(value),
            _ => Err(format!("it needs <Param name=\"{name}\">")),
        }
    }

    /// Returns the value of an optional parameter, and fails if it is not a number in `range`.
    pub(crate) fn number(
        &self,
        name: &str,
        range: RangeInclusive<u64>,
    ) -> Result<Option<u64>, String> {
        let Some(text) = self.get(name) else {
            return Ok(None);
        };
        match text.parse() {
            Ok(number) if range.contains(&number) => Ok(Some(number)),
            _ => Err(format!(
                "the Param {name} must be a whole number from {} to {}",
                range.start(),
                range.end()
            )),
        }
    }

    /// Fails if a parameter is not in `allowed`, since a misspelt one would be silently ignored. An
    /// allowed name that ends in a dot is a prefix.
    pub(crate) fn allow_only(&self, allowed: &[&str]) -> Result<(), String> {
        let is_allowed = |name: &str| allowed.iter().any(|pattern| matches_name(pattern, name));
        let Some((name, _)) = self.all().find(|(name, _)| !is_allowed(name)) else {
            return Ok(());
        };
        let shown = truncate(name, 60);
        if allowed.is_empty() {
            return Err(format!("it takes no Param, and has {shown}"));
        }
        let nearest = nearest(name, allowed.iter().copied()).unwrap_or_default();
        Err(format!("it has no Param {shown}; the nearest is {nearest}"))
    }
}

fn matches_name(pattern: &str, name: &str) -> bool {
    let is_prefix = pattern.ends_with('.');
    same_name(pattern, name) || (is_prefix && name.to_lowercase().starts_with(pattern))
}
