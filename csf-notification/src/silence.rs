//! Silences: which events disturb nobody for a while.

use csf_core::Timestamp;
use csf_core::internal::TimestampExt;
use csf_core::internal::text::{same_name, whole_number};
use csf_data_access::internal::TextRow;
use csf_message_handling::Notice;
use csf_message_handling::internal::NoticeExt;
use serde::Serialize;
use wildmatch::WildMatch;

/// One silence. Each condition that is set narrows it.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Silence {
    /// The silence's number, which [`Silences::add`](crate::Silences::add) assigns.
    pub id: u32,
    /// Only this message code.
    pub code: Option<u32>,
    /// Only this severity, by number or name.
    pub severity: Option<String>,
    /// Only this class, by number or name.
    pub class: Option<String>,
    /// Only sources that match this, where `*` is any text and `?` any one character.
    pub source: Option<String>,
    /// When the silence starts.
    pub start: Timestamp,
    /// When the silence ends.
    pub end: Timestamp,
    /// Why the silence was added.
    pub reason: String,
}

impl Silence {
    /// Makes a silence of every event. Set its fields to narrow it.
    pub fn new(start: Timestamp, end: Timestamp, reason: impl Into<String>) -> Self {
        Self {
            id: 0,
            code: None,
            severity: None,
            class: None,
            source: None,
            start,
            end,
            reason: reason.into(),
        }
    }

    pub(crate) fn read(row: TextRow<'_>) -> Result<Self, String> {
        let text = |column| match row.get_trimmed(column) {
            "" => None,
            text => Some(text.to_owned()),
        };
        let number = |text: &str| whole_number(text).ok_or("the id and the code are whole numbers");
        let time = |column| {
            Timestamp::from_sql(row.get_trimmed(column))
                .ok_or("a time reads like 2026-01-02T03:04:05Z")
        };
        Ok(Self {
            id: number(row.get_trimmed("id"))?,
            code: text("code").map(|code| number(&code)).transpose()?,
            severity: text("severity"),
            class: text("class"),
            source: text("source"),
            start: time("starts_at")?,
            end: time("ends_at")?,
            reason: row.get_trimmed("reason").into(),
        })
    }

    /// Returns true if the silence is in force at this time.
    pub fn covers(&self, time: Timestamp) -> bool {
        (self.start..self.end).contains(&time)
    }

    /// Returns true if the silence holds this notice back.
    ///
    /// A silence applies to what happened while it was in force, and to what is about to go out
    /// while it is in force. So it also stops a storm that is queued already. An operator's replay
    /// passes.
    pub(crate) fn matches(&self, notice: &Notice<'_>, now: Timestamp) -> bool {
        let level_matches = |wanted: &Option<String>, code: u32, name: &str| match wanted {
            None => true,
            // A digest has the levels of one member, and those of the other members may differ.
            Some(_) if notice.digest().is_some() => false,
            Some(wanted) => whole_number(wanted) == Some(code) || same_name(wanted, name),
        };
        let source_matches = |pattern: &str| WildMatch::new(pattern).matches(notice.source());
        (self.covers(now) || self.covers(notice.time()))
            && notice.replays() == 0
            && self.code.is_none_or(|code| code == notice.code())
            && level_matches(&self.severity, notice.severity_code(), notice.severity())
            && level_matches(&self.class, notice.class_code(), notice.class())
            && self.source.as_deref().is_none_or(source_matches)
    }
}

/// What the other CSF crates need of [`Silence`] beyond its public API.
pub trait SilenceExt {
    /// Returns the silence's conditions in words, such as `code 0004, source orders/*`.
    fn conditions(&self) -> String;
}

impl SilenceExt for Silence {
    fn conditions(&self) -> String {
        let all = [
            ("code", &self.code.map(|code| format!("{code:04}"))),
            ("severity", &self.severity),
            ("class", &self.class),
            ("source", &self.source),
        ];
        all.iter()
            .filter_map(|(name, value)| Some(format!("{name} {}", value.as_ref()?)))
            .collect::<Vec<_>>()
            .join(", ")
    }
}

/// Shows the silence's number, its end and its reason.
impl std::fmt::Display for Silence {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "silence {} until {}: {}", self.id, self.end, self.reason)
    }
}
