use csf_codedecode::CodeLookupError;
use csf_core::{ErrorKind, Fault, SettingsError};
use csf_data_access::DataAccessError;
use csf_message_handling::MessageHandlingError;
use csf_notification::NotificationError;
use csf_parameterization::ParameterizationError;

/// Why the server cannot start, or a token or a user cannot be managed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum WebError {
    #[error("cannot listen on {address}; check http.listen")]
    #[non_exhaustive]
    Listen {
        address: String,
        source: std::io::Error,
    },
    #[error("{problem}")]
    #[non_exhaustive]
    Invalid { problem: String },
    #[error("{problem}")]
    #[non_exhaustive]
    NotFound { problem: String },
    #[error("the system gives no random numbers")]
    NoRandomness,
    #[error("the server's threads cannot work")]
    #[non_exhaustive]
    NoThreads { source: csf_core::Cause },
    #[error(transparent)]
    Settings(#[from] SettingsError),
    #[error(transparent)]
    DataAccess(#[from] DataAccessError),
    #[error(transparent)]
    MessageHandling(#[from] MessageHandlingError),
    #[error(transparent)]
    Notification(#[from] NotificationError),
    #[error(transparent)]
    CodeLookup(#[from] CodeLookupError),
    #[error(transparent)]
    Parameterization(#[from] ParameterizationError),
}

impl WebError {
    pub(crate) fn invalid(problem: impl Into<String>) -> Self {
        Self::Invalid {
            problem: problem.into(),
        }
    }

    pub(crate) fn no_threads(source: impl Into<csf_core::Cause>) -> Self {
        Self::NoThreads {
            source: source.into(),
        }
    }
}

impl Fault for WebError {
    fn kind(&self) -> ErrorKind {
        match self {
            Self::Listen { .. } | Self::Settings(_) => ErrorKind::Configuration,
            Self::Invalid { .. } => ErrorKind::InvalidInput,
            Self::NotFound { .. } => ErrorKind::NotFound,
            Self::NoRandomness | Self::NoThreads { .. } => ErrorKind::Unavailable,
            Self::DataAccess(error) => error.kind(),
            Self::MessageHandling(error) => error.kind(),
            Self::Notification(error) => error.kind(),
            Self::CodeLookup(error) => error.kind(),
            Self::Parameterization(error) => error.kind(),
        }
    }
}
