//! The history of attempts. It goes to the database off the delivery path, so it may lag, and a
//! crash may cut it.

use crate::error_log::ErrorLog;
use csf_core::internal::tables;
use csf_core::{ErrorKind, Fault, Timestamp, describe};
use csf_data_access::internal::{TextRows, TextTable};
use csf_data_access::{DataAccessError, Datasource, Row};
use csf_message_handling::{EventId, Lane};
use serde::Serialize;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// While this many entries wait for the database, further ones are dropped and counted.
const WAITING_ENTRIES: usize = 32_768;
const GATHER: Duration = Duration::from_millis(100);
const PRUNE_ROWS: u64 = 10_000;

/// One attempt to deliver an event.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct TraceEntry {
    /// When it ended.
    pub time: Timestamp,
    /// The letters of the transport.
    pub transport: String,
    /// The name of the distribution.
    pub distribution: String,
    /// The lane's destination, if it had one.
    pub destination: Option<String>,
    /// The recipient, on a transport that has them.
    pub recipient: Option<String>,
    /// Counted from 1; 0 where nothing was tried.
    pub attempt: u32,
    /// `delivered`, `retried`, `readdressed`, `dead`, `fallback`, `silenced` or `digested`.
    pub outcome: String,
    /// The other side's reply, or the error.
    pub reply: String,
}

impl TraceEntry {
    pub(crate) fn new(
        lane: &Lane,
        destination: Option<&str>,
        recipient: Option<&str>,
        attempt: u32,
    ) -> Self {
        Self {
            time: Timestamp::now(),
            transport: lane.transport().into(),
            distribution: lane.distribution().into(),
            destination: destination.map(String::from),
            recipient: recipient.map(String::from),
            attempt,
            outcome: String::new(),
            reply: String::new(),
        }
    }

    pub(crate) fn ended(self, outcome: &str, reply: &str) -> Arc<Self> {
        Arc::new(Self {
            outcome: outcome.into(),
            reply: csf_core::internal::text::cut(reply, 500).into(),
            ..self
        })
    }
}

type Entry = (EventId, Arc<TraceEntry>);

#[derive(Debug, Clone)]
pub(crate) struct Tracer {
    entries: mpsc::Sender<Entry>,
    dropped: Arc<AtomicU64>,
}

pub(crate) struct TraceWriter {
    entries: mpsc::Receiver<Entry>,
    dropped: Arc<AtomicU64>,
    datasource: Datasource,
    retention: Duration,
    errors: ErrorLog,
}

impl Tracer {
    pub(crate) fn new(
        datasource: Datasource,
        retention: Duration,
        errors: ErrorLog,
    ) -> (Self, TraceWriter) {
        let ((sender, entries), dropped) =
            (mpsc::channel(WAITING_ENTRIES), Arc::<AtomicU64>::default());
        (
            Self {
                entries: sender,
                dropped: dropped.clone(),
            },
            TraceWriter {
                entries,
                dropped,
                datasource,
                retention,
                errors,
            },
        )
    }

    pub(crate) fn record(&self, event: EventId, entry: Arc<TraceEntry>) {
        if self.entries.try_send((event, entry)).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
    }
}

impl TraceWriter {
    /// Once `finish` is cancelled, it writes what is waiting and ends.
    pub(crate) async fn run(mut self, finish: CancellationToken) {
        let (mut batch, mut is_failing, mut prune_at) = (Vec::new(), false, Instant::now());
        loop {
            if Instant::now() >= prune_at {
                let has_more = self.prune().await.is_ok_and(|pruned| pruned >= PRUNE_ROWS);
                let pause =
                    (self.retention / 10).clamp(Duration::from_secs(1), Duration::from_secs(600));
                prune_at = Instant::now() + if has_more { GATHER } else { pause };
            }
            if batch.is_empty() {
                tokio::select! {
                    biased;
                    count = self.entries.recv_many(&mut batch, 4096) => if count == 0 { return },
                    () = finish.cancelled() => return,
                    () = tokio::time::sleep_until(prune_at) => continue,
                }
            }
            match self.write(&batch).await {
                Ok(()) => (is_failing, _) = (false, batch.clear()),
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        self.errors
                            .write(format!("cannot write the trace: {}", describe(&error)))
                            .await;
                    }
                    if finish.is_cancelled() {
                        return;
                    }
                    if error.kind() == ErrorKind::Refused {
                        self.dropped
                            .fetch_add(batch.drain(..).len() as u64, Relaxed);
                    }
                }
            }
            if !is_failing && let dropped @ 1.. = self.dropped.swap(0, Relaxed) {
                self.errors
                    .write(format!(
                        "the trace lacks {dropped} entries that the database could not take"
                    ))
                    .await;
            }
            if is_failing || self.entries.len() < 1000 {
                let _ = tokio::time::timeout(
                    if is_failing { 20 * GATHER } else { GATHER },
                    finish.cancelled(),
                )
                .await;
            }
        }
    }

    async fn write(&self, batch: &[Entry]) -> Result<(), DataAccessError> {
        let mut rows = TextTable::new(tables::TRACE.columns().iter().copied());
        for (event, entry) in batch {
            let TraceEntry {
                time,
                transport,
                distribution,
                destination,
                recipient,
                attempt,
                outcome,
                reply,
            } = &**entry;
            let (event, time, attempt) =
                (&event.to_string(), &time.to_string(), &attempt.to_string());
            let [destination, recipient] = [destination, recipient].map(Option::as_ref);
            let start = [event, time, transport, distribution].map(Some);
            rows.push(
                start
                    .into_iter()
                    .chain([destination, recipient])
                    .chain([attempt, outcome, reply].map(Some)),
            )?;
        }
        let mut transaction = self.datasource.begin_read_committed().await?;
        let table = transaction.table(tables::TRACE.name()).await?;
        transaction.insert_text(&table, &rows).await?;
        transaction.commit().await
    }

    /// A step at a time, so that no transaction is long.
    async fn prune(&self) -> Result<u64, DataAccessError> {
        let mut connection = self.datasource.connect().await?;
        let table = connection.table(tables::TRACE.name()).await?;
        let (name, time) = (table.sql_name(), table.sql_column("time")?);
        let oldest = format!(
            "SELECT {time} AS at FROM {name} WHERE {time} < $1 ORDER BY 1 LIMIT {PRUNE_ROWS}"
        );
        let sql = format!(
            "DELETE FROM {name} WHERE {time} <= (SELECT max(at) FROM ({oldest}) AS oldest)"
        );
        connection
            .execute(&sql, &[(Timestamp::now() - self.retention).into()])
            .await
    }
}

pub(crate) async fn read(
    datasource: &Datasource,
    event: EventId,
) -> Result<Vec<TraceEntry>, DataAccessError> {
    let mut connection = datasource.connect().await?;
    let table = connection.table(tables::TRACE.name()).await?;
    let entry = |row: &Row| {
        let text = |column| {
            Some(
                row.get(table.column(column).ok()?.name())?
                    .to_text()?
                    .into_owned(),
            )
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
    let rows = connection
        .select(&table, &[("event_id", event.to_string().into())])
        .await?;
    let mut entries: Vec<_> = rows.iter().filter_map(entry).collect();
    entries.sort_by_key(|entry| (entry.time, entry.attempt));
    Ok(entries)
}
