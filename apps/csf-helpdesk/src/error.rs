use csf_core::{ErrorKind, Fault};
use csf_data_access::DataAccessError;
use csf_message_handling::MessageHandlingError;
use csf_queue::QueueError;

/// Why an operation of the helpdesk failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum HelpdeskError {
    #[error("the {field} {problem}")]
    #[non_exhaustive]
    Invalid {
        field: &'static str,
        problem: String,
    },
    #[error("there is no case {id}")]
    #[non_exhaustive]
    NoCase { id: u64 },
    #[error(transparent)]
    DataAccess(#[from] DataAccessError),
    #[error(transparent)]
    Queue(#[from] QueueError),
    #[error(transparent)]
    MessageHandling(#[from] MessageHandlingError),
}

impl HelpdeskError {
    /// `problem` continues a sentence that starts with the name of the field.
    pub(crate) fn invalid(field: &'static str, problem: impl Into<String>) -> Self {
        Self::Invalid {
            field,
            problem: problem.into(),
        }
    }
}

impl Fault for HelpdeskError {
    fn kind(&self) -> ErrorKind {
        match self {
            Self::Invalid { .. } => ErrorKind::InvalidInput,
            Self::NoCase { .. } => ErrorKind::NotFound,
            Self::DataAccess(error) => error.kind(),
            Self::Queue(error) => error.kind(),
            Self::MessageHandling(error) => error.kind(),
        }
    }
}
