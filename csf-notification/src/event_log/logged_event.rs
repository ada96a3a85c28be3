//! One row of the event log, with its labels.

use csf_core::Timestamp;
use csf_core::internal::TimestampExt;
use csf_core::internal::tables::EVENT_LABELS;
use csf_core::internal::text::{flag, whole_number};
use csf_data_access::internal::ConnectionExt;
use csf_data_access::{Connection, DataAccessError, Row, Value};
use csf_message_handling::internal::{Facts, LabelSet, LevelNames};
use serde::Serialize;
use std::collections::HashMap;

/// An event of the log. A NULL is an empty text.
#[derive(Debug, Clone, Serialize)]
#[allow(missing_docs, reason = "the fields are those of a notice")]
pub struct LoggedEvent {
    pub id: String,
    /// This is `None` if the time cannot be read.
    pub time: Option<Timestamp>,
    pub code: u32,
    pub severity: String,
    pub class: String,
    pub event_type: String,
    pub source: String,
    pub text: String,
    pub labels: LabelSet,
    /// The key that the event was raised with, if any.
    pub key: Option<String>,
    pub resolved: bool,
}

fn text(row: &Row, column: &str) -> String {
    row.get(column)
        .and_then(Value::to_text)
        .unwrap_or_default()
        .into_owned()
}

fn time(row: &Row) -> Option<Timestamp> {
    match row.get("at")? {
        Value::Time(time) => Some(*time),
        other => Timestamp::from_sql(&other.to_text()?),
    }
}

impl LoggedEvent {
    /// What to select from the event log. A site may have renamed the columns.
    pub(super) const COLUMNS: &str = "{time} AS at, {event_id} AS id, {code} AS code, \
        {severity} AS severity, {class} AS class, {event_type} AS event_type, {source} AS source, \
        {message} AS message";

    /// Makes events of rows that have the [`COLUMNS`](Self::COLUMNS), and looks their labels up.
    pub(super) async fn with_labels(
        connection: &mut Connection,
        rows: &[Row],
    ) -> Result<Vec<Self>, DataAccessError> {
        if rows.is_empty() {
            return Ok(Vec::new());
        }
        let ids: Vec<Value> = rows.iter().map(|row| text(row, "id").into()).collect();
        let placeholders: Vec<_> = (1..=ids.len()).map(|number| format!("${number}")).collect();
        let sql = format!(
            "SELECT {{event_id}} AS id, {{labels}} AS labels, {{event_key}} AS event_key, \
             {{resolved}} AS resolved FROM {{}} WHERE {{event_id}} IN ({})",
            placeholders.join(", ")
        );
        let label_rows = match connection.query_on(&EVENT_LABELS, &sql, &ids).await {
            Err(DataAccessError::NoTable { .. }) => Vec::new(),
            found => found?,
        };
        let by_id: HashMap<_, _> = label_rows
            .iter()
            .map(|row| (text(row, "id"), row))
            .collect();
        let event = |row| Self::from_rows(row, by_id.get(&text(row, "id")).copied());
        Ok(rows.iter().map(event).collect())
    }

    fn from_rows(row: &Row, label_row: Option<&Row>) -> Self {
        let extra = |column| label_row.map(|row| text(row, column)).unwrap_or_default();
        let stored: serde_json::Map<_, _> =
            serde_json::from_str(&extra("labels")).unwrap_or_default();
        let mut labels = LabelSet::default();
        for (name, value) in &stored {
            labels.add(name, value.as_str().unwrap_or_default());
        }
        Self {
            id: text(row, "id"),
            time: time(row),
            code: whole_number(&text(row, "code")).unwrap_or_default(),
            severity: text(row, "severity"),
            class: text(row, "class"),
            event_type: text(row, "event_type"),
            source: text(row, "source"),
            text: text(row, "message"),
            labels,
            key: Some(extra("event_key")).filter(|key| !key.is_empty()),
            resolved: flag(&extra("resolved")) == Some(true),
        }
    }

    /// Returns what conditions can ask about the event. The log has only the names of severities
    /// and classes, so one that has been renamed since gets the number 0.
    pub fn facts<'a>(&'a self, names: LevelNames<'_>) -> Facts<'a> {
        let severity_code =
            whole_number(&self.severity).or_else(|| names.severities.code_of(&self.severity));
        let class_code = whole_number(&self.class).or_else(|| names.classes.code_of(&self.class));
        Facts {
            code: self.code,
            severity_code: severity_code.unwrap_or_default(),
            severity: &self.severity,
            class_code: class_code.unwrap_or_default(),
            class: &self.class,
            source: &self.source,
            event_type: &self.event_type,
            labels: self.labels.borrowed(),
            time: self.time.unwrap_or(Timestamp::from_micros(0)),
        }
    }

    pub(super) fn cursor(&self) -> Option<Cursor> {
        Some(Cursor {
            time: self.time?,
            event_id: self.id.clone(),
        })
    }
}

/// A position in the log, which is ordered by time and then by event id.
#[derive(Debug, Clone)]
pub struct Cursor {
    /// The time of the event at this position.
    pub time: Timestamp,
    pub(super) event_id: String,
}

impl Cursor {
    pub(super) fn from_row(row: &Row) -> Option<Self> {
        Some(Self {
            time: time(row)?,
            event_id: text(row, "id"),
        })
    }

    /// Reads what `Display` shows.
    pub fn parse(text: &str) -> Option<Self> {
        let (micros, event_id) = text.split_once('_')?;
        Some(Self {
            time: Timestamp::from_micros(micros.parse().ok()?),
            event_id: event_id.into(),
        })
    }
}

impl std::fmt::Display for Cursor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}_{}", self.time.as_micros(), self.event_id)
    }
}
