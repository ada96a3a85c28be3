//! Why an attempt to deliver has failed.

use csf_clients::internal::{SendError, SendErrorKind};
use csf_core::internal::text::truncate;
use futures_util::FutureExt;
use std::fmt::Display;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

const MAX_MESSAGE_BYTES: usize = 2000;
const MAX_REQUESTED_WAIT: Duration = Duration::from_secs(3600);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FailureKind {
    Temporary,
    Unreachable,
    Permanent,
    /// Some event in the batch will never get through. The other events may be fine.
    BadEvent,
    /// Either some event in the batch is at fault, or the destination is down. Only an attempt with
    /// other events can tell which.
    Unexplained,
    /// The attempt ran out of time. A smaller batch may work.
    TooSlow,
}

/// Why an attempt failed, and whether another attempt can help. Its text must hold no secret.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub(crate) kind: FailureKind,
    pub(crate) message: String,
    /// How long the receiver has asked us to wait.
    pub(crate) wait: Duration,
    /// Whether the receiver wants deliveries to come more slowly.
    pub(crate) is_throttled: bool,
    /// The status of a permanent failure whose cause may be the receiver and not the event.
    pub(crate) refusal_code: Option<u16>,
}

impl Failure {
    pub(crate) fn new(kind: FailureKind, message: impl Display) -> Self {
        Self {
            kind,
            message: truncate(&message.to_string(), MAX_MESSAGE_BYTES).into(),
            wait: Duration::ZERO,
            is_throttled: false,
            refusal_code: None,
        }
    }

    /// This delivery may work later, and other deliveries may work now.
    pub fn temporary(message: impl Display) -> Self {
        Self::new(FailureKind::Temporary, message)
    }

    /// Another name for [`temporary`](Self::temporary).
    pub fn passing(message: impl Display) -> Self {
        Self::temporary(message)
    }

    /// No delivery will get through now. The lane pauses, and probes with one delivery at a time.
    pub fn unreachable(message: impl Display) -> Self {
        Self::new(FailureKind::Unreachable, message)
    }

    /// The receiver wants deliveries to come more slowly. The lane pauses, and then sends at a
    /// lower rate, which rises again with each success.
    pub fn throttled(message: impl Display) -> Self {
        Self {
            is_throttled: true,
            ..Self::unreachable(message)
        }
    }

    /// The receiver has refused this delivery with a status such as 400. That is permanent, unless
    /// it refuses many in a row alike.
    pub(crate) fn refused(code: u16, message: impl Display) -> Self {
        Self {
            refusal_code: Some(code),
            ..Self::permanent(message)
        }
    }

    /// This delivery will never work as it is, so it becomes a dead letter.
    pub fn permanent(message: impl Display) -> Self {
        Self::new(FailureKind::Permanent, message)
    }

    /// Says that the receiver has asked for this much time before the next attempt. The lane waits
    /// for an hour at most.
    #[must_use]
    pub fn retry_after(self, wait: Duration) -> Self {
        Self {
            wait: wait.min(MAX_REQUESTED_WAIT),
            ..self
        }
    }

    /// Returns true if another attempt cannot help.
    pub fn is_permanent(&self) -> bool {
        matches!(self.kind, FailureKind::Permanent | FailureKind::BadEvent)
    }

    pub(crate) fn bad_event(message: impl Display) -> Self {
        Self::new(FailureKind::BadEvent, message)
    }

    pub(crate) fn from_panic(panic: Box<dyn std::any::Any + Send>) -> Self {
        let message = match panic.downcast_ref::<String>() {
            Some(message) => message.as_str(),
            None => panic.downcast_ref().copied().unwrap_or("no message"),
        };
        Self::bad_event(format_args!("the transport panicked: {message}"))
    }
}

impl From<SendError> for Failure {
    fn from(error: SendError) -> Self {
        match error.kind() {
            SendErrorKind::Temporary => Self::temporary(error),
            SendErrorKind::Unreachable => Self::unreachable(error),
            SendErrorKind::Throttled => Self::throttled(error),
            SendErrorKind::Refused(code) => Self::refused(code, error),
            SendErrorKind::Permanent => Self::permanent(error),
        }
    }
}

/// Turns a panic of `work` into a failure of that one attempt.
pub(crate) async fn catch_panic<T>(
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    match AssertUnwindSafe(work).catch_unwind().await {
        Ok(result) => result,
        Err(panic) => Err(Failure::from_panic(panic)),
    }
}

/// Treats a destination that does not answer within `limit` as unreachable.
pub(crate) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    match tokio::time::timeout(limit, work).await {
        Ok(result) => result,
        Err(_) => Err(Failure::unreachable(format_args!(
            "no answer within {limit:?}"
        ))),
    }
}
