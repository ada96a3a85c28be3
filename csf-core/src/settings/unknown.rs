//! Settings that this version does not know.
//!
//! An application often shares its settings with a newer notifier. So a library refuses an unknown
//! key only in a section that it uses, and warns of the others.

use super::{Settings, SettingsError};

/// The sections that every component uses, or that decide whether an event is stored.
const SHARED_SECTIONS: [&str; 4] = ["datasources", "data_access", "queue", "message_handling"];
/// The settings are read anew after each unknown key, so there must be a limit.
const MAX_UNKNOWN_KEYS: usize = 200;

/// What loading does about an unknown key outside the shared sections.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum OnUnknown {
    Refuse,
    Warn,
}

#[derive(Debug, Clone)]
pub(super) struct UnknownKey {
    key: String,
    nearest: String,
}

impl UnknownKey {
    fn section(&self) -> &str {
        self.key.split('.').next().unwrap_or_default()
    }
}

/// The text and the variables that settings are made from.
pub(super) struct Sources {
    pub(super) table: toml::Table,
    /// The key and the value of each environment variable.
    pub(super) overrides: Vec<(String, String)>,
}

impl Sources {
    /// Calls `read`, and calls it again without each key that it refuses and that may be left out.
    pub(super) fn read_with(
        mut self,
        on_unknown: OnUnknown,
        read: impl Fn(&Self) -> Result<Settings, SettingsError>,
    ) -> Result<Settings, SettingsError> {
        let mut unknown_keys = Vec::new();
        loop {
            let error = match read(&self) {
                Ok(settings) => {
                    return Ok(Settings {
                        unknown_keys,
                        ..settings
                    });
                }
                Err(error) => error,
            };
            let SettingsError::UnknownKey { key, nearest } = &error else {
                return Err(error);
            };
            let unknown = UnknownKey {
                key: key.clone(),
                nearest: nearest.clone(),
            };
            let may_be_left_out = on_unknown == OnUnknown::Warn
                && !SHARED_SECTIONS.contains(&unknown.section())
                && unknown_keys.len() < MAX_UNKNOWN_KEYS;
            if !may_be_left_out || !self.remove(key) {
                return Err(error);
            }
            tracing::warn!(key, nearest, "a setting is unknown to this version of CSF");
            unknown_keys.push(unknown);
        }
    }

    /// Removes a key with all that is under it. Returns false if there is no such key.
    fn remove(&mut self, key: &str) -> bool {
        let count_before = self.overrides.len();
        let prefix = format!("{key}.");
        self.overrides
            .retain(|(given, _)| given != key && !given.starts_with(&prefix));
        remove_from(&mut self.table, key) || self.overrides.len() < count_before
    }
}

/// The name of a webhook may have a dot in it, so `key` is not simply split at its dots.
fn remove_from(table: &mut toml::Table, key: &str) -> bool {
    table.remove(key).is_some()
        || table.iter_mut().any(|(name, value)| {
            let rest = key
                .strip_prefix(name.as_str())
                .and_then(|rest| rest.strip_prefix('.'));
            rest.zip(value.as_table_mut())
                .is_some_and(|(rest, table)| remove_from(table, rest))
        })
}

/// Lets a component refuse the unknown keys in the sections that it uses.
pub trait KnownSettings {
    /// Checks that these sections had no unknown key.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::UnknownKey`] for the first such key.
    fn require_known(&self, sections: &[&str]) -> Result<(), SettingsError>;
}

impl KnownSettings for Settings {
    fn require_known(&self, sections: &[&str]) -> Result<(), SettingsError> {
        let mut unknown_keys = self.unknown_keys.iter();
        match unknown_keys.find(|unknown| sections.contains(&unknown.section())) {
            Some(UnknownKey { key, nearest }) => Err(SettingsError::UnknownKey {
                key: key.clone(),
                nearest: nearest.clone(),
            }),
            None => Ok(()),
        }
    }
}
