use super::{Converter, Messaging, TextOrJson};
use crate::broker::BrokerExt;
use crate::{Message, QueueError, address};
use csf_core::describe;
use csf_core::internal::tables;
use csf_data_access::internal::TransactionExt;
use csf_data_access::{Connection, DataAccessError, Datasource, Row, Table, Transaction, Value};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Mutex, Notify, OnceCell};
use tokio_util::task::AbortOnDropHandle;

/// For the messages of a process that ended between its commit and its sending.
const POLL: Duration = Duration::from_secs(1);
const PAGE: usize = 32;

/// Sends a message if and only if a database transaction commits.
///
/// The message is a row of `csf_outbox` until it is on its queue. Each outbox on a datasource sends
/// every such row, also those of a process that has died, and `csf-notifier` has one on
/// `notification.datasource`.
#[derive(Debug, Clone)]
pub struct Outbox {
    relay: Arc<Relay>,
    _task: Arc<AbortOnDropHandle<()>>,
}

#[derive(Debug)]
struct Relay {
    messaging: Messaging,
    datasource: Datasource,
    table: OnceCell<Table>,
    committed: Arc<Notify>,
    flushing: Mutex<()>,
}

impl Outbox {
    /// Starts sending in the background, until the last clone is dropped.
    pub fn start<C: Converter>(messaging: &Messaging<C>, datasource: Datasource) -> Self {
        let (table, committed, flushing) = Default::default();
        let relay = Arc::new(Relay {
            messaging: messaging.with_converter(TextOrJson),
            datasource,
            table,
            committed,
            flushing,
        });
        Self {
            _task: Arc::new(AbortOnDropHandle::new(tokio::spawn(relay.clone().run()))),
            relay,
        }
    }

    /// Adds a message to a transaction on this outbox's datasource. It gets an id if it has none,
    /// by which the queue drops a repeat for two minutes; after a longer outage a receiver may see
    /// that id twice.
    pub async fn send(
        &self,
        transaction: &mut Transaction,
        destination: &str,
        mut message: Message,
    ) -> Result<(), QueueError> {
        let Relay {
            messaging,
            datasource,
            committed,
            ..
        } = &*self.relay;
        if transaction.datasource().name() != datasource.name() {
            let rule = "the outbox is on another";
            return Err(QueueError::InvalidName {
                name: transaction.datasource().name().into(),
                what: "the transaction's datasource",
                rule,
            });
        }
        // Once it is committed, nobody could be told that it is unfit.
        message.id.get_or_insert_with(address::unique_id);
        message.validate()?;
        let (size, limit) = (
            message.size(),
            if messaging.broker().is_embedded() {
                crate::embedded::MAX_MESSAGE_BYTES
            } else {
                1 << 20
            },
        );
        if size > limit {
            return Err(QueueError::TooLarge { size, limit });
        }
        let row = [
            (
                "destination",
                messaging.destination(destination)?.to_string().into(),
            ),
            ("message_id", message.id().into()),
            (
                "headers",
                serde_json::json!(message.headers).to_string().into(),
            ),
            ("body", message.body().into()),
        ];
        let table = self.relay.table(transaction).await?;
        transaction.insert(table, &row).await?;
        transaction.notify_after_commit(committed.clone());
        Ok(())
    }

    /// Sends all that has been committed, now. Call it before a program ends.
    pub async fn flush(&self) -> Result<(), QueueError> {
        self.relay.flush().await
    }
}

impl Relay {
    async fn table(&self, connection: &mut Connection) -> Result<&Table, DataAccessError> {
        self.table
            .get_or_try_init(|| connection.table(tables::OUTBOX.name()))
            .await
    }

    async fn run(self: Arc<Self>) {
        let mut is_failing = false;
        loop {
            let outcome = self.flush().await;
            if let (Err(error), false) = (&outcome, is_failing) {
                tracing::warn!("messages may be waiting in the outbox: {}", describe(error));
            }
            is_failing = outcome.is_err();
            let _ = tokio::time::timeout(POLL, self.committed.notified()).await;
        }
    }

    /// A destination that fails keeps its order, and holds up no other.
    async fn flush(&self) -> Result<(), QueueError> {
        let (_alone, mut failed, mut after) = (
            self.flushing.lock().await,
            BTreeMap::<String, QueueError>::new(),
            0,
        );
        loop {
            let mut by_destination = BTreeMap::<String, (Vec<String>, Vec<Message>)>::new();
            let page = self.page(after, failed.keys()).await?;
            let Some(last) = page.last().and_then(|row| row.int(0)) else {
                break;
            };
            after = last;
            for row in page {
                let (ids, messages) = by_destination
                    .entry(row.text(1).unwrap_or_default().into())
                    .or_default();
                ids.extend(row.int(0).map(|id| id.to_string()));
                messages.push(message(row));
            }
            for (destination, (ids, messages)) in by_destination {
                let send = async {
                    self.messaging
                        .broker()
                        .queue_at(&self.messaging.destination(&destination)?.address())
                        .send_all(messages)
                        .await
                };
                match send.await {
                    Ok(()) => self.delete(&ids).await?,
                    Err(error) => drop(failed.insert(destination, error)),
                }
            }
        }
        failed.into_values().next().map_or(Ok(()), Err)
    }

    async fn page(
        &self,
        after: i64,
        except: impl Iterator<Item = &String>,
    ) -> Result<Vec<Row>, DataAccessError> {
        let values: Vec<Value> = [after.into()]
            .into_iter()
            .chain(except.map(|name| name.as_str().into()))
            .collect();
        let mut connection = self.datasource.connect().await?;
        let table = self.table(&mut connection).await?;
        let columns = tables::OUTBOX
            .columns()
            .iter()
            .map(|name| table.sql_column(name))
            .collect::<Result<Vec<_>, _>>()?;
        let others: String = (2..=values.len())
            .map(|number| format!(" AND {} <> ${number}", columns[1]))
            .collect();
        let (all, name, id) = (columns.join(", "), table.sql_name(), &columns[0]);
        connection
            .query(
                &format!(
                    "SELECT {all} FROM {name} WHERE {id} > $1{others} ORDER BY 1 LIMIT {PAGE}"
                ),
                &values,
            )
            .await
    }

    async fn delete(&self, ids: &[String]) -> Result<(), DataAccessError> {
        let mut connection = self.datasource.connect().await?;
        let table = self.table(&mut connection).await?;
        let sql = format!(
            "DELETE FROM {} WHERE {} IN ({})",
            table.sql_name(),
            table.sql_column("id")?,
            ids.join(", ")
        );
        connection.execute(&sql, &[]).await.map(drop)
    }
}

fn message(row: Row) -> Message {
    let (id, headers) = (
        row.text(2).map(String::from),
        row.text(3)
            .and_then(|headers| serde_json::from_str(&headers).ok()),
    );
    let body = match row.into_values().pop() {
        Some(Value::Bytes(body)) => body,
        other => other
            .and_then(|value| Some(value.to_text()?.as_bytes().into()))
            .unwrap_or_default(),
    };
    Message {
        id,
        headers: headers.unwrap_or_default(),
        ..Message::new(body)
    }
}
