//! `[transports.NAME]`: the settings of a transport that has no section of its own here.

use super::paths::{has_no_paths, with_settings_folder};
use super::{Settings, SettingsError};
use crate::Secret;
use config::ConfigError;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};
use std::collections::BTreeMap;
use std::fmt;

/// One `[transports.NAME]`, kept untyped until its transport asks for it.
///
/// Only the transport knows which values are secret, so `Debug` and `Serialize` mask them all.
#[derive(Clone, Default, Deserialize)]
#[serde(transparent)]
pub(super) struct TransportSection(config::Map<String, config::Value>);

// Its paths are resolved later, when `Settings::transport` learns their types.
has_no_paths!(TransportSection);

impl TransportSection {
    fn masked(&self) -> BTreeMap<&str, &str> {
        let keys = self.0.keys();
        keys.map(|key| (key.as_str(), Secret::MASK)).collect()
    }
}

impl fmt::Debug for TransportSection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.masked().fmt(f)
    }
}

impl Serialize for TransportSection {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.masked().serialize(serializer)
    }
}

impl Settings {
    /// Reads `[transports.NAME]`, the section of a transport that you wrote, into your type.
    ///
    /// `name` matches in any letter case, and a missing section reads as an empty one. A variable
    /// such as `CSF_TRANSPORTS__SMS__URL` overrides one lower-case key, and its text is converted
    /// where `T` expects a number or a boolean. Use [`SettingsPath`](super::SettingsPath) for a
    /// path and [`Secret`] for a password.
    ///
    /// ```
    /// use csf_core::settings::SettingsPath;
    /// use csf_core::{Secret, Settings};
    ///
    /// #[derive(serde::Deserialize)]
    /// #[serde(deny_unknown_fields)]
    /// struct SmsSettings {
    ///     token: Secret,
    ///     ca_file: SettingsPath,
    /// }
    ///
    /// let toml = "[transports.sms]\ntoken = 'abc'\nca_file = 'sms.pem'";
    /// let sms: SmsSettings = Settings::from_toml(toml, "/srv/orders")?.transport("SMS")?;
    /// assert_eq!(sms.token.expose(), "abc");
    /// assert_eq!(sms.ca_file.to_str(), Some("/srv/orders/sms.pem"));
    /// # Ok::<(), csf_core::SettingsError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::UnknownKey`] if `T` denies unknown fields and the section has one,
    /// and [`SettingsError::Invalid`] if a value is missing or does not fit its type. The error
    /// names the full key and quotes no value. It therefore leaves out the message of a custom
    /// `Deserialize`, which might quote one.
    pub fn transport<T: DeserializeOwned>(&self, name: &str) -> Result<T, SettingsError> {
        let name = name.trim().to_lowercase();
        let TransportSection(values) = self.transports.get(&name).cloned().unwrap_or_default();
        let section = config::Value::from(values);
        with_settings_folder(self.folder(), || T::deserialize(section))
            .map_err(|error| error_without_values(format!("transports.{name}"), error))
    }
}

/// Converts an error that occurred at or below the key `parent`.
fn error_without_values(parent: String, error: ConfigError) -> SettingsError {
    let full_key = |key: Option<String>| match key {
        Some(key) => format!("{parent}.{key}"),
        None => parent.clone(),
    };
    match error {
        ConfigError::At { error, key, .. } => error_without_values(full_key(key), *error),
        ConfigError::NotFound(key) => SettingsError::invalid(full_key(Some(key)), "is missing"),
        ConfigError::Type { key, expected, .. } => {
            SettingsError::invalid(full_key(key), format!("expected {expected}"))
        }
        other => {
            let message = other.to_string();
            SettingsError::from_unknown_field(&parent, &message)
                .unwrap_or_else(|| SettingsError::invalid(parent, problem_without_value(&message)))
        }
    }
}

/// Keeps only those parts of a message that are known to come from the type, not from the value.
fn problem_without_value(message: &str) -> String {
    const SERDE_PREFIXES: [&str; 4] = [
        "invalid type: ",
        "invalid value: ",
        "invalid length ",
        "unknown variant `",
    ];
    let is_from_serde = SERDE_PREFIXES
        .iter()
        .any(|prefix| message.starts_with(prefix));
    match message.rsplit_once(", expected ") {
        Some((_, expected)) if is_from_serde => format!("expected {expected}"),
        _ => "the transport does not accept this value".into(),
    }
}
