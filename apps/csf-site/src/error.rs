use csf_core::{ErrorKind, Fault};
use csf_data_access::DataAccessError;
use csf_notification::NotificationError;
use serde::Serialize;
use std::fmt;

/// Something that is wrong in a site file, or probably not meant.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Problem {
    /// The line of the file, counted from 1. It is `None` if no one line is the cause.
    pub line: Option<usize>,
    /// What is wrong, and the nearest known name if there is one.
    pub message: String,
}

impl Problem {
    pub(crate) fn new(line: Option<usize>, message: impl Into<String>) -> Self {
        Self {
            line,
            message: message.into(),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

/// Why a site file cannot be applied, or the tables cannot be exported.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum SiteError {
    #[error("nothing has changed, because of this:\n{}", list(.0))]
    Refused(Vec<Problem>),
    #[error("{0}")]
    Conflict(String),
    #[error("cannot write {table}")]
    Write {
        table: String,
        source: DataAccessError,
    },
    #[error(transparent)]
    DataAccess(#[from] DataAccessError),
    #[error(transparent)]
    Notification(#[from] NotificationError),
}

impl SiteError {
    /// Returns the error for some problems, which it sorts by their lines.
    pub(crate) fn refused(mut problems: Vec<Problem>) -> Self {
        problems.sort();
        problems.dedup();
        Self::Refused(problems)
    }
}

fn list(problems: &[Problem]) -> String {
    Vec::from_iter(problems.iter().map(Problem::to_string)).join("\n")
}

impl Fault for SiteError {
    fn kind(&self) -> ErrorKind {
        match self {
            Self::Refused(_) => ErrorKind::InvalidInput,
            Self::Conflict(_) => ErrorKind::Refused,
            Self::Write { source: error, .. } | Self::DataAccess(error) => error.kind(),
            Self::Notification(error) => error.kind(),
        }
    }
}
