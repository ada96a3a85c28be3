//! The embedded queue: one SQLite file that several processes on one machine share.

mod change;
mod commit;
mod file;
mod identity;
mod open;
mod reserve;
mod session;
mod store;
mod topics;
mod waker;
mod wal;
mod write_lock;
mod writer;

use crate::backend::{Backend, BackendFuture, Leased, Receipt, Settlement, SlotContent};
use crate::{Backlog, Limits, Message, QueueError, Queued, address};
use change::{Change, ChangeResult};
use csf_core::internal::lock;
use csf_core::{Finding, Timestamp};
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use rusqlite::Connection;
use session::Session;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::time::Instant;

pub(crate) const MAX_MESSAGE_BYTES: usize = 16 << 20;
/// How often a receiver renews its subscription, so that a temporary one does not expire.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(30);
const PURGE_STEP_MESSAGES: u64 = 2000;
const PURGE_STEP_BYTES: usize = 64 << 20;
const MAX_REPLIES_PER_RECEIVE: usize = 256;
/// How long a reply inbox waits after a failed receive.
const INBOX_RETRY_DELAY: Duration = Duration::from_secs(1);

pub(crate) struct Embedded {
    path: PathBuf,
    max_messages: u32,
    session: Mutex<Option<Arc<Session>>>,
    /// Locked while the file is being opened, so that only one task opens it.
    opening: tokio::sync::Mutex<()>,
    /// When this process last created or renewed each subscription that it receives from.
    renewed_at: Mutex<HashMap<String, Instant>>,
    /// The values that [`Backend::subscription_offset`] returns.
    subscription_offsets: Mutex<HashMap<String, u64>>,
}

impl Embedded {
    pub(crate) fn new(path: &Path, max_messages: u32) -> Self {
        Self {
            path: path.into(),
            max_messages,
            session: Mutex::default(),
            opening: tokio::sync::Mutex::default(),
            renewed_at: Mutex::default(),
            subscription_offsets: Mutex::default(),
        }
    }

    /// Returns the current session. The first call opens the file, and so does the first call after
    /// the file was found to be deleted or replaced.
    async fn session(&self) -> Result<Arc<Session>, QueueError> {
        if let Some(session) = self.usable_session() {
            return Ok(session);
        }
        let _opening = self.opening.lock().await;
        if let Some(session) = self.usable_session() {
            return Ok(session);
        }
        let generation = match &*lock(&self.session) {
            Some(previous) => previous.generation + 1,
            None => 0,
        };
        let session = Arc::new(Session::open(&self.path, self.max_messages, generation).await?);
        *lock(&self.session) = Some(session.clone());
        // The new file does not have this process's subscriptions, so they must be created again.
        lock(&self.renewed_at).clear();
        Ok(session)
    }

    fn usable_session(&self) -> Option<Arc<Session>> {
        let session = lock(&self.session).clone();
        session.filter(|session| !session.identity.is_replaced())
    }

    /// Runs a query. If the file turns out to be replaced, the query is repeated on the new file.
    async fn read<T: Send + 'static>(
        &self,
        name: &str,
        query: impl FnOnce(&Connection, &str) -> rusqlite::Result<T> + Clone + Send + 'static,
    ) -> Result<T, QueueError> {
        let session = self.session().await?;
        match session.read(name, query.clone()).await {
            Err(_) if session.identity.is_replaced() => {
                self.session().await?.read(name, query).await
            }
            outcome => outcome,
        }
    }

    /// Applies a change. If the file turns out to be replaced, the change is repeated on the new
    /// file where that is safe.
    async fn write(&self, change: Change) -> ChangeResult {
        let change = Arc::new(change);
        let session = self.session().await?;
        match session.write(change.clone()).await {
            Err(_) if session.identity.is_replaced() && change.can_retry_on_new_file() => {
                self.session().await?.write(change).await
            }
            outcome => outcome,
        }
    }

    /// Creates or renews a subscription.
    async fn renew_subscription(&self, name: &str) -> Result<(), QueueError> {
        let output = self.write(Change::Subscribe(name.into())).await?;
        if let Some(offset) = output.subscription_offset {
            lock(&self.subscription_offsets).insert(name.into(), offset);
        }
        let mut renewed_at = lock(&self.renewed_at);
        renewed_at.retain(|_, time| time.elapsed() < RENEWAL_INTERVAL);
        renewed_at.insert(name.into(), Instant::now());
        Ok(())
    }

    fn is_renewal_due(&self, subscription: &str) -> bool {
        lock(&self.renewed_at)
            .get(subscription)
            .is_none_or(|time| time.elapsed() >= RENEWAL_INTERVAL)
    }

    /// Leases the messages that are ready. If there are none, waits up to `wait` for one.
    async fn claim_or_wait(
        &self,
        queue: &str,
        limits: Limits,
        wait: Duration,
    ) -> Result<Vec<Leased>, QueueError> {
        let deadline = Instant::now() + wait;
        loop {
            let session = self.session().await?;
            if address::fans_out(queue) && self.is_renewal_due(queue) {
                self.renew_subscription(queue).await?;
            }
            // Listening starts before the claim, so that no wake-up call is missed in between.
            let signal = session.waker.signal(queue);
            let woken = signal.notified();
            let claim = Change::Claim {
                queue: queue.into(),
                limits,
            };
            let output = self.write(claim).await?;
            if !output.received.is_empty() || Instant::now() >= deadline {
                return Ok(output.received);
            }
            if !session.identity.is_replaced() {
                let next_due = match output.next_due {
                    Some(due) => Instant::now() + due.since(Timestamp::now()),
                    None => deadline,
                };
                let next_renewal = Instant::now() + RENEWAL_INTERVAL;
                let next_claim = next_due.min(deadline).min(next_renewal);
                let _ = tokio::time::timeout_at(next_claim, woken).await;
            }
        }
    }

    /// Receives and acknowledges the next replies. After a failure, waits and returns none.
    async fn next_replies(&self, subscription: &str) -> Vec<Message> {
        let limits = Limits::up_to(MAX_REPLIES_PER_RECEIVE);
        let Ok(received) = self
            .claim_or_wait(subscription, limits, RENEWAL_INTERVAL)
            .await
        else {
            tokio::time::sleep(INBOX_RETRY_DELAY).await;
            return Vec::new();
        };
        let (replies, receipts) = received
            .into_iter()
            .map(|leased| (leased.queued.message, leased.receipt))
            .unzip();
        let _ = self.settle(receipts, Settlement::Ack).await;
        replies
    }
}

