//! What a back end must do. The conformance suite holds both to the same behaviour.

use crate::{Backlog, Limits, Message, QueueError, Queued};
use csf_core::Finding;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use std::sync::Arc;
use std::time::Duration;

/// How long a received message stays with a receiver that has gone silent.
pub(crate) const LEASE_DURATION: Duration = Duration::from_secs(9);

pub(crate) type BackendFuture<'a, T> = BoxFuture<'a, Result<T, QueueError>>;

pub(crate) type Received = Vec<(Queued, Receipt)>;

/// What a back end needs to settle one delivery.
#[derive(Debug, Clone, Default)]
pub(crate) struct Receipt {
    pub(crate) sequence: u64,
    pub(crate) attempt: u32,
    /// Embedded only: which of the files that have had the queue's path holds the message.
    pub(crate) generation: u32,
    /// NATS only.
    #[cfg(feature = "nats")]
    pub(crate) reply_to: Option<async_nats::Subject>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Settlement {
    /// Remove the message.
    Ack,
    /// Deliver it again after a delay.
    RetryAfter(Duration),
    /// Renew its lease.
    RenewLease,
}

pub(crate) trait Backend: Send + Sync + 'static {
    /// Connects and creates the queue.
    fn prepare<'a>(&'a self, queue: &'a str) -> BackendFuture<'a, ()>;
    /// Returns once all are durable, in order. Those that are known to be stored leave `messages`,
    /// also on an error.
    fn send<'a>(&'a self, queue: &'a str, messages: &'a mut Vec<Message>) -> BackendFuture<'a, ()>;
    /// The size of the largest message that it takes.
    fn max_message_bytes(&self) -> BackendFuture<'_, usize>;
    /// Sets room aside for the messages that may use the reserve, unless that has been done.
    fn keep_reserve(&self) -> BackendFuture<'_, ()>;
    /// Messages that are due again come before new ones.
    fn receive<'a>(
        &'a self,
        queue: &'a str,
        limits: Limits,
        wait: Duration,
    ) -> BackendFuture<'a, Received>;
    fn settle(&self, receipts: Vec<Receipt>, settlement: Settlement) -> BackendFuture<'_, ()>;
    fn browse<'a>(
        &'a self,
        queue: &'a str,
        after: u64,
        limits: Limits,
    ) -> BackendFuture<'a, Vec<Queued>>;
    fn remove<'a>(&'a self, queue: &'a str, sequences: &'a [u64]) -> BackendFuture<'a, ()>;
    fn purge<'a>(&'a self, queue: &'a str) -> BackendFuture<'a, u64>;
    fn backlog<'a>(&'a self, queue: &'a str) -> BackendFuture<'a, Backlog>;
    fn queue_names(&self) -> BackendFuture<'_, Vec<String>>;
    /// Returns once the subscription collects messages. It is received from under its own name.
    fn subscribe<'a>(&'a self, name: &'a str) -> BackendFuture<'a, ()>;
    /// How many messages its topic had got when this process last made the subscription.
    fn subscription_offset(&self, name: &str) -> Option<u64>;
    fn unsubscribe<'a>(&'a self, name: &'a str) -> BackendFuture<'a, ()>;
    fn subscriptions(&self) -> BackendFuture<'_, Vec<String>>;
    /// What is sent to this place from now on, at most once.
    fn replies(
        self: Arc<Self>,
        name: String,
    ) -> BackendFuture<'static, BoxStream<'static, Message>>;
    fn read_slot<'a>(&'a self, name: &'a str) -> BackendFuture<'a, (u64, Message)>;
    /// Returns once it is durable; `false` if the slot is not at `revision`.
    fn replace_slot<'a>(
        &'a self,
        name: &'a str,
        revision: u64,
        value: Message,
    ) -> BackendFuture<'a, bool>;
    /// What keeps this back end from never losing a message.
    fn findings(&self) -> BackendFuture<'_, Vec<Finding>>;
    fn close(&self) -> BoxFuture<'_, ()>;
}
