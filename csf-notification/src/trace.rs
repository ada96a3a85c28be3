//! The history of attempts. It goes to the database off the delivery path, so it may lag behind,
//! and a crash may cut it short.

use crate::error_log::{ErrorLog, LogEntry};
use csf_core::internal::tables;
use csf_core::internal::text::truncate;
use csf_core::{ErrorKind, Fault, Timestamp, describe};
use csf_data_access::internal::{ConnectionExt, TextRows, TextTable};
use csf_data_access::{DataAccessError, Datasource, Row};
use csf_message_handling::{EventId, Lane};
use serde::Serialize;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// While this many entries wait for the database, further entries are dropped and counted.
const MAX_WAITING_ENTRIES: usize = 32_768;
const MAX_ENTRIES_PER_WRITE: usize = 4096;
const MAX_REPLY_BYTES: usize = 500;
/// The writer pauses for this long between two writes, unless a thousand entries are waiting.
const WRITE_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
const ROWS_PER_PRUNE: u64 = 10_000;

/// How one attempt ended. The trace stores it as the columns `outcome` and `reply`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Outcome<'a> {
    Delivered {
        reply: &'a str,
    },
    Retried {
        error: &'a str,
    },
    Readdressed {
        recipients: &'a str,
    },
    Dead {
        error: &'a str,
    },
    Fallback {
        lane: &'a str,
    },
    Silenced {
        silence: &'a str,
    },
    /// The digest's id is unknown if the event had been counted before a retry.
    Digested {
        digest: Option<EventId>,
    },
}

impl<'a> Outcome<'a> {
    const TO: &'static str = "to ";
    const IN_DIGEST: &'static str = "in digest ";

    fn name(self) -> &'static str {
        match self {
            Self::Delivered { .. } => "delivered",
            Self::Retried { .. } => "retried",
            Self::Readdressed { .. } => "readdressed",
            Self::Dead { .. } => "dead",
            Self::Fallback { .. } => "fallback",
            Self::Silenced { .. } => "silenced",
            Self::Digested { .. } => "digested",
        }
    }

    fn reply(self) -> String {
        match self {
            Self::Delivered { reply: text }
            | Self::Retried { error: text }
            | Self::Dead { error: text }
            | Self::Silenced { silence: text } => text.into(),
            Self::Readdressed { recipients: target } | Self::Fallback { lane: target } => {
                format!("{}{target}", Self::TO)
            }
            Self::Digested { digest: Some(id) } => format!("{}{id}", Self::IN_DIGEST),
            Self::Digested { digest: None } => "in the digest that took it before a retry".into(),
        }
    }

    /// Reads the stored columns back. An outcome that a later version has added gives `None`.
    fn from_stored(name: &str, reply: &'a str) -> Option<Self> {
        let target = reply.strip_prefix(Self::TO).unwrap_or(reply);
        let digest = reply
            .strip_prefix(Self::IN_DIGEST)
            .and_then(|id| id.parse().ok());
        let candidates = [
            Self::Delivered { reply },
            Self::Retried { error: reply },
            Self::Readdressed { recipients: target },
            Self::Dead { error: reply },
            Self::Fallback { lane: target },
            Self::Silenced { silence: reply },
            Self::Digested { digest },
        ];
        candidates
            .into_iter()
            .find(|outcome| outcome.name() == name)
    }
}

/// One attempt to deliver an event.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct TraceEntry {
    /// When the attempt ended.
    pub time: Timestamp,
    /// The transport's code, such as `EM`.
    pub transport: String,
    /// The name of the distribution.
    pub distribution: String,
    /// The lane's destination, if it had one.
    pub destination: Option<String>,
    /// The recipient, on a transport that has them.
    pub recipient: Option<String>,
    /// The attempt's number, counted from 1. It is 0 where nothing was tried.
    pub attempt: u32,
    /// `delivered`, `retried`, `readdressed`, `dead`, `fallback`, `silenced` or `digested`.
    pub outcome: String,
    /// The receiver's reply, or the error.
    pub reply: String,
}

