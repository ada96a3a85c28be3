//! The transactional outbox, and the relay that moves its rows to their queues.

use super::{Converter, Messaging, TextOrJson};
use crate::broker::BrokerExt;
use crate::{Message, QueueError, address, embedded};
use csf_core::describe;
use csf_core::internal::tables;
use csf_data_access::internal::TransactionExt;
use csf_data_access::{Connection, DataAccessError, Datasource, Row, Table, Transaction, Value};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Mutex, Notify, OnceCell};
use tokio_util::task::AbortOnDropHandle;

/// The relay polls, since another process may have died after its commit and before its send.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const ROWS_PER_PAGE: usize = 32;
/// The size of the largest message that a NATS server accepts by default.
const MAX_NATS_MESSAGE_BYTES: usize = 1 << 20;

/// Sends a message if and only if a database transaction commits.
///
/// The message is a row of `csf_outbox` until it is on its queue. Every outbox on a datasource
/// sends all such rows, including those of a process that has died. `csf-notifier` runs an outbox
/// on `notification.datasource`.
#[derive(Debug, Clone)]
pub struct Outbox {
    relay: Arc<Relay>,
    _task: Option<Arc<AbortOnDropHandle<()>>>,
}

/// Moves committed rows from the outbox table to their queues.
#[derive(Debug)]
struct Relay {
    messaging: Messaging,
    datasource: Datasource,
    table: OnceCell<Table>,
    /// Notified when a transaction with a message commits.
    committed: Arc<Notify>,
    /// Locked during a flush, so that only one runs at a time.
    flushing: Mutex<()>,
}

/// The rows of one page that go to the same destination.
#[derive(Default)]
struct Batch {
    row_ids: Vec<i64>,
    messages: Vec<Message>,
}

/// What the other CSF crates need of [`Outbox`] beyond its public API.
pub trait OutboxExt {
    /// Creates an outbox whose caller must run [`relay`](Self::relay).
    fn without_task<C: Converter>(messaging: &Messaging<C>, datasource: Datasource) -> Self;

    /// Sends the committed messages until the future is dropped.
    fn relay(&self) -> impl Future<Output = ()> + Send + 'static;
}

impl OutboxExt for Outbox {
    fn without_task<C: Converter>(messaging: &Messaging<C>, datasource: Datasource) -> Self {
        let relay = Arc::new(Relay {
            messaging: messaging.with_converter(TextOrJson),
            datasource,
            table: OnceCell::new(),
            committed: Arc::default(),
            flushing: Mutex::default(),
        });
        Self { relay, _task: None }
    }

    fn relay(&self) -> impl Future<Output = ()> + Send + 'static {
        self.relay.clone().run()
    }
}

impl Outbox {
    /// Starts sending in the background, until the last clone is dropped.
    pub fn start<C: Converter>(messaging: &Messaging<C>, datasource: Datasource) -> Self {
        let outbox = Self::without_task(messaging, datasource);
        let task = AbortOnDropHandle::new(tokio::spawn(outbox.relay()));
        Self {
            _task: Some(Arc::new(task)),
            ..outbox
        }
    }

    /// Adds a message to a transaction on this outbox's datasource.
    ///
    /// A message without an id is given one, by which the queue drops duplicates for two minutes.
    /// After a longer outage, a receiver may see the same id twice.
    ///
    /// # Errors
    ///
    /// - [`QueueError::InvalidName`] if the transaction is on another datasource, or if the
    ///   destination, the message's id or one of its headers is not allowed.
    /// - [`QueueError::TooLarge`] if the message exceeds 1 MiB on NATS, or 16 MiB on the embedded
    ///   queue.
    /// - [`QueueError::Outbox`] if the row cannot be inserted.
    pub async fn send(
        &self,
        transaction: &mut Transaction,
        destination: &str,
        mut message: Message,
    ) -> Result<(), QueueError> {
        let relay = &self.relay;
        if transaction.datasource().name() != relay.datasource.name() {
            return Err(QueueError::InvalidName {
                name: transaction.datasource().name().into(),
                what: "the transaction's datasource",
                rule: "the outbox is on another",
            });
        }
        message.id.get_or_insert_with(address::unique_id);
        // The message is checked now, since after the commit no caller could be told of a problem.
        message.validate()?;
        message.check_size(relay.max_message_bytes())?;
        let destination = relay.messaging.destination(destination)?.to_string();
        let headers = serde_json::json!(message.headers).to_string();
        let row = [
            ("destination", destination.into()),
            ("message_id", message.id().into()),
            ("headers", headers.into()),
            ("body", message.body().into()),
        ];
        let table = relay.table(transaction).await?;
        transaction.insert(table, &row).await?;
        transaction.notify_after_commit(relay.committed.clone());
        Ok(())
    }

    /// Sends every committed message now. Call this before the program ends.
    ///
    /// # Errors
    ///
    /// Returns [`QueueError::Outbox`] if the table cannot be read or changed. If a send fails, its
    /// messages stay in the table, and its error is returned once the other destinations are done.
    pub async fn flush(&self) -> Result<(), QueueError> {
        self.relay.flush().await
    }
}

