use csf_core::{ErrorKind, Fault};
use csf_data_access::DataAccessError;
use csf_queue::QueueError;

/// Why an event was not accepted, or a handler could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum MessageHandlingError {
    #[error("{problem}")]
    #[non_exhaustive]
    InvalidEvent { problem: String },
    #[error("there is no {what} {name:?}; use a number or one of {known}")]
    #[non_exhaustive]
    UnknownName {
        what: &'static str,
        name: String,
        known: String,
    },
    #[error(
        "the buffer of {limit_mib} MiB for events on their way to the queue is full; \
         slow down, or flush"
    )]
    #[non_exhaustive]
    Overflow { limit_mib: usize },
    #[error("the handler has been closed, or its runtime has stopped")]
    Closed,
    #[error("cannot start a thread for the handler")]
    #[non_exhaustive]
    NoThread { source: std::io::Error },
    #[error(transparent)]
    Queue(#[from] QueueError),
    #[error(transparent)]
    DataAccess(#[from] DataAccessError),
}

impl MessageHandlingError {
    pub(crate) fn invalid(problem: impl Into<String>) -> Self {
        Self::InvalidEvent {
            problem: problem.into(),
        }
    }
}

impl Fault for MessageHandlingError {
    fn kind(&self) -> ErrorKind {
        match self {
            Self::InvalidEvent { .. } | Self::UnknownName { .. } => ErrorKind::InvalidInput,
            Self::Overflow { .. } => ErrorKind::Full,
            Self::Closed => ErrorKind::Refused,
            Self::NoThread { .. } => ErrorKind::Unavailable,
            Self::Queue(error) => error.kind(),
            Self::DataAccess(error) => error.kind(),
        }
    }
}
