//! Why a send failed, and whether to try again.

use std::fmt::Display;
use std::time::Duration;

/// Says whether another attempt can help.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SendErrorKind {
    /// This message may get through later, and others may get through now.
    Temporary,
    /// No message will get through now.
    Unreachable,
    /// This message will never get through as it is.
    Permanent,
}

/// Why a message was not sent. The text holds no secret.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct SendError {
    kind: SendErrorKind,
    message: String,
}

impl SendError {
    const MAX_MESSAGE_BYTES: usize = 2000;

    fn new(kind: SendErrorKind, message: impl Display) -> Self {
        let message = message.to_string();
        let message = csf_core::internal::text::truncate(&message, Self::MAX_MESSAGE_BYTES).into();
        Self { kind, message }
    }

    pub(crate) fn temporary(message: impl Display) -> Self {
        Self::new(SendErrorKind::Temporary, message)
    }

    pub(crate) fn unreachable(message: impl Display) -> Self {
        Self::new(SendErrorKind::Unreachable, message)
    }

    pub(crate) fn permanent(message: impl Display) -> Self {
        Self::new(SendErrorKind::Permanent, message)
    }

    /// Returns the kind of the error, which says whether another attempt can help.
    pub fn kind(&self) -> SendErrorKind {
        self.kind
    }
}

/// Treats a server that does not answer within `limit` as unreachable.
pub(crate) async fn with_timeout<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, SendError>>,
) -> Result<T, SendError> {
    match tokio::time::timeout(limit, work).await {
        Ok(outcome) => outcome,
        Err(_) => Err(SendError::unreachable(format!(
            "no answer within {limit:?}"
        ))),
    }
}