impl Backend for Embedded {
    fn prepare<'a>(&'a self, _: &'a str) -> BackendFuture<'a, ()> {
        Box::pin(async {
            self.session().await?;
            Ok(())
        })
    }

    fn send<'a>(&'a self, queue: &'a str, messages: &'a mut Vec<Message>) -> BackendFuture<'a, ()> {
        Box::pin(async {
            for message in messages.iter() {
                message.check_size(MAX_MESSAGE_BYTES)?;
            }
            let send = Change::Send {
                address: queue.into(),
                messages: messages.clone(),
            };
            self.write(send).await?;
            messages.clear();
            Ok(())
        })
    }

    fn max_message_bytes(&self) -> BackendFuture<'_, usize> {
        Box::pin(async { Ok(MAX_MESSAGE_BYTES) })
    }

    /// Does nothing, since each send maintains the reserve.
    fn refill_reserve(&self) -> BackendFuture<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    fn receive<'a>(
        &'a self,
        queue: &'a str,
        limits: Limits,
        wait: Duration,
    ) -> BackendFuture<'a, Vec<Leased>> {
        Box::pin(self.claim_or_wait(queue, limits, wait))
    }

    fn settle(&self, mut receipts: Vec<Receipt>, settlement: Settlement) -> BackendFuture<'_, ()> {
        Box::pin(async move {
            let session = self.session().await?;
            // If the file has been replaced, an old sequence number belongs to another message.
            receipts.retain(|receipt| receipt.generation == session.generation);
            let settle = Change::Settle {
                receipts,
                settlement,
            };
            session.write(Arc::new(settle)).await?;
            Ok(())
        })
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
            let remove = Change::Remove {
                queue: queue.into(),
                sequences: sequences.into(),
            };
            self.write(remove).await?;
            Ok(())
        })
    }

    /// Removes the messages in steps, so that other writers can commit in between.
    fn purge<'a>(&'a self, queue: &'a str) -> BackendFuture<'a, u64> {
        Box::pin(async move {
            let depth = self.backlog(queue).await?.depth;
            let mut purged = 0;
            while purged < depth {
                let step_messages = (depth - purged).min(PURGE_STEP_MESSAGES);
                let limits = Limits::up_to(step_messages as usize).bytes(PURGE_STEP_BYTES);
                let select_oldest = move |reader: &Connection, queue: &str| {
                    store::sequences_after(reader, queue, 0, limits)
                };
                let sequences = self.read(queue, select_oldest).await?;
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
        Box::pin(self.read("", |reader, _| store::queue_names(reader)))
    }

    fn subscribe<'a>(&'a self, name: &'a str) -> BackendFuture<'a, ()> {
        Box::pin(self.renew_subscription(name))
    }

    fn subscription_offset(&self, name: &str) -> Option<u64> {
        lock(&self.subscription_offsets).get(name).copied()
    }

    fn unsubscribe<'a>(&'a self, name: &'a str) -> BackendFuture<'a, ()> {
        lock(&self.subscription_offsets).remove(name);
        lock(&self.renewed_at).remove(name);
        Box::pin(async {
            self.write(Change::Unsubscribe(name.into())).await?;
            Ok(())
        })
    }

    fn subscriptions(&self) -> BackendFuture<'_, Vec<String>> {
        Box::pin(async {
            let mut names = self.queue_names().await?;
            names.retain(|name| address::fans_out(name));
            Ok(names)
        })
    }

    /// Treats the inbox as a topic with one temporary subscription, which expires if this process
    /// dies.
    fn replies(
        self: Arc<Self>,
        inbox: String,
    ) -> BackendFuture<'static, BoxStream<'static, Message>> {
        Box::pin(async move {
            let subscription = address::inbox_subscription(&inbox);
            self.renew_subscription(&subscription).await?;
            let batches =
                stream::unfold((self, subscription), |(backend, subscription)| async move {
                    let replies = backend.next_replies(&subscription).await;
                    Some((replies, (backend, subscription)))
                });
            Ok(batches.flat_map(stream::iter).boxed())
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
            let replace = Change::ReplaceSlot {
                name: name.into(),
                revision,
                value,
            };
            Ok(self.write(replace).await?.is_slot_replaced)
        })
    }

    fn findings(&self) -> BackendFuture<'_, Vec<Finding>> {
        Box::pin(async {
            self.session().await?;
            Ok(Vec::new())
        })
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