impl Relay {
    fn max_message_bytes(&self) -> usize {
        if self.messaging.broker().is_embedded() {
            embedded::MAX_MESSAGE_BYTES
        } else {
            MAX_NATS_MESSAGE_BYTES
        }
    }

    async fn table(&self, connection: &mut Connection) -> Result<&Table, DataAccessError> {
        self.table
            .get_or_try_init(|| connection.table(tables::OUTBOX.name()))
            .await
    }

    async fn run(self: Arc<Self>) {
        let mut was_failing = false;
        loop {
            let outcome = self.flush().await;
            if !was_failing && let Err(error) = &outcome {
                tracing::warn!(
                    error = describe(error),
                    "messages may be waiting in the outbox"
                );
            }
            was_failing = outcome.is_err();
            let _ = tokio::time::timeout(POLL_INTERVAL, self.committed.notified()).await;
        }
    }

    /// Sends and deletes all rows. A destination that fails is skipped from then on, so that its
    /// messages stay in order and do not hold up other destinations.
    async fn flush(&self) -> Result<(), QueueError> {
        let _flushing = self.flushing.lock().await;
        let mut errors_by_destination = BTreeMap::<String, QueueError>::new();
        let mut after_id = 0;
        loop {
            let page = self
                .read_page(after_id, errors_by_destination.keys())
                .await?;
            let Some(last_id) = page.last().and_then(row_id) else {
                break;
            };
            after_id = last_id;
            for (destination, batch) in group_by_destination(page) {
                match self.send(&destination, batch.messages).await {
                    Ok(()) => self.delete_rows(&batch.row_ids).await?,
                    Err(error) => {
                        errors_by_destination.insert(destination, error);
                    }
                }
            }
        }
        match errors_by_destination.into_values().next() {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    async fn send(&self, destination: &str, messages: Vec<Message>) -> Result<(), QueueError> {
        let address = self.messaging.destination(destination)?.address();
        let queue = self.messaging.broker().queue_at(&address);
        queue.send_all(messages).await
    }

    /// Reads the next rows after `after_id`, except for those that go to a skipped destination.
    async fn read_page(
        &self,
        after_id: i64,
        skipped_destinations: impl Iterator<Item = &String>,
    ) -> Result<Vec<Row>, DataAccessError> {
        let mut connection = self.datasource.connect().await?;
        let table = self.table(&mut connection).await?;
        let mut columns = Vec::new();
        for name in tables::OUTBOX.columns() {
            // The settings may rename a column, so each is selected under its default name.
            columns.push(format!("{} AS {name}", table.sql_column(name)?));
        }
        let id_column = table.sql_column("id")?;
        let destination_column = table.sql_column("destination")?;
        let mut condition = format!("{id_column} > $1");
        let mut parameters: Vec<Value> = vec![after_id.into()];
        for destination in skipped_destinations {
            parameters.push(destination.as_str().into());
            condition += &format!(" AND {destination_column} <> ${}", parameters.len());
        }
        let sql = format!(
            "SELECT {} FROM {} WHERE {condition} ORDER BY id LIMIT {ROWS_PER_PAGE}",
            columns.join(", "),
            table.sql_name()
        );
        connection.query(&sql, &parameters).await
    }

    async fn delete_rows(&self, row_ids: &[i64]) -> Result<(), DataAccessError> {
        let mut connection = self.datasource.connect().await?;
        let table = self.table(&mut connection).await?;
        let row_ids: Vec<String> = row_ids.iter().map(i64::to_string).collect();
        let sql = format!(
            "DELETE FROM {} WHERE {} IN ({})",
            table.sql_name(),
            table.sql_column("id")?,
            row_ids.join(", ")
        );
        connection.execute(&sql, &[]).await?;
        Ok(())
    }
}

fn group_by_destination(rows: Vec<Row>) -> BTreeMap<String, Batch> {
    let mut batches = BTreeMap::<String, Batch>::new();
    for row in rows {
        let destination = text(&row, "destination").unwrap_or_default();
        let batch = batches.entry(destination.into()).or_default();
        if let Some(id) = row_id(&row) {
            batch.row_ids.push(id);
        }
        batch.messages.push(to_message(&row));
    }
    batches
}

fn row_id(row: &Row) -> Option<i64> {
    row.get("id")?.as_int()
}

fn text<'a>(row: &'a Row, column: &str) -> Option<Cow<'a, str>> {
    row.get(column)?.to_text()
}

fn to_message(row: &Row) -> Message {
    let headers = text(row, "headers").and_then(|json| serde_json::from_str(&json).ok());
    let body = match row.get("body") {
        Some(Value::Bytes(body)) => body.clone(),
        _ => text(row, "body").unwrap_or_default().as_bytes().to_vec(),
    };
    Message {
        id: text(row, "message_id").map(String::from),
        headers: headers.unwrap_or_default(),
        ..Message::new(body)
    }
}
