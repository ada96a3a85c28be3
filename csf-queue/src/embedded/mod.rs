//! The embedded queue: one SQLite file that several processes on one machine share.

mod bell;
mod change;
mod commit;
mod file;
mod identity;
mod reserve;
mod session;
mod store;
mod topics;
mod writer;

use crate::backend::{Backend, BackendFuture, Leased, Receipt, Settlement, SlotContent};
use crate::{Backlog, Limits, Message, QueueError, Queued, address};
use change::{Answer, Change};
use csf_core::internal::lock;
use csf_core::{Finding, Timestamp};
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use rusqlite::Connection;
use session::Session;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::time::Instant;

pub(crate) const MAX_MESSAGE_BYTES: usize = 16 << 20;
const RENEW_SUBSCRIPTION: Duration = Duration::from_secs(30);

pub(crate) struct Embedded {
    path: PathBuf,
    max_messages: u32,
    session: Mutex<Option<Arc<Session>>>,
    opening: tokio::sync::Mutex<()>,
    /// When each subscription that this process receives from was last made or renewed.
    renewed: Mutex<HashMap<String, Instant>>,
    /// For [`Backend::subscription_offset`].
    subscription_offset: Mutex<HashMap<String, u64>>,
}

impl Embedded {
    pub(crate) fn new(path: &Path, max_messages: u32) -> Self {
        Self {
            path: path.into(),
            max_messages,
            session: Mutex::default(),
            opening: tokio::sync::Mutex::default(),
            renewed: Mutex::default(),
            subscription_offset: Mutex::default(),
        }
    }

    /// The open file. It is opened by the first use, and again once it has been found deleted or
    /// replaced.
    async fn open(&self) -> Result<Arc<Session>, QueueError> {
        let current = || {
            lock(&self.session)
                .clone()
                .filter(|session| !session.identity.is_replaced())
        };
        if let Some(session) = current() {
            return Ok(session);
        }
        let _opening = self.opening.lock().await;
        if let Some(session) = current() {
            return Ok(session);
        }
        let generation = lock(&self.session)
            .as_ref()
            .map_or(0, |old| old.generation + 1);
        let session = Arc::new(Session::open(&self.path, self.max_messages, generation).await?);
        *lock(&self.session) = Some(session.clone());
        // The new file knows nothing of our subscriptions.
        lock(&self.renewed).clear();
        Ok(session)
    }

    async fn read<T: Send + 'static>(
        &self,
        queue: &str,
        query: impl FnOnce(&Connection, &str) -> rusqlite::Result<T> + Clone + Send + 'static,
    ) -> Result<T, QueueError> {
        let session = self.open().await?;
        match session.read(queue, query.clone()).await {
            Err(_) if session.identity.is_replaced() => self.open().await?.read(queue, query).await,
            outcome => outcome,
        }
    }

    async fn write(&self, change: Change) -> Result<Answer, QueueError> {
        let change = Arc::new(change);
        let session = self.open().await?;
        match session.write(change.clone()).await {
            Err(_) if session.identity.is_replaced() && change.suits_any_file() => {
                self.open().await?.write(change).await
            }
            outcome => outcome,
        }
    }

    async fn settle_in_own_file(
        &self,
        mut receipts: Vec<Receipt>,
        settlement: Settlement,
    ) -> Result<(), QueueError> {
        let session = self.open().await?;
        // In a new file, an old sequence number belongs to another message.
        receipts.retain(|receipt| receipt.generation == session.generation);
        session
            .write(Arc::new(Change::Settle(receipts, settlement)))
            .await
            .map(drop)
    }

    async fn renew(&self, name: &str) -> Result<(), QueueError> {
        if let Some(count) = self
            .write(Change::Subscribe(name.into()))
            .await?
            .subscription_offset
        {
            lock(&self.subscription_offset).insert(name.into(), count);
        }
        let mut renewed = lock(&self.renewed);
        renewed.retain(|_, at| at.elapsed() < RENEW_SUBSCRIPTION);
        renewed.insert(name.into(), Instant::now());
        Ok(())
    }

    async fn take(
        &self,
        queue: &str,
        limits: Limits,
        wait: Duration,
    ) -> Result<Vec<Leased>, QueueError> {
        let deadline = Instant::now() + wait;
        loop {
            let session = self.open().await?;
            if address::fans_out(queue)
                && lock(&self.renewed)
                    .get(queue)
                    .is_none_or(|at| at.elapsed() >= RENEW_SUBSCRIPTION)
            {
                self.renew(queue).await?;
            }
            let signal = session.bell.signal(queue);
            let rung = signal.notified();
            let Answer {
                received, next_due, ..
            } = self.write(Change::Claim(queue.into(), limits)).await?;
            if !received.is_empty() || Instant::now() >= deadline {
                return Ok(received);
            }
            if !session.identity.is_replaced() {
                let due =
                    next_due.map_or(deadline, |due| Instant::now() + due.since(Timestamp::now()));
                let _ = tokio::time::timeout_at(
                    due.min(deadline).min(Instant::now() + RENEW_SUBSCRIPTION),
                    rung,
                )
                .await;
            }
        }
    }
}

impl Backend for Embedded {
    fn prepare<'a>(&'a self, _: &'a str) -> BackendFuture<'a, ()> {
        Box::pin(async { self.open().await.map(drop) })
    }

