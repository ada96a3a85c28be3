//! Silences: which events disturb nobody for a while.

use csf_core::Timestamp;
use csf_core::internal::TimestampExt;
use csf_core::internal::text::whole_number;
use csf_data_access::internal::TextRow;
use csf_message_handling::Notice;
use csf_message_handling::internal::{Conditions, NoticeExt};
use serde::Serialize;
use std::collections::BTreeMap;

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
    /// Only events that have all these labels. The values are patterns like that of `source`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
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
            labels: BTreeMap::new(),
            start,
            end,
            reason: reason.into(),
        }
    }

    /// Reads a silence from its row, and from the rows of the labels of all silences.
    pub(crate) fn read<'a>(
        row: TextRow<'_>,
        label_rows: impl Iterator<Item = TextRow<'a>>,
    ) -> Result<Self, String> {
        let text = |column| match row.get_trimmed(column) {
            "" => None,
            text => Some(text.to_owned()),
        };
        let number = |text: &str| whole_number(text).ok_or("the id and the code are whole numbers");
        let time = |column| {
            Timestamp::from_sql(row.get_trimmed(column))
                .ok_or("a time reads like 2026-01-02T03:04:05Z")
        };
        let id = number(row.get_trimmed("id"))?;
        let labels = label_rows
            .filter(|row| whole_number(row.get_trimmed("silence_id")) == Some(id))
            .map(|row| {
                (
                    row.get_trimmed("label").into(),
                    row.get_trimmed("pattern").into(),
                )
            });
        Ok(Self {
            id,
            labels: labels.collect(),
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

    /// Returns each condition as a setting of a route, with its value.
    fn settings(&self) -> Vec<(String, String)> {
        let fields = [
            ("code", &self.code.map(|code| format!("{code:04}"))),
            ("severity", &self.severity),
            ("class", &self.class),
            ("source", &self.source),
        ];
        let fields = fields
            .iter()
            .filter_map(|(name, value)| Some((name.to_string(), (*value).clone()?)));
        let labels = self
            .labels
            .iter()
            .map(|(name, pattern)| (format!("labels.{name}"), pattern.clone()));
        fields.chain(labels).collect()
    }
}

/// A silence that is ready to be matched against notices.
#[derive(Debug)]
pub(crate) struct SilenceMatcher {
    pub(crate) silence: Silence,
    conditions: Conditions,
}

impl SilenceMatcher {
    pub(crate) fn new(silence: Silence) -> Result<Self, String> {
        let mut conditions = Conditions::default();
        for (setting, value) in silence.settings() {
            conditions.add(&setting, &value, None)?;
        }
        Ok(Self {
            silence,
            conditions,
        })
    }

    /// Returns true if the silence holds this notice back.
    ///
    /// A silence applies to what happened while it was in force, and to what is about to go out
    /// while it is in force. So it also stops a storm that is queued already. An operator's replay
    /// passes.
    pub(crate) fn matches(&self, notice: &Notice<'_>, now: Timestamp) -> bool {
        (self.silence.covers(now) || self.silence.covers(notice.time()))
            && notice.replays() == 0
            && (notice.digest().is_none() || self.speaks_for_all_members(notice))
            && self.conditions.matches(&notice.into())
    }

    /// A digest has the fields of one member. Only those that make up its key are sure to be the
    /// same for the other members.
    fn speaks_for_all_members(&self, digest: &Notice<'_>) -> bool {
        let silence = &self.silence;
        let asks_for_code_or_source =
            silence.code.is_some() || silence.source.as_ref().is_some_and(|source| source != "*");
        silence.severity.is_none()
            && silence.class.is_none()
            && silence.labels.is_empty()
            && (digest.own_key().is_none() || !asks_for_code_or_source)
    }
}

/// What the other CSF crates need of [`Silence`] beyond its public API.
pub trait SilenceExt {
    /// Returns the silence's conditions in words, such as `code 0004, source orders/*`.
    fn conditions(&self) -> String;
}

impl SilenceExt for Silence {
    fn conditions(&self) -> String {
        let describe = |(setting, value): (String, String)| match setting.strip_prefix("labels.") {
            Some(name) => format!("label {name}={value}"),
            None => format!("{setting} {value}"),
        };
        Vec::from_iter(self.settings().into_iter().map(describe)).join(", ")
    }
}

/// Shows the silence's number, its end and its reason.
impl std::fmt::Display for Silence {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "silence {} until {}: {}", self.id, self.end, self.reason)
    }
}
