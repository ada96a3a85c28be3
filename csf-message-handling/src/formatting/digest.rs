use csf_core::Timestamp;

/// A summary of the events that were combined into one notice.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Digest {
    /// The number of events.
    pub count: u64,
    /// The time of the earliest event.
    pub first: Timestamp,
    /// The time of the latest event.
    pub last: Timestamp,
}

/// What the other CSF crates need of [`Digest`] beyond its public API.
pub trait DigestExt {
    /// Creates a digest of `count` events between these two times.
    fn new(count: u64, first: Timestamp, last: Timestamp) -> Self;
}

impl DigestExt for Digest {
    fn new(count: u64, first: Timestamp, last: Timestamp) -> Self {
        Self { count, first, last }
    }
}
