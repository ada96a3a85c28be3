//! What both halves mean by a case.

use crate::HelpdeskError;
use csf_core::Timestamp;
use serde::{Deserialize, Serialize};

pub(crate) const LONGEST_NAME: usize = 200;
pub(crate) const LONGEST_TEXT: usize = 10_000;

/// Where a case stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Status {
    /// Nobody has taken it up yet.
    Open,
    /// An assistant is working on it.
    Pending,
    /// It is done.
    Closed,
}

impl Status {
    pub(crate) fn name(self) -> &'static str {
        ["open", "pending", "closed"][self as usize]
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
        let found = [Self::Open, Self::Pending, Self::Closed]
            .into_iter()
            .find(|status| csf_core::internal::text::same_name(status.name(), text));
        found.ok_or_else(|| HelpdeskError::Invalid {
            field: "status",
            problem: "must be pending or closed".into(),
        })
    }
}

/// A case, as one half knows it.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Case {
    /// Ids count from 10001.
    pub id: u64,
    /// Who or what it concerns.
    pub name: String,
    /// One of the locations.
    pub location: String,
    /// What is wrong.
    pub description: String,
    /// `None` while case logging has had no answer.
    pub status: Option<Status>,
    /// When it was logged.
    pub opened: Timestamp,
}

/// One step in the history of a case.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// Its place in the history, from 1.
    pub number: u64,
    /// The status from here on.
    pub status: Status,
    /// What was said.
    pub comment: String,
    /// The assistant who said it, if it was one.
    pub author: Option<String>,
    /// When.
    pub time: Timestamp,
}

/// What a user asks for.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct NewCase {
    /// Up to 200 characters.
    pub name: String,
    /// One of the locations, in any letter case.
    pub location: String,
    /// Up to 10,000 characters.
    pub description: String,
    /// The same request with the same key, as from a double click, makes no second case.
    pub key: Option<String>,
}

impl NewCase {
    /// With no key.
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
    /// Pending or closed.
    pub status: Status,
    /// Up to 10,000 characters.
    pub comment: String,
    /// The same update with the same key makes no second entry.
    pub key: Option<String>,
}

impl CaseUpdate {
    /// With no key.
    pub fn new(status: Status, comment: impl Into<String>) -> Self {
        Self {
            status,
            comment: comment.into(),
            key: None,
        }
    }
}

/// Browsers send line breaks as two characters.
pub(crate) fn checked(
    field: &'static str,
    text: &str,
    length: std::ops::RangeInclusive<usize>,
) -> Result<String, HelpdeskError> {
    let text = text.trim().replace("\r\n", "\n");
    match text.chars().count() {
        count if length.contains(&count) => Ok(text),
        0 => Err(HelpdeskError::Invalid {
            field,
            problem: "must not be empty".into(),
        }),
        count => Err(HelpdeskError::Invalid {
            field,
            problem: format!("has {count} characters, and may have {}", length.end()),
        }),
    }
}
