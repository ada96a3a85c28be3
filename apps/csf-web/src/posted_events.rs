//! Counters that the API raises and `/metrics` reports.

use std::sync::atomic::AtomicU64;

/// How many events have been posted to this process, by outcome.
#[derive(Default)]
pub(crate) struct PostedEvents {
    pub(crate) accepted: AtomicU64,
    pub(crate) filtered: AtomicU64,
    pub(crate) rejected: AtomicU64,
}
