//! The embedded queue: one SQLite file that several processes on one machine share.

mod bell;
mod store;
mod writer;

use crate::backend::{Backend, Receipt, Received, Reply, Settlement};
use crate::{Backlog, Message, QueueError, Queued, Receive};
use bell::Bell;
use csf_core::{ErrorKind, Fault, Finding, Timestamp, describe};
use csf_data_access::{Connection, DataAccessError, Datasource};
use futures_util::future::BoxFuture;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::OnceCell;
use tokio::time::Instant;
use writer::{Change, Writer};

const LARGEST_MESSAGE: usize = 16 << 20;

pub(crate) struct Embedded {
    path: PathBuf,
    max_messages: u32,
    open: OnceCell<Open>,
}

struct Open {
    datasource: Datasource,
    writer: Writer,
    bell: Arc<Bell>,
}

fn failed(path: &Path, error: DataAccessError) -> QueueError {
    let (url, kind) = (path.display().to_string(), error.kind());
    // That the queue is a datasource underneath would only confuse.
    let source: csf_core::Cause = match error {
        DataAccessError::Statement { source, .. } | DataAccessError::Connect { source, .. } => source,
        other => other.into(),
    };
    match kind {
        ErrorKind::Full => QueueError::Full { queue: url, reason: describe(source.as_ref()) },
        ErrorKind::Unavailable => QueueError::unavailable(&url, source),
        kind => QueueError::Unusable { url, kind, source: source.into() },
    }
}

impl Embedded {
    pub(crate) fn new(path: &Path, max_messages: u32) -> Self {
        Self { path: path.into(), max_messages, open: OnceCell::new() }
    }

    async fn open(&self) -> Result<&Open, QueueError> {
        let open = || async {
            // Two connections write, and two read.
            let datasource = Datasource::sqlite("queue", &self.path, 4);
            store::prepare(&datasource, &self.path).await?;
            let bell = Arc::new(Bell::open(&self.path, datasource.clone())?);
            let writer = Writer::start(self.path.clone(), datasource.clone(), bell.clone(), self.max_messages);
            Ok(Open { datasource, writer, bell })
        };
        self.open.get_or_try_init(open).await
    }

    async fn read<T>(
        &self,
        query: impl AsyncFnOnce(&mut Connection) -> Result<T, DataAccessError>,
    ) -> Result<T, QueueError> {
        let mut connection =
            self.open().await?.datasource.connect().await.map_err(|error| failed(&self.path, error))?;
        query(&mut connection).await.map_err(|error| failed(&self.path, error))
    }

    async fn write(&self, change: Change) -> Result<Received, QueueError> {
        self.open().await?.writer.apply(change).await
    }

    /// Looking needs no lock, so only a receiver that has seen something, or has been woken, takes one.
    async fn take(&self, queue: &str, limits: Receive, wait: Duration) -> Result<Received, QueueError> {
        let (deadline, signal) = (Instant::now() + wait, self.open().await?.bell.signal(queue));
        loop {
            let rung = signal.notified();
            let next_due = self.read(async |reader| store::next_due(reader, queue).await).await?;
            let until_due = next_due.map(|due| due.since(Timestamp::now()));
            if until_due != Some(Duration::ZERO) {
                let wake_at = until_due.map_or(deadline, |until_due| deadline.min(Instant::now() + until_due));
                let is_over = Instant::now() >= deadline;
                if is_over || tokio::time::timeout_at(wake_at, rung).await.is_err() && wake_at == deadline {
                    return Ok(Vec::new());
                }
            }
            let claimed = self.write(Change::Claim(queue.into(), limits)).await?;
            if !claimed.is_empty() {
                return Ok(claimed);
            }
        }
    }
}

impl Backend for Embedded {
    fn prepare<'a>(&'a self, _: &'a str) -> Reply<'a, ()> {
        Box::pin(async { self.open().await.map(drop) })
    }

    fn send<'a>(&'a self, queue: &'a str, messages: Vec<Message>) -> Reply<'a, ()> {
        Box::pin(async {
            if let Some(size) = messages.iter().map(Message::size).find(|size| *size > LARGEST_MESSAGE) {
                return Err(QueueError::TooLarge { size, limit: LARGEST_MESSAGE });
            }
            self.write(Change::Send(queue.into(), messages)).await.map(drop)
        })
    }

    fn receive<'a>(&'a self, queue: &'a str, limits: Receive, wait: Duration) -> Reply<'a, Received> {
        Box::pin(self.take(queue, limits, wait))
    }

    fn settle(&self, receipts: Vec<Receipt>, settlement: Settlement) -> Reply<'_, ()> {
        Box::pin(async move { self.write(Change::Settle(receipts, settlement)).await.map(drop) })
    }

    fn browse<'a>(&'a self, queue: &'a str, after: u64, limits: Receive) -> Reply<'a, Vec<Queued>> {
        Box::pin(self.read(async move |reader| store::browse(reader, queue, after, limits).await))
    }

    fn remove<'a>(&'a self, queue: &'a str, sequences: &'a [u64]) -> Reply<'a, ()> {
        Box::pin(async { self.write(Change::Remove(queue.into(), sequences.into())).await.map(drop) })
    }

    /// In steps, so that other writers get their turns.
    fn purge<'a>(&'a self, queue: &'a str) -> Reply<'a, u64> {
        Box::pin(async move {
            let (depth, mut purged) = (self.backlog(queue).await?.depth, 0);
            while purged < depth {
                let step = Receive::up_to((depth - purged).min(2000) as usize).bytes(64 << 20);
                let sequences = self.read(async |reader| store::sequences(reader, queue, 0, step).await).await?;
                if sequences.is_empty() {
                    break;
                }
                self.remove(queue, &sequences).await?;
                purged += sequences.len() as u64;
            }
            Ok(purged)
        })
    }

    fn backlog<'a>(&'a self, queue: &'a str) -> Reply<'a, Backlog> {
        Box::pin(self.read(async |reader| store::backlog(reader, queue).await))
    }

    fn names(&self) -> Reply<'_, Vec<String>> {
        Box::pin(async {
            let queues = self.read(async |reader| store::queues_since(reader, -1).await).await?;
            Ok(queues.into_iter().map(|(name, _)| name).collect())
        })
    }

    fn findings(&self) -> Reply<'_, Vec<Finding>> {
        Box::pin(async { self.open().await.map(|_| Vec::new()) })
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            if let Some(open) = self.open.get() {
                open.writer.stop().await;
                open.datasource.close().await;
            }
        })
    }
}
