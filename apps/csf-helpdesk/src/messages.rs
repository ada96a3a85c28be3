//! The JSON messages that the two halves send each other. Each message is self-contained, so their
//! order does not matter.

use crate::case::{Case, Entry};
use csf_core::Timestamp;
use serde::{Deserialize, Serialize};

/// A case, which case logging sends to case management on the request queue.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Request {
    pub(crate) id: u64,
    pub(crate) name: String,
    pub(crate) location: String,
    pub(crate) description: String,
    pub(crate) opened: Timestamp,
    /// This is set if the message adds an event to a case that exists.
    pub(crate) addition: Option<Addition>,
}

impl Request {
    pub(crate) fn new(case: Case, addition: Option<Addition>) -> Self {
        Self {
            id: case.id,
            name: case.name,
            location: case.location,
            description: case.description,
            opened: case.opened,
            addition,
        }
    }
}

/// A further event for a case that exists.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Addition {
    /// The event's id, by which a repeat is recognised.
    pub(crate) key: String,
    pub(crate) comment: String,
}

/// A new entry of the case `id`, which case management sends back on the response queue.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Response {
    pub(crate) id: u64,
    #[serde(flatten)]
    pub(crate) entry: Entry,
}