impl TraceEntry {
    /// Makes an entry that has no destination, recipient or attempt yet.
    pub(crate) fn new(lane: &Lane, outcome: Outcome<'_>) -> Self {
        Self {
            time: Timestamp::now(),
            transport: lane.transport().into(),
            distribution: lane.distribution().into(),
            destination: None,
            recipient: None,
            attempt: 0,
            outcome: outcome.name().into(),
            reply: truncate(&outcome.reply(), MAX_REPLY_BYTES).into(),
        }
    }

    pub(crate) fn sent_to(self, destination: Option<&str>, recipient: Option<&str>) -> Self {
        Self {
            destination: destination.map(String::from),
            recipient: recipient.map(String::from),
            ..self
        }
    }

    pub(crate) fn at_attempt(self, attempt: u32) -> Self {
        Self { attempt, ..self }
    }

    pub(crate) fn parsed_outcome(&self) -> Option<Outcome<'_>> {
        Outcome::from_stored(&self.outcome, &self.reply)
    }
}

/// One row of the trace. The events of a batch share their entry.
#[derive(Debug)]
struct Record {
    event_id: EventId,
    entry: Arc<TraceEntry>,
}

/// Takes entries for the [`TraceWriter`] without waiting.
#[derive(Debug, Clone)]
pub(crate) struct Tracer {
    records: mpsc::Sender<Record>,
    dropped: Arc<AtomicU64>,
}

pub(crate) struct TraceWriter {
    records: mpsc::Receiver<Record>,
    dropped: Arc<AtomicU64>,
    datasource: Datasource,
    retention: Duration,
    errors: ErrorLog,
}

/// Returns the two ends of the trace, as a channel's constructor does.
pub(crate) fn channel(
    datasource: Datasource,
    retention: Duration,
    errors: ErrorLog,
) -> (Tracer, TraceWriter) {
    let (sender, receiver) = mpsc::channel(MAX_WAITING_ENTRIES);
    let dropped = Arc::<AtomicU64>::default();
    let tracer = Tracer {
        records: sender,
        dropped: dropped.clone(),
    };
    let writer = TraceWriter {
        records: receiver,
        dropped,
        datasource,
        retention,
        errors,
    };
    (tracer, writer)
}

impl Tracer {
    /// Records the same entry for each of the events.
    pub(crate) fn record(&self, event_ids: impl IntoIterator<Item = EventId>, entry: TraceEntry) {
        let entry = Arc::new(entry);
        for event_id in event_ids {
            let entry = entry.clone();
            if self.records.try_send(Record { event_id, entry }).is_err() {
                self.dropped.fetch_add(1, Relaxed);
            }
        }
    }
}

impl TraceWriter {
    /// Runs until `stop` is cancelled, and then writes what is still waiting.
    pub(crate) async fn run(mut self, stop: CancellationToken) {
        let mut batch = Vec::new();
        let mut is_failing = false;
        let mut prune_at = Instant::now();
        loop {
            if Instant::now() >= prune_at {
                prune_at = self.prune_and_schedule().await;
            }
            if batch.is_empty() {
                tokio::select! {
                    biased;
                    count = self.records.recv_many(&mut batch, MAX_ENTRIES_PER_WRITE) => {
                        if count == 0 {
                            return;
                        }
                    }
                    () = stop.cancelled() => return,
                    () = tokio::time::sleep_until(prune_at) => continue,
                }
            }
            let result = self.write(&batch).await;
            match &result {
                Ok(()) => {
                    batch.clear();
                    self.report_dropped().await;
                }
                Err(error) => {
                    if !is_failing {
                        self.errors
                            .write(LogEntry::new("cannot write the trace", describe(error)))
                            .await;
                    }
                    if stop.is_cancelled() {
                        return;
                    }
                    if error.kind() == ErrorKind::Refused {
                        self.dropped.fetch_add(batch.len() as u64, Relaxed);
                        batch.clear();
                    }
                }
            }
            is_failing = result.is_err();
            if is_failing {
                let _ = tokio::time::timeout(RETRY_INTERVAL, stop.cancelled()).await;
            } else if self.records.len() < 1000 {
                let _ = tokio::time::timeout(WRITE_INTERVAL, stop.cancelled()).await;
            }
        }
    }

