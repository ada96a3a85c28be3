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
        "there is no arch.toml and no data in {searched}; give --config or set CSF_CONFIG, or run `csf init`"
    )]
    #[non_exhaustive]
    NoInstallation { searched: String },
}

impl SettingsError {
    /// The setting `key` has a value that cannot be used.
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
        let path = |name: &str| {
            if section.is_empty() {
                name.to_owned()
            } else {
                format!("{section}.{name}")
            }
        };
        Self::UnknownKey {
            key: path(given),
            nearest: path(crate::internal::text::nearest(given, known).unwrap_or_default()),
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
        // serde says: unknown field `given`, expected one of `a`, `b`
        let mut names = problem.split('`').skip(1).step_by(2);
        match names.next() {
            Some(given) if problem.starts_with("unknown field") => {
                Self::unknown(&key, given, names)
            }
            _ => match problem
                .rsplit_once(", expected ")
                .filter(|_| problem.starts_with("invalid type"))
            {
                Some((_, expected)) => Self::invalid(key, format!("expected {expected}")),
                None => Self::invalid(key, problem),
            },
        }
    }
}

impl Fault for SettingsError {
    fn kind(&self) -> ErrorKind {
        ErrorKind::Configuration
    }
}
