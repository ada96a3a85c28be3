//! The notifier's errors. Each goes to the process's log with fields, and to
//! `notification.error_log` as a line of text.

use csf_core::{Timestamp, describe};
use csf_data_access::FlatFile;
use csf_message_handling::{EventId, Lane};
use std::fmt::{self, Display};
use std::path::Path;

/// One error, with the fields by which an operator can filter.
#[derive(Debug, Clone, Default)]
pub(crate) struct LogEntry {
    message: &'static str,
    error: String,
    pub(crate) lane: Option<String>,
    pub(crate) queue: Option<String>,
    pub(crate) recipient: Option<String>,
    pub(crate) event_id: Option<EventId>,
    pub(crate) attempt: Option<u32>,
}

impl LogEntry {
    pub(crate) fn new(message: &'static str, error: impl Display) -> Self {
        Self {
            message,
            error: error.to_string(),
            ..Self::default()
        }
    }

    pub(crate) fn in_lane(self, lane: &Lane) -> Self {
        Self {
            lane: Some(lane.to_string()),
            ..self
        }
    }

    pub(crate) fn in_queue(self, queue: &str) -> Self {
        Self {
            queue: Some(queue.into()),
            ..self
        }
    }

    pub(crate) fn at_attempt(self, attempt: u32) -> Self {
        Self {
            attempt: Some(attempt),
            ..self
        }
    }
}

impl Display for LogEntry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fields = [
            ("lane", self.lane.clone()),
            ("queue", self.queue.clone()),
            ("recipient", self.recipient.clone()),
            ("event", self.event_id.map(|id| id.to_string())),
            ("attempt", self.attempt.map(|attempt| attempt.to_string())),
        ];
        f.write_str(self.message)?;
        for (name, value) in fields {
            if let Some(value) = value {
                write!(f, ", {name} {value}")?;
            }
        }
        write!(f, ": {}", self.error)
    }
}

#[derive(Debug, Clone)]
pub(crate) struct ErrorLog {
    file: FlatFile,
}

impl ErrorLog {
    pub(crate) fn new(path: &Path) -> Self {
        Self {
            file: FlatFile::new(path),
        }
    }

    pub(crate) async fn write(&self, entry: LogEntry) {
        self.write_all(vec![entry]).await;
    }

    pub(crate) async fn write_all(&self, entries: Vec<LogEntry>) {
        let log = self.clone();
        let _ = tokio::task::spawn_blocking(move || log.write_blocking(&entries)).await;
    }

    /// The file gets every entry. The process's log gets the first, and a count of the others.
    pub(crate) fn write_blocking(&self, entries: &[LogEntry]) {
        let Some((first, others)) = entries.split_first() else {
            return;
        };
        tracing::error!(
            lane = first.lane,
            queue = first.queue,
            recipient = first.recipient,
            event_id = first.event_id.map(|id| id.to_string()),
            attempt = first.attempt,
            error = first.error,
            more_in_error_log = (!others.is_empty()).then_some(others.len()),
            "{}",
            first.message
        );
        let now = Timestamp::now();
        let lines = entries.iter().map(|entry| format!("{now} {entry}"));
        if let Err(error) = self.file.append_all(lines) {
            tracing::error!(error = describe(&error), "cannot write the error log");
        }
    }
}
