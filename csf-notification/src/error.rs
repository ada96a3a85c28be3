use crate::tasks::TaskPanicked;
use csf_core::{ErrorKind, Fault, SettingsError};
use csf_data_access::DataAccessError;
use csf_message_handling::MessageHandlingError;
use csf_queue::QueueError;

/// Why the notifier, or one of its tools, cannot go on. A failed delivery is not among the reasons.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum NotificationError {
    #[error("the routing tables cannot be read: {problem}")]
    #[non_exhaustive]
    NoTables { problem: String },
    #[error(
        "queue {queue} holds a frame from a newer version of CSF; it stays there until this \
         program is upgraded"
    )]
    #[non_exhaustive]
    NewerFrame { queue: String },
    #[error("{problem}")]
    #[non_exhaustive]
    NotFound { problem: String },
    #[error("the silence cannot be added: {problem}")]
    #[non_exhaustive]
    InvalidSilence { problem: String },
    #[error("a task of the notifier has failed: {problem}")]
    #[non_exhaustive]
    Internal { problem: String },
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error(transparent)]
    Queue(#[from] QueueError),
    #[error(transparent)]
    DataAccess(#[from] DataAccessError),
    #[error(transparent)]
    MessageHandling(#[from] MessageHandlingError),
}

impl From<TaskPanicked> for NotificationError {
    fn from(panic: TaskPanicked) -> Self {
        Self::Internal {
            problem: panic.to_string(),
        }
    }
}

impl Fault for NotificationError {
    fn kind(&self) -> ErrorKind {
        match self {
            Self::NoTables { .. } | Self::Internal { .. } => ErrorKind::Unavailable,
            Self::NewerFrame { .. } => ErrorKind::Unreadable,
            Self::NotFound { .. } => ErrorKind::NotFound,
            Self::InvalidSilence { .. } => ErrorKind::InvalidInput,
            Self::Settings(error) => error.kind(),
            Self::Queue(error) => error.kind(),
            Self::DataAccess(error) => error.kind(),
            Self::MessageHandling(error) => error.kind(),
        }
    }
}
