use crate::{ErrorKind, Fault};
use std::path::PathBuf;

/// Why settings cannot be used. No message quotes a secret.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum SettingsError {
    #[error("cannot read {}", path.display())]
    #[non_exhaustive]
    Read {
        path: PathBuf,
        source: std::io::Error,
    },
    #[error("{file}, line {line}: {problem}")]
    #[non_exhaustive]
    Syntax {
        file: String,
        line: usize,
        problem: String,
    },
    #[error("unknown setting {key}; the nearest known one is {nearest}")]
    #[non_exhaustive]
    UnknownKey { key: String, nearest: String },
    #[error("setting {key}: {problem}")]
    #[non_exhaustive]
    Invalid { key: String, problem: String },
    #[error(
        "there is no arch.toml and no data in {searched}; give --config or set CSF_CONFIG, \
         or run `csf init`"
    )]
    #[non_exhaustive]
    NoInstallation { searched: String },
}

impl SettingsError {
    /// Creates the error for a setting `key` whose value cannot be used.
    pub fn invalid(key: impl Into<String>, problem: impl Into<String>) -> Self {
        Self::Invalid {
            key: key.into(),
            problem: problem.into(),
        }
    }

    pub(super) fn unknown<'a>(
        section: &str,
        given: &str,
        known: impl IntoIterator<Item = &'a str>,
    ) -> Self {
        let full_key = |name: &str| {
            if section.is_empty() {
                name.to_owned()
            } else {
                format!("{section}.{name}")
            }
        };
        Self::UnknownKey {
            key: full_key(given),
            nearest: full_key(crate::text::nearest(given, known).unwrap_or_default()),
        }
    }

    pub(super) fn from_config(error: config::ConfigError) -> Self {
        let (key, problem) = match error {
            config::ConfigError::At { error, key, .. } => {
                (key.unwrap_or_default(), error.to_string())
            }
            // The value is left out: a secret may have been put under the wrong key.
            config::ConfigError::Type { key, expected, .. } => {
                (key.unwrap_or_default(), format!("expected {expected}"))
            }
            other => (String::new(), other.to_string()),
        };
        if let Some(unknown) = Self::from_unknown_field(&key, &problem) {
            return unknown;
        }
        match problem.rsplit_once(", expected ") {
            Some((_, expected)) if problem.starts_with("invalid type") => {
                Self::invalid(key, format!("expected {expected}"))
            }
            _ => Self::invalid(key, problem),
        }
    }

    /// Recognizes serde's message ``unknown field `given`, expected one of `a`, `b` ``.
    pub(super) fn from_unknown_field(section: &str, message: &str) -> Option<Self> {
        let quoted_names = message.strip_prefix("unknown field `")?;
        let mut names = quoted_names.split('`').step_by(2).peekable();
        let given = names.next()?;
        if names.peek().is_none() {
            // serde lists no fields for a struct that has none, or that flattens another.
            return Some(Self::invalid(
                format!("{section}.{given}"),
                "is not a known setting",
            ));
        }
        Some(Self::unknown(section, given, names))
    }
}

impl Fault for SettingsError {
    fn kind(&self) -> ErrorKind {
        ErrorKind::Configuration
    }
}
