//! Why a send failed, and whether to try again.

use csf_core::SettingsError;
use std::fmt::Display;
use std::time::Duration;

/// Says whether another attempt can help.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SendErrorKind {
    /// This message may get through later, and others may get through now.
    Temporary,
    /// No message will get through now.
    Unreachable,
    /// The server wants messages to come more slowly.
    Throttled,
    /// This message will never get through as it is.
    Permanent,
    /// The server has refused the message with this code. The cause may be the message, or
    /// something that all messages have in common.
    Refused(u16),
}

/// A setting of a client is wrong.
#[derive(Debug, thiserror::Error)]
#[error("{name}: {problem}")]
pub struct InvalidSetting {
    /// The setting's name within its section, such as `ca_file`.
    pub name: &'static str,
    /// What is wrong with the value.
    pub problem: String,
}

impl InvalidSetting {
    pub(crate) fn new(name: &'static str, problem: impl Display) -> Self {
        Self {
            name,
            problem: problem.to_string(),
        }
    }

    /// Turns this into the error for a section of the settings, such as `smtp`.
    pub fn in_section(self, section: &str) -> SettingsError {
        SettingsError::invalid(format!("{section}.{}", self.name), self.problem)
    }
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

    pub(crate) fn new(kind: SendErrorKind, message: impl Display) -> Self {
        let message = message.to_string();
        let message = csf_core::internal::text::truncate(&message, Self::MAX_MESSAGE_BYTES).into();
        Self { kind, message }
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
