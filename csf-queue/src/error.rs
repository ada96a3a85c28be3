use csf_core::{ErrorKind, Fault};
use csf_data_access::DataAccessError;
use std::sync::Arc;

/// The cause of an error. It is shared, since one failed commit fails every caller that took part
/// in the commit.
type SharedCause = Arc<dyn std::error::Error + Send + Sync>;

/// Why a queue operation failed.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum QueueError {
    /// A send that fails this way may still have been stored. Repeat the send with the same id.
    #[error("cannot reach the queue at {url}")]
    #[non_exhaustive]
    Unavailable { url: String, source: SharedCause },
    #[error("the queue at {url} cannot be used; check the [queue] settings")]
    #[non_exhaustive]
    Unusable {
        url: String,
        kind: ErrorKind,
        source: SharedCause,
    },
    #[error("queue {queue} is full ({reason}); let its receivers catch up, or make room")]
    #[non_exhaustive]
    Full { queue: String, reason: String },
    #[error("NATS cannot make the stream of queue {queue}")]
    #[non_exhaustive]
    NoStream { queue: String, source: SharedCause },
    #[error("a message of {size} bytes is larger than the queue's limit of {limit}")]
    #[non_exhaustive]
    TooLarge { size: usize, limit: usize },
    #[error("{name:?} cannot be {what}: {rule}")]
    #[non_exhaustive]
    InvalidName {
        name: String,
        what: &'static str,
        rule: &'static str,
    },
    #[error("a message cannot be converted")]
    #[non_exhaustive]
    Conversion { source: SharedCause },
    #[error("the message has no Reply-To, so it cannot be answered")]
    NotARequest,
    /// The request stays queued, and may still be handled.
    #[error("no reply has come from {destination} within {timeout:?}")]
    #[non_exhaustive]
    NoReply {
        destination: String,
        timeout: std::time::Duration,
    },
    #[error("the outbox's table cannot be used")]
    #[non_exhaustive]
    Outbox { source: Arc<DataAccessError> },
}

impl From<DataAccessError> for QueueError {
    fn from(error: DataAccessError) -> Self {
        Self::Outbox {
            source: error.into(),
        }
    }
}

impl QueueError {
    pub(crate) fn conversion(cause: csf_core::Cause) -> Self {
        Self::Conversion {
            source: cause.into(),
        }
    }

    pub(crate) fn unavailable(url: &str, cause: impl Into<csf_core::Cause>) -> Self {
        Self::Unavailable {
            url: url.into(),
            source: cause.into().into(),
        }
    }

    pub(crate) fn misconfigured(url: &str, cause: impl Into<csf_core::Cause>) -> Self {
        Self::Unusable {
            url: url.into(),
            kind: ErrorKind::Configuration,
            source: cause.into().into(),
        }
    }
}

/// What the other CSF crates need of [`QueueError`] beyond its public API.
pub trait QueueErrorExt {
    /// Returns true if the back end has no room for the messages. In that case it has certainly not
    /// stored them.
    fn means_no_room(&self) -> bool;
}

impl QueueErrorExt for QueueError {
    fn means_no_room(&self) -> bool {
        matches!(self, Self::Full { .. } | Self::NoStream { .. })
    }
}

impl Fault for QueueError {
    fn kind(&self) -> ErrorKind {
        match self {
            Self::Unavailable { .. } | Self::NoStream { .. } | Self::NoReply { .. } => {
                ErrorKind::Unavailable
            }
            Self::Outbox { source } => source.kind(),
            Self::Unusable { kind, .. } => *kind,
            Self::Full { .. } => ErrorKind::Full,
            Self::TooLarge { .. }
            | Self::InvalidName { .. }
            | Self::Conversion { .. }
            | Self::NotARequest => ErrorKind::InvalidInput,
        }
    }

    fn message_code(&self) -> u32 {
        if self.kind() == ErrorKind::Unavailable {
            9
        } else {
            3
        }
    }
}
