//! The summary of the messages in a queue.

use csf_core::Timestamp;

/// The messages in a queue, including those that receivers hold and those that wait for a retry.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backlog {
    /// The number of messages.
    pub depth: u64,
    /// The total size of the messages.
    pub bytes: u64,
    /// When the oldest message was stored.
    pub oldest: Option<Timestamp>,
}
