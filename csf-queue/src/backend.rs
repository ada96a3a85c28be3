//! The interface of a back end. The conformance suite checks that NATS and the embedded queue
//! behave alike.

use crate::{Backlog, Limits, Message, QueueError, Queued};
use csf_core::Finding;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use std::sync::Arc;
use std::time::Duration;

/// How long a received message stays with a receiver that neither settles it nor renews its lease.
pub(crate) const LEASE_DURATION: Duration = Duration::from_secs(9);

pub(crate) type BackendFuture<'a, T> = BoxFuture<'a, Result<T, QueueError>>;

/// A message that has been received, and that no other receiver gets until its lease expires.
pub(crate) struct Leased {
    pub(crate) queued: Queued,
    pub(crate) receipt: Receipt,
}

/// What a back end needs to settle one delivery.
#[derive(Debug, Clone, Default)]
pub(crate) struct Receipt {
    pub(crate) sequence: u64,
    pub(crate) attempt: u32,
    /// Identifies the file that holds the message, since the file of the embedded queue can be
    /// replaced. NATS does not use this field.
    pub(crate) generation: u32,
    /// The subject on which NATS expects the acknowledgement.
    #[cfg(feature = "nats")]
    pub(crate) reply_to: Option<async_nats::Subject>,
}

/// What a receiver tells the back end about a message that it holds.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Settlement {
    /// Remove the message.
    Ack,
    /// Deliver the message again after a delay.
    RetryAfter(Duration),
    /// Leave the message with its receiver for another [`LEASE_DURATION`].
    RenewLease,
}

/// The content of a slot. The default is the content of a slot that was never written.
#[derive(Default)]
pub struct SlotContent {
    /// Rises with each write. It is 0 if the slot has never been written.
    pub revision: u64,
    /// The value that was written last.
    pub value: Message,
}

pub(crate) trait Backend: Send + Sync + 'static {
    /// Connects and creates the queue.
    fn prepare<'a>(&'a self, queue: &'a str) -> BackendFuture<'a, ()>;

    /// Stores the messages in order, and returns once all are durable. The messages that are known
    /// to be stored are removed from `messages`, even if the call fails.
    fn send<'a>(&'a self, queue: &'a str, messages: &'a mut Vec<Message>) -> BackendFuture<'a, ()>;

    /// Returns the size of the largest message that the back end accepts.
    fn max_message_bytes(&self) -> BackendFuture<'_, usize>;

    /// Sets space aside for the messages that may use the reserve, unless that has been done.
    fn refill_reserve(&self) -> BackendFuture<'_, ()>;

    /// Leases the messages that are ready. Those that are due for redelivery come before new ones.
    fn receive<'a>(
        &'a self,
        queue: &'a str,
        limits: Limits,
        wait: Duration,
    ) -> BackendFuture<'a, Vec<Leased>>;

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

    /// Returns the names of all queues. The list may hold other addresses too.
    fn queue_names(&self) -> BackendFuture<'_, Vec<String>>;

    /// Returns once the subscription collects messages. To get them, pass the subscription's
    /// address to [`receive`](Self::receive).
    fn subscribe<'a>(&'a self, name: &'a str) -> BackendFuture<'a, ()>;

    /// Returns the subscription's offset: the number of messages that had been sent to its topic
    /// when this process last created the subscription.
    fn subscription_offset(&self, name: &str) -> Option<u64>;

    fn unsubscribe<'a>(&'a self, name: &'a str) -> BackendFuture<'a, ()>;

    /// Returns the addresses of all subscriptions.
    fn subscriptions(&self) -> BackendFuture<'_, Vec<String>>;

    /// Returns the messages that are sent to this reply inbox from now on, each at most once.
    fn replies(
        self: Arc<Self>,
        inbox: String,
    ) -> BackendFuture<'static, BoxStream<'static, Message>>;

    fn read_slot<'a>(&'a self, name: &'a str) -> BackendFuture<'a, SlotContent>;

    /// Returns true once the new value is durable, or false if the slot is not at `revision`.
    fn replace_slot<'a>(
        &'a self,
        name: &'a str,
        revision: u64,
        value: Message,
    ) -> BackendFuture<'a, bool>;

    /// Returns a finding for each way in which this back end could lose a message.
    fn findings(&self) -> BackendFuture<'_, Vec<Finding>>;

    fn close(&self) -> BoxFuture<'_, ()>;
}
