use csf_core::{Cause, ErrorKind, Fault, SettingsError, describe};
use std::io;
use std::path::{Path, PathBuf};

/// Why a database or file operation failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum DataAccessError {
    #[error(
        "there is no datasource {name}; add [datasources.{}] with its url to the settings",
        name.to_lowercase()
    )]
    #[non_exhaustive]
    UnknownDatasource { name: String },
    #[error(
        "cannot connect to datasource {datasource} at {url}; check that it is up, and \
         datasources.{datasource}.url"
    )]
    #[non_exhaustive]
    Connect {
        datasource: String,
        url: String,
        source: Cause,
    },
    #[error(
        "datasource {datasource} has no file at {}; run `csf init`, or fix its url",
        path.display()
    )]
    #[non_exhaustive]
    NoDatabase { datasource: String, path: PathBuf },
    #[error("a statement failed on datasource {datasource}")]
    #[non_exhaustive]
    Statement {
        datasource: String,
        kind: ErrorKind,
        /// For the other CSF crates. It may change in any version.
        reason: StatementFailure,
        source: Cause,
    },
    #[error(
        "the role of datasource {datasource} lacks a privilege that is needed {purpose}; \
         run: {grant}"
    )]
    #[non_exhaustive]
    MissingPrivilege {
        datasource: String,
        purpose: &'static str,
        grant: String,
    },
    #[error("datasource {datasource} has no table {table}")]
    #[non_exhaustive]
    NoTable { datasource: String, table: String },
    #[error("table {table} has no column {column}; it has {known}")]
    #[non_exhaustive]
    NoColumn {
        table: String,
        column: String,
        known: String,
    },
    #[error(
        "column {column} has the type {type_name}, which cannot be read as it is; cast it to text"
    )]
    #[non_exhaustive]
    UnsupportedType { column: String, type_name: String },
    #[error(
        "{what} has format version {found}, and this program knows up to {known}; \
         upgrade the program"
    )]
    #[non_exhaustive]
    NewerVersion {
        what: String,
        found: u64,
        known: u64,
    },
    #[error("cannot {action} {}", path.display())]
    #[non_exhaustive]
    File {
        action: &'static str,
        path: PathBuf,
        source: io::Error,
    },
    #[error("{path} is not inside {roots}; move it, or add its folder to notification.file_roots")]
    #[non_exhaustive]
    OutsideRoots { path: String, roots: String },
    #[error("{place}: {problem}")]
    #[non_exhaustive]
    InvalidData { place: String, problem: String },
    #[error(transparent)]
    Settings(#[from] SettingsError),
}

/// What a caller that retries a statement needs to know, beyond the error's [`ErrorKind`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StatementFailure {
    /// The statement ran for too long. It may succeed with fewer rows.
    TimedOut,
    /// Another transaction holds a lock that the statement needs.
    Locked,
    /// The SQLSTATE does not say whether one row or the whole table is at fault.
    Unclassified,
    /// The error's kind says all that is known.
    Other,
}

impl DataAccessError {
    pub(crate) fn file(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::File {
            action,
            path: path.into(),
            source,
        }
    }

    pub(crate) fn invalid(place: impl std::fmt::Display, problem: impl Into<String>) -> Self {
        Self::InvalidData {
            place: place.to_string(),
            problem: problem.into(),
        }
    }
}

/// What the other CSF crates need of [`DataAccessError`] beyond its public API.
pub trait DataAccessErrorExt {
    /// Returns why a statement failed, or `None` for any other error.
    fn statement_failure(&self) -> Option<StatementFailure>;
}

impl DataAccessErrorExt for DataAccessError {
    fn statement_failure(&self) -> Option<StatementFailure> {
        if let Self::Statement { reason, .. } = self {
            Some(*reason)
        } else {
            None
        }
    }
}

// The codes of the built-in messages that report these errors.
const GENERAL_MESSAGE_CODE: u32 = 6;
const CONNECTION_MESSAGE_CODE: u32 = 7;
const STATEMENT_MESSAGE_CODE: u32 = 8;
const COLUMN_TYPE_MESSAGE_CODE: u32 = 10;

impl Fault for DataAccessError {
    fn kind(&self) -> ErrorKind {
        match self {
            Self::Connect { .. } | Self::NoDatabase { .. } => ErrorKind::Unavailable,
            Self::Statement { kind, .. } => *kind,
            Self::UnknownDatasource { .. } | Self::NoTable { .. } | Self::NoColumn { .. } => {
                ErrorKind::NotFound
            }
            Self::UnsupportedType { .. } | Self::InvalidData { .. } => ErrorKind::InvalidInput,
            Self::NewerVersion { .. } => ErrorKind::Unreadable,
            Self::OutsideRoots { .. } => ErrorKind::Refused,
            Self::Settings(_) | Self::MissingPrivilege { .. } => ErrorKind::Configuration,
            Self::File { source, .. } => match source.kind() {
                io::ErrorKind::StorageFull
                | io::ErrorKind::QuotaExceeded
                | io::ErrorKind::FileTooLarge => ErrorKind::Full,
                io::ErrorKind::NotFound => ErrorKind::NotFound,
                io::ErrorKind::InvalidData => ErrorKind::Unreadable,
                io::ErrorKind::InvalidInput | io::ErrorKind::InvalidFilename => {
                    ErrorKind::InvalidInput
                }
                _ => ErrorKind::Unavailable,
            },
        }
    }

    fn message_code(&self) -> u32 {
        match self {
            Self::Connect { .. } | Self::NoDatabase { .. } => CONNECTION_MESSAGE_CODE,
            Self::Statement { .. } => STATEMENT_MESSAGE_CODE,
            Self::UnsupportedType { .. } => COLUMN_TYPE_MESSAGE_CODE,
            _ => GENERAL_MESSAGE_CODE,
        }
    }

    fn message_params(&self) -> Vec<String> {
        match self {
            Self::Connect {
                datasource, source, ..
            } => vec![format!("{datasource}: {}", describe(source.as_ref()))],
            _ if self.message_code() == GENERAL_MESSAGE_CODE => {
                vec![format!("{:?}", self.kind()), describe(self)]
            }
            _ => vec![describe(self)],
        }
    }
}
