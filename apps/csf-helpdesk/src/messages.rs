//! What the halves say to each other, as JSON. Each message is whole in itself, so their order does
//! not matter.

use crate::case::Entry;
use csf_core::Timestamp;
use serde::{Deserialize, Serialize};

/// On the request queue.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Request {
    pub(crate) id: u64,
    pub(crate) name: String,
    pub(crate) location: String,
    pub(crate) description: String,
    pub(crate) opened: Timestamp,
    /// A further event for a case that exists.
    pub(crate) addition: Option<Addition>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Addition {
    /// The event's id.
    pub(crate) key: String,
    pub(crate) comment: String,
}

/// On the response queue.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Response {
    pub(crate) id: u64,
    #[serde(flatten)]
    pub(crate) entry: Entry,
}
