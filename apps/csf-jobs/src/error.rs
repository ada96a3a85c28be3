use csf_core::{ErrorKind, Fault, SettingsError};
use csf_data_access::DataAccessError;
use csf_queue::QueueError;

/// Why a report was not stored, or an operation on a job failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum JobError {
    #[error("{problem}")]
    #[non_exhaustive]
    Invalid { problem: String },
    #[error("there is no job {name}")]
    #[non_exhaustive]
    NoJob { name: String },
    #[error("the queue has not stored the report in time")]
    TimedOut,
    #[error("cannot start the thread that reports")]
    NoThread(#[source] std::io::Error),
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error(transparent)]
    DataAccess(#[from] DataAccessError),
    #[error(transparent)]
    Queue(#[from] QueueError),
}

impl JobError {
    pub(crate) fn invalid(problem: impl Into<String>) -> Self {
        Self::Invalid {
            problem: problem.into(),
        }
    }
}

impl Fault for JobError {
    fn kind(&self) -> ErrorKind {
        match self {
            Self::Invalid { .. } => ErrorKind::InvalidInput,
            Self::NoJob { .. } => ErrorKind::NotFound,
            Self::TimedOut | Self::NoThread(_) => ErrorKind::Unavailable,
            Self::Settings(error) => error.kind(),
            Self::DataAccess(error) => error.kind(),
            Self::Queue(error) => error.kind(),
        }
    }
}
