//! The NATS JetStream back end. Each queue has its own work-queue stream, so one queue's backlog
//! does not affect another.

mod api;
mod browse;
mod check;
mod connect;
mod consumers;
mod convert;
mod login;
mod publish;
mod pull;
mod reserve;
mod settle;
mod slots;
mod streams;
mod topics;
mod version;

use crate::backend::{Backend, BackendFuture, Leased, Receipt, Settlement, SlotContent};
use crate::{Backlog, Limits, Message, QueueError, Queued, address};
use async_nats::connection::State;
use async_nats::jetstream::Context;
use csf_core::internal::lock;
use csf_core::settings::QueueSettings;
use csf_core::{Cause, Finding};
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::OnceCell;
use tokio::time::Instant;

/// The time limit for any one response from the server.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// How many publishes, acknowledgements or deletions one call sends before it waits for their
/// responses. The client blocks at 5,000.
const MAX_IN_FLIGHT: usize = 256;
/// The size of the largest message that a server accepts by default. CSF needs at least this.
const DEFAULT_MAX_PAYLOAD_BYTES: usize = 1 << 20;

pub(crate) struct Nats {
    settings: QueueSettings,
    /// The server's URL without credentials, for use in error messages.
    url: String,
    context: OnceCell<Context>,
    last_violation: connect::LastViolation,
    /// When each queue's stream was last verified. Any failure on a queue removes its entry.
    verified_streams: Mutex<HashMap<String, Instant>>,
    /// Each queue's consumer as it was last verified. Any failure on a queue removes its entry.
    verified_consumers: Mutex<HashMap<String, consumers::VerifiedConsumer>>,
    /// The values that [`Backend::subscription_offset`] returns.
    subscription_offsets: Mutex<HashMap<String, u64>>,
}

impl Nats {
    pub(crate) fn new(settings: &QueueSettings) -> Self {
        Self {
            settings: settings.clone(),
            url: settings.url.to_string(),
            context: OnceCell::new(),
            last_violation: connect::LastViolation::default(),
            verified_streams: Mutex::default(),
            verified_consumers: Mutex::default(),
            subscription_offsets: Mutex::default(),
        }
    }

    /// Returns the JetStream context, and connects on the first call.
    ///
    /// The call fails at once while the client is reconnecting, since the client would otherwise
    /// buffer the request.
    async fn context(&self) -> Result<&Context, QueueError> {
        let connect = || connect::connect(&self.settings, &self.url, &self.last_violation);
        let context = self.context.get_or_try_init(connect).await?;
        match context.client().connection_state() {
            State::Disconnected => Err(self.unavailable("the connection is lost")),
            _ => Ok(context),
        }
    }

    /// Builds an error that also quotes any recent violation, which is often the real cause.
    fn unavailable(&self, cause: impl Into<Cause>) -> QueueError {
        match self.last_violation.recent() {
            Some(violation) => {
                QueueError::unavailable(&self.url, format!("{} ({violation})", cause.into()))
            }
            None => QueueError::unavailable(&self.url, cause),
        }
    }

    /// Awaits a call to the server, and treats both a failure and a timeout as unavailability.
    async fn with_timeout<T, E>(
        &self,
        call: impl Future<Output = Result<T, E>>,
    ) -> Result<T, QueueError>
    where
        E: Into<Cause>,
    {
        match tokio::time::timeout(REQUEST_TIMEOUT, call).await {
            Ok(outcome) => outcome.map_err(|error| self.unavailable(error)),
            Err(_) => Err(self.unavailable(format!("no answer within {REQUEST_TIMEOUT:?}"))),
        }
    }

    /// Returns the subject of an address. A subscription has the subject of its topic.
    fn subject(&self, queue: &str) -> String {
        let name = address::subscription(queue).map_or(queue, |parts| parts.topic);
        format!("{}.{name}", self.settings.prefix)
    }

    /// Returns the name of an address's stream. A stream's name cannot have dots, so they become
    /// tildes, which a queue's name cannot have.
    fn stream_name(&self, queue: &str) -> String {
        self.subject(queue).replace('.', "~")
    }

