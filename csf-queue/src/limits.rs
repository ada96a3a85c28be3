//! The limits of one receive or browse.

use std::time::Duration;

const MAX_MESSAGES: usize = 10_000;
const DEFAULT_MAX_BYTES: usize = 4 << 20;

/// How much one receive or browse may return.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub(crate) messages: usize,
    pub(crate) bytes: usize,
    pub(crate) wait: Option<Duration>,
}

impl Limits {
    /// Allows at most this many messages (1 to 10,000), and at most 4 MiB.
    pub fn up_to(messages: usize) -> Self {
        Self {
            messages: messages.clamp(1, MAX_MESSAGES),
            bytes: DEFAULT_MAX_BYTES,
            wait: None,
        }
    }

    /// Allows at most this many bytes. The first message is always returned, however large it is.
    pub fn bytes(self, bytes: usize) -> Self {
        Self {
            bytes: bytes.max(1),
            ..self
        }
    }

    /// Sets how long to wait for the first message, in place of `queue.receive_timeout`.
    pub fn wait(self, wait: Duration) -> Self {
        Self {
            wait: Some(wait),
            ..self
        }
    }
}
