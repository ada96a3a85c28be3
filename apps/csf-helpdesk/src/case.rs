//! The types for cases and their histories, which both halves use.

use crate::HelpdeskError;
use csf_core::Timestamp;
use csf_core::internal::text::same_name;
use serde::{Deserialize, Serialize};
use std::ops::RangeInclusive;

pub(crate) const MAX_NAME_CHARS: usize = 200;
pub(crate) const MAX_TEXT_CHARS: usize = 10_000;

/// Where a case stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Status {
    /// Nobody has started on the case yet.
    Open,
    /// An assistant is working on the case.
    Pending,
    /// The case is finished.
    Closed,
}

impl Status {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Pending => "pending",
            Self::Closed => "closed",
        }
    }
}

impl std::fmt::Display for Status {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(self.name())
    }
}

impl std::str::FromStr for Status {
    type Err = HelpdeskError;

    fn from_str(text: &str) -> Result<Self, HelpdeskError> {
        for status in [Self::Open, Self::Pending, Self::Closed] {
            if same_name(status.name(), text) {
                return Ok(status);
            }
        }
        // The message is for assistants, who cannot choose `Open`.
        Err(HelpdeskError::invalid(
            "status",
            "must be pending or closed",
        ))
    }
}

/// A case, as one half knows it.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Case {
    /// The case's id. Ids count from 10001.
    pub id: u64,
    /// Who or what the case concerns.
    pub name: String,
    /// One of the names in the table of locations.
    pub location: String,
    /// What is wrong.
    pub description: String,
    /// The status, or `None` while case logging has had no response from case management.
    pub status: Option<Status>,
    /// When the case was logged.
    pub opened: Timestamp,
}

/// One step in the history of a case.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// The entry's position in the history, from 1.
    pub number: u64,
    /// The status that the case has after this entry.
    pub status: Status,
    /// The text of the entry.
    pub comment: String,
    /// The assistant who wrote the entry, or `None` if the helpdesk added it.
    pub author: Option<String>,
    /// When the entry was added.
    pub time: Timestamp,
}

/// What a user asks for.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct NewCase {
    /// Who or what the case concerns, in up to 200 characters.
    pub name: String,
    /// One of the names in the table of locations, in any letter case.
    pub location: String,
    /// What is wrong, in up to 10,000 characters.
    pub description: String,
    /// An idempotency key. If the same request is repeated with the same key, as after a double
    /// click, it makes no second case.
    pub key: Option<String>,
}

impl NewCase {
    /// Creates a request with no idempotency key.
    pub fn new(
        name: impl Into<String>,
        location: impl Into<String>,
        description: impl Into<String>,
    ) -> Self {
        Self {
            name: name.into(),
            location: location.into(),
            description: description.into(),
            key: None,
        }
    }
}

/// What an assistant adds to a case.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct CaseUpdate {
    /// The new status, which must be pending or closed.
    pub status: Status,
    /// The assistant's comment, in up to 10,000 characters.
    pub comment: String,
    /// An idempotency key. If the same update is repeated with the same key, it makes no second
    /// entry.
    pub key: Option<String>,
}

impl CaseUpdate {
    /// Creates an update with no idempotency key.
    pub fn new(status: Status, comment: impl Into<String>) -> Self {
        Self {
            status,
            comment: comment.into(),
            key: None,
        }
    }
}

/// Trims a text from a form, and checks its length. Browsers send each line break as two
/// characters, so these are first replaced with one.
pub(crate) fn clean_text(
    field: &'static str,
    text: &str,
    allowed_chars: RangeInclusive<usize>,
) -> Result<String, HelpdeskError> {
    let text = text.trim().replace("\r\n", "\n");
    let count = text.chars().count();
    if allowed_chars.contains(&count) {
        return Ok(text);
    }
    let problem = if count == 0 {
        "must not be empty".to_owned()
    } else {
        format!(
            "has {count} characters, and may have {}",
            allowed_chars.end()
        )
    };
    Err(HelpdeskError::invalid(field, problem))
}

/// A case with the latest entries of its history.
#[derive(Debug)]
pub struct CaseWithHistory {
    /// The case as it is now.
    pub case: Case,
    /// The entries, oldest first.
    pub history: Vec<Entry>,
}