    fn send<'a>(&'a self, queue: &'a str, messages: &'a mut Vec<Message>) -> BackendFuture<'a, ()> {
        Box::pin(async {
            if let Some(size) = messages
                .iter()
                .map(Message::size)
                .find(|size| *size > MAX_MESSAGE_BYTES)
            {
                return Err(QueueError::TooLarge {
                    size,
                    limit: MAX_MESSAGE_BYTES,
                });
            }
            self.write(Change::Send(queue.into(), messages.clone()))
                .await?;
            messages.clear();
            Ok(())
        })
    }

    fn max_message_bytes(&self) -> BackendFuture<'_, usize> {
        Box::pin(async { Ok(MAX_MESSAGE_BYTES) })
    }

    /// Each send sees to the reserve.
    fn keep_reserve(&self) -> BackendFuture<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    fn receive<'a>(
        &'a self,
        queue: &'a str,
        limits: Limits,
        wait: Duration,
    ) -> BackendFuture<'a, Vec<Leased>> {
        Box::pin(self.take(queue, limits, wait))
    }

    fn settle(&self, receipts: Vec<Receipt>, settlement: Settlement) -> BackendFuture<'_, ()> {
        Box::pin(self.settle_in_own_file(receipts, settlement))
    }

    fn browse<'a>(
        &'a self,
        queue: &'a str,
        after: u64,
        limits: Limits,
    ) -> BackendFuture<'a, Vec<Queued>> {
        Box::pin(self.read(queue, move |reader, queue| {
            store::browse(reader, queue, after, limits)
        }))
    }

    fn remove<'a>(&'a self, queue: &'a str, sequences: &'a [u64]) -> BackendFuture<'a, ()> {
        Box::pin(async {
            self.write(Change::Remove(queue.into(), sequences.into()))
                .await
                .map(drop)
        })
    }

    /// In steps, so that other writers get their turns.
    fn purge<'a>(&'a self, queue: &'a str) -> BackendFuture<'a, u64> {
        Box::pin(async move {
            let (depth, mut purged) = (self.backlog(queue).await?.depth, 0);
            while purged < depth {
                let step = Limits::up_to((depth - purged).min(2000) as usize).bytes(64 << 20);
                let sequences = self
                    .read(queue, move |reader, queue| {
                        store::sequences(reader, queue, 0, step)
                    })
                    .await?;
                if sequences.is_empty() {
                    break;
                }
                self.remove(queue, &sequences).await?;
                purged += sequences.len() as u64;
            }
            Ok(purged)
        })
    }

    fn backlog<'a>(&'a self, queue: &'a str) -> BackendFuture<'a, Backlog> {
        Box::pin(self.read(queue, store::backlog))
    }

    fn queue_names(&self) -> BackendFuture<'_, Vec<String>> {
        Box::pin(async {
            let queues = self
                .read("", |reader, _| store::queues_since(reader, -1))
                .await?;
            Ok(queues.into_iter().map(|(name, _)| name).collect())
        })
    }

    fn subscribe<'a>(&'a self, name: &'a str) -> BackendFuture<'a, ()> {
        Box::pin(self.renew(name))
    }

    fn subscription_offset(&self, name: &str) -> Option<u64> {
        lock(&self.subscription_offset).get(name).copied()
    }

    fn unsubscribe<'a>(&'a self, name: &'a str) -> BackendFuture<'a, ()> {
        lock(&self.subscription_offset).remove(name);
        lock(&self.renewed).remove(name);
        Box::pin(async { self.write(Change::Unsubscribe(name.into())).await.map(drop) })
    }

    fn subscriptions(&self) -> BackendFuture<'_, Vec<String>> {
        Box::pin(async {
            Ok(self
                .queue_names()
                .await?
                .into_iter()
                .filter(|name| address::fans_out(name))
                .collect())
        })
    }

    /// The place is a topic with one subscription, which expires if its process dies.
    fn replies(
        self: Arc<Self>,
        name: String,
    ) -> BackendFuture<'static, BoxStream<'static, Message>> {
        let next = |(this, queue): (Arc<Self>, String)| async move {
            let Ok(received) = this
                .take(&queue, Limits::up_to(256), RENEW_SUBSCRIPTION)
                .await
            else {
                tokio::time::sleep(Duration::from_secs(1)).await;
                return Some((Vec::new(), (this, queue)));
            };
            let (replies, receipts) = received
                .into_iter()
                .map(|leased| (leased.queued.message, leased.receipt))
                .unzip();
            let _ = this.settle_in_own_file(receipts, Settlement::Ack).await;
            Some((replies, (this, queue)))
        };
        Box::pin(async move {
            let queue = address::inbox_subscription(&name);
            self.renew(&queue).await?;
            Ok(futures_util::stream::unfold((self, queue), next)
                .flat_map(futures_util::stream::iter)
                .boxed())
        })
    }

    fn read_slot<'a>(&'a self, name: &'a str) -> BackendFuture<'a, SlotContent> {
        Box::pin(self.read(name, store::read_slot))
    }

    fn replace_slot<'a>(
        &'a self,
        name: &'a str,
        revision: u64,
        value: Message,
    ) -> BackendFuture<'a, bool> {
        Box::pin(async move {
            Ok(self
                .write(Change::ReplaceSlot(name.into(), revision, value))
                .await?
                .is_replaced)
        })
    }

    fn findings(&self) -> BackendFuture<'_, Vec<Finding>> {
        Box::pin(async { self.open().await.map(|_| Vec::new()) })
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            let session = lock(&self.session).clone();
            if let Some(session) = session {
                session.close().await;
            }
        })
    }
}
