//! The error of a target.

use crate::Completion;
use csf_clients::internal::{SendError, SendErrorKind};
use csf_core::{Cause, ErrorKind, Fault};
use csf_queue::QueueError;
use std::time::Duration;

/// Why a target failed. The call adds the names of the service and the target.
#[derive(Debug)]
pub struct Failure {
    pub kind: ErrorKind,
    pub cause: Cause,
}

impl Failure {
    pub(super) fn new(kind: ErrorKind, cause: impl Into<Cause>) -> Self {
        Self {
            kind,
            cause: cause.into(),
        }
    }

    pub(super) fn unavailable(cause: impl Into<Cause>) -> Self {
        Self::new(ErrorKind::Unavailable, cause)
    }

    pub(crate) fn refused(cause: impl Into<Cause>) -> Self {
        Self::new(ErrorKind::Refused, cause)
    }

    pub(crate) fn timed_out(timeout: Duration) -> Self {
        Self::unavailable(format!("it has not finished within {timeout:?}"))
    }

    pub(super) fn reply_too_large(max_bytes: usize) -> Self {
        let max_mib = max_bytes >> 20;
        let problem = format!(
            "what it gives is larger than the limit of {max_mib} MiB; see gateway.max_payload_mib"
        );
        Self::new(ErrorKind::InvalidInput, problem)
    }
}

/// Turns a completion code other than 0 into a failure.
pub(crate) fn require_success(completion: &Completion) -> Result<(), Failure> {
    if completion.code() == 0 {
        Ok(())
    } else {
        Err(Failure::refused(completion.to_string()))
    }
}

impl From<QueueError> for Failure {
    fn from(error: QueueError) -> Self {
        Self::new(error.kind(), error)
    }
}

impl From<SendError> for Failure {
    fn from(error: SendError) -> Self {
        match error.kind() {
            SendErrorKind::Permanent | SendErrorKind::Refused(_) => Self::refused(error),
            _ => Self::unavailable(error),
        }
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::unavailable(error)
    }
}