    /// Makes the next use of a queue verify its stream and its consumer again.
    fn invalidate(&self, queue: &str) {
        lock(&self.verified_streams).remove(queue);
        lock(&self.verified_consumers).remove(queue);
    }

    async fn max_payload_bytes(&self) -> Result<usize, QueueError> {
        Ok(self.context().await?.client().server_info().max_payload)
    }
}

impl Backend for Nats {
    fn prepare<'a>(&'a self, queue: &'a str) -> BackendFuture<'a, ()> {
        Box::pin(self.ensure_stream(queue))
    }

    fn send<'a>(&'a self, queue: &'a str, messages: &'a mut Vec<Message>) -> BackendFuture<'a, ()> {
        Box::pin(async move {
            let outcome = self.publish_with_reserve(queue, messages).await;
            outcome.inspect_err(|_| self.invalidate(queue))
        })
    }

    fn max_message_bytes(&self) -> BackendFuture<'_, usize> {
        Box::pin(self.max_payload_bytes())
    }

    fn refill_reserve(&self) -> BackendFuture<'_, ()> {
        Box::pin(self.fill_reserve())
    }

    fn receive<'a>(
        &'a self,
        queue: &'a str,
        limits: Limits,
        wait: Duration,
    ) -> BackendFuture<'a, Vec<Leased>> {
        Box::pin(async move {
            let outcome = self.pull_or_wait(queue, limits, wait).await;
            outcome.inspect_err(|_| self.invalidate(queue))
        })
    }

    fn settle(&self, receipts: Vec<Receipt>, settlement: Settlement) -> BackendFuture<'_, ()> {
        Box::pin(self.settle_with_retries(receipts, settlement))
    }

    fn browse<'a>(
        &'a self,
        queue: &'a str,
        after: u64,
        limits: Limits,
    ) -> BackendFuture<'a, Vec<Queued>> {
        Box::pin(self.read_after(queue, after, limits))
    }

    fn remove<'a>(&'a self, queue: &'a str, sequences: &'a [u64]) -> BackendFuture<'a, ()> {
        Box::pin(self.delete_messages(queue, sequences))
    }

    fn purge<'a>(&'a self, queue: &'a str) -> BackendFuture<'a, u64> {
        Box::pin(self.purge_stream(queue))
    }

    fn backlog<'a>(&'a self, queue: &'a str) -> BackendFuture<'a, Backlog> {
        if address::subscription(queue).is_some() {
            Box::pin(self.subscription_backlog(queue))
        } else {
            Box::pin(self.stream_backlog(queue))
        }
    }

    fn queue_names(&self) -> BackendFuture<'_, Vec<String>> {
        Box::pin(self.list_addresses())
    }

    fn subscribe<'a>(&'a self, name: &'a str) -> BackendFuture<'a, ()> {
        self.invalidate(name);
        Box::pin(async {
            self.ensure_consumer(name).await?;
            Ok(())
        })
    }

    fn subscription_offset(&self, name: &str) -> Option<u64> {
        lock(&self.subscription_offsets).get(name).copied()
    }

    fn unsubscribe<'a>(&'a self, name: &'a str) -> BackendFuture<'a, ()> {
        lock(&self.subscription_offsets).remove(name);
        Box::pin(self.delete_consumer(name))
    }

    fn subscriptions(&self) -> BackendFuture<'_, Vec<String>> {
        Box::pin(self.list_subscriptions())
    }

    fn replies(
        self: Arc<Self>,
        inbox: String,
    ) -> BackendFuture<'static, BoxStream<'static, Message>> {
        Box::pin(async move { self.listen_for_replies(&inbox).await })
    }

    fn read_slot<'a>(&'a self, name: &'a str) -> BackendFuture<'a, SlotContent> {
        Box::pin(self.fetch_slot(name))
    }

    fn replace_slot<'a>(
        &'a self,
        name: &'a str,
        revision: u64,
        value: Message,
    ) -> BackendFuture<'a, bool> {
        Box::pin(self.publish_to_slot(name, revision, value))
    }

    fn findings(&self) -> BackendFuture<'_, Vec<Finding>> {
        Box::pin(self.check_server())
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            if self.context.initialized()
                && let Ok(context) = self.context().await
            {
                let _ = context.client().flush().await;
            }
        })
    }
}