    async fn report_dropped(&self) {
        let dropped = self.dropped.swap(0, Relaxed);
        if dropped > 0 {
            let error =
                format!("the trace lacks {dropped} entries that the database could not take");
            self.errors
                .write(LogEntry::new("the trace is incomplete", error))
                .await;
        }
    }

    /// Deletes some old rows, and returns when to do so again.
    async fn prune_and_schedule(&self) -> Instant {
        let pause = match self.prune().await {
            Ok(ROWS_PER_PRUNE..) => WRITE_INTERVAL,
            _ => (self.retention / 10).clamp(Duration::from_secs(1), Duration::from_secs(600)),
        };
        Instant::now() + pause
    }

    async fn write(&self, batch: &[Record]) -> Result<(), DataAccessError> {
        let mut rows = TextTable::new(tables::TRACE.columns().iter().copied());
        for Record { event_id, entry } in batch {
            rows.push([
                Some(&event_id.to_string()),
                Some(&entry.time.to_string()),
                Some(&entry.transport),
                Some(&entry.distribution),
                entry.destination.as_ref(),
                entry.recipient.as_ref(),
                Some(&entry.attempt.to_string()),
                Some(&entry.outcome),
                Some(&entry.reply),
            ])?;
        }
        let mut transaction = self.datasource.begin_read_committed().await?;
        let table = transaction.table(tables::TRACE.name()).await?;
        transaction.insert_text(&table, &rows).await?;
        transaction.commit().await
    }

    /// Deletes a limited number of rows, so that no transaction is long.
    async fn prune(&self) -> Result<u64, DataAccessError> {
        let mut connection = self.datasource.connect().await?;
        let cutoff = Timestamp::now() - self.retention;
        connection
            .delete_before(&tables::TRACE, cutoff, ROWS_PER_PRUNE)
            .await
    }
}

/// Returns the entries of one event, oldest first.
pub(crate) async fn read(
    datasource: &Datasource,
    event_id: EventId,
) -> Result<Vec<TraceEntry>, DataAccessError> {
    let mut connection = datasource.connect().await?;
    let table = connection.table(tables::TRACE.name()).await?;
    let entry = |row: &Row| {
        let text = |column| {
            let value = row.get(table.column(column).ok()?.name())?;
            Some(value.to_text()?.into_owned())
        };
        Some(TraceEntry {
            time: text("time")?.parse().ok()?,
            transport: text("transport")?,
            distribution: text("distribution")?,
            destination: text("destination"),
            recipient: text("recipient"),
            attempt: text("attempt")?.parse().ok()?,
            outcome: text("outcome")?,
            reply: text("reply")?,
        })
    };
    let filter = [("event_id", event_id.to_string().into())];
    let rows = connection.select(&table, &filter).await?;
    let mut entries: Vec<_> = rows.iter().filter_map(entry).collect();
    entries.sort_by_key(|entry| (entry.time, entry.attempt));
    Ok(entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_outcome_keeps_its_stored_text_and_is_read_back() {
        let id = "0190a1b2-c3d4-7e5f-8a9b-0c1d2e3f4a5b";
        for (outcome, stored) in [
            (Outcome::Delivered { reply: "250 ok" }, "delivered: 250 ok"),
            (Outcome::Retried { error: "451" }, "retried: 451"),
            (
                Outcome::Readdressed { recipients: "a, b" },
                "readdressed: to a, b",
            ),
            (Outcome::Dead { error: "550" }, "dead: 550"),
            (Outcome::Fallback { lane: "PG/OPS" }, "fallback: to PG/OPS"),
            (
                Outcome::Silenced {
                    silence: "silence 1",
                },
                "silenced: silence 1",
            ),
            (
                Outcome::Digested {
                    digest: id.parse().ok(),
                },
                &format!("digested: in digest {id}"),
            ),
            (
                Outcome::Digested { digest: None },
                "digested: in the digest that took it before a retry",
            ),
        ] {
            let entry = TraceEntry::new(&Lane::new("EM", "OPS"), outcome);
            assert_eq!(format!("{}: {}", entry.outcome, entry.reply), stored);
            assert_eq!(entry.parsed_outcome(), Some(outcome));
        }
    }
}
