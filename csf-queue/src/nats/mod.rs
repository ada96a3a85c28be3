//! NATS JetStream. Each queue is a work-queue stream of its own, so one queue's backlog is nothing
//! to another.

mod connect;
mod consumers;
mod login;
mod pull;
mod reserve;
mod slots;
mod streams;
mod topics;

use crate::backend::{Backend, BackendFuture, Leased, Receipt, Settlement, SlotContent};
use crate::error::QueueErrorExt;
use crate::{Backlog, Limits, Message, QueueError, Queued, address};
use async_nats::jetstream::context::{PublishError, PublishErrorKind};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::{self, Context};
use async_nats::{HeaderMap, header::NATS_MESSAGE_ID};
use bytes::Bytes;
use csf_core::Finding;
use csf_core::internal::lock;
use csf_core::settings::QueueSettings;
use futures_util::future::{BoxFuture, join_all};
use futures_util::stream::BoxStream;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::OnceCell;
use tokio::time::Instant;

/// The longest wait for any one answer.
const TIMEOUT: Duration = Duration::from_secs(5);
/// Publishes and acknowledgements that are under way together. The client blocks at 5,000.
const WINDOW: usize = 256;

pub(crate) struct Nats {
    settings: QueueSettings,
    /// Without credentials, for messages.
    url: String,
    context: OnceCell<Context>,
    complaint: connect::Complaint,
    /// When each queue's stream and consumer were last found sound. Any failure takes a queue off
    /// both lists.
    streams: Mutex<HashMap<String, Instant>>,
    consumers: Mutex<HashMap<String, consumers::Checked>>,
    /// For [`Backend::subscription_offset`].
    subscription_offset: Mutex<HashMap<String, u64>>,
}

impl Nats {
    pub(crate) fn new(settings: &QueueSettings) -> Self {
        Self {
            settings: settings.clone(),
            url: settings.url.to_string(),
            context: OnceCell::new(),
            complaint: connect::Complaint::default(),
            streams: Mutex::default(),
            consumers: Mutex::default(),
            subscription_offset: Mutex::default(),
        }
    }

    /// Fails at once while the client is reconnecting, which would otherwise buffer the request.
    async fn context(&self) -> Result<&Context, QueueError> {
        let context = self
            .context
            .get_or_try_init(|| connect::connect(&self.settings, &self.url, &self.complaint))
            .await?;
        match context.client().connection_state() {
            async_nats::connection::State::Disconnected => {
                Err(self.unavailable("the connection is lost"))
            }
            _ => Ok(context),
        }
    }

    fn unavailable(&self, cause: impl Into<csf_core::Cause>) -> QueueError {
        match self.complaint.recent() {
            Some(complaint) => {
                QueueError::unavailable(&self.url, format!("{} ({complaint})", cause.into()))
            }
            None => QueueError::unavailable(&self.url, cause),
        }
    }

    async fn within<T, E>(&self, work: impl Future<Output = Result<T, E>>) -> Result<T, QueueError>
    where
        E: Into<csf_core::Cause>,
    {
        match tokio::time::timeout(TIMEOUT, work).await {
            Ok(outcome) => outcome.map_err(|error| self.unavailable(error)),
            Err(_) => Err(self.unavailable(format!("no answer within {TIMEOUT:?}"))),
        }
    }

    /// A subscription's is its topic's.
    fn subject(&self, queue: &str) -> String {
        format!(
            "{}.{}",
            self.settings.prefix,
            address::subscription(queue).map_or(queue, |parts| parts.topic)
        )
    }

    /// A stream's name cannot have dots, and a queue's cannot have tildes.
    fn stream(&self, queue: &str) -> String {
        self.subject(queue).replace('.', "~")
    }

    fn forget(&self, queue: &str) {
        lock(&self.streams).remove(queue);
        lock(&self.consumers).remove(queue);
    }

    async fn max_payload(&self) -> Result<usize, QueueError> {
        Ok(self.context().await?.client().server_info().max_payload)
    }

    /// The messages that the server has confirmed leave `messages`.
    async fn publish(&self, queue: &str, messages: &mut Vec<Message>) -> Result<(), QueueError> {
        let limit = self.max_payload().await?;
        if let Some(size) = messages
            .iter()
            .map(Message::size)
            .find(|size| *size > limit)
        {
            return Err(QueueError::TooLarge { size, limit });
        }
        let is_reply = queue.starts_with(address::REPLY_PREFIX);
        if !is_reply {
            self.ensure_stream(queue).await?;
        }
        if is_reply || messages.iter().all(|message| message.is_transient) {
            for message in messages.iter() {
                self.publish_unconfirmed(queue, message).await?;
            }
            messages.clear();
            return Ok(());
        }
        let mut is_stored = Vec::with_capacity(messages.len());
        let mut outcome = Ok(());
        for window in messages.chunks(WINDOW) {
            if outcome.is_ok() {
                outcome = self.publish_window(queue, window, &mut is_stored).await;
            }
        }
        let mut is_stored = is_stored.into_iter();
        messages.retain(|_| is_stored.next() != Some(true));
        outcome
    }

    /// Adds to `is_stored` what the server has answered for each message.
    async fn publish_window(
        &self,
        queue: &str,
        window: &[Message],
        is_stored: &mut Vec<bool>,
    ) -> Result<(), QueueError> {
        let context = self.context().await?;
        let subject = async_nats::Subject::from(self.subject(queue));
        let mut answers = Vec::with_capacity(window.len());
        for message in window {
            answers.push(
                self.within(context.send_publish(subject.clone(), outgoing(message)))
                    .await?
                    .into_future(),
            );
        }
        let mut errors = Vec::new();
        for answer in join_all(answers).await {
            let error = match answer {
                // A cluster calls a repeat a duplicate even while the first is not yet stored, and
                // may never be.
                Ok(answer) if answer.sequence == 0 => {
                    Some(self.unavailable("an earlier send of the same message is still undecided"))
                }
                Ok(_) => None,
                Err(error) => Some(self.not_stored(queue, error)),
            };
            is_stored.push(error.is_none());
            errors.extend(error);
        }
        // "No room" promises that none of the rest was stored, so any other error comes first.
        errors
            .into_iter()
            .min_by_key(QueueError::means_no_room)
            .map_or(Ok(()), Err)
    }

    async fn publish_with_reserve(
        &self,
        queue: &str,
        messages: &mut Vec<Message>,
    ) -> Result<(), QueueError> {
        match self.publish(queue, messages).await {
            Err(error)
                if streams::is_store_full(&error)
                    && messages.iter().all(|message| message.may_use_reserve) =>
            {
                self.release_reserve().await?;
                self.publish(queue, messages).await
            }
            outcome => outcome,
        }
    }

    fn not_stored(&self, queue: &str, error: PublishError) -> QueueError {
        let reason = server_error(&error)
            .map(ToString::to_string)
            .unwrap_or_default();
        if streams::means_full(&reason) {
            return streams::full(queue, reason);
        }
        match error.kind() {
            PublishErrorKind::StreamNotFound => {
                self.unavailable("its stream is missing or has no leader")
            }
            _ => self.unavailable(error),
        }
    }

    async fn answer(&self, receipts: &[Receipt], settlement: Settlement) -> Result<(), QueueError> {
        let client = self.context().await?.client();
        let body = Bytes::from(match settlement {
            Settlement::Ack => "+ACK".into(),
            Settlement::RenewLease => "+WPI".into(),
            Settlement::RetryAfter(Duration::ZERO) => "-NAK".into(),
            Settlement::RetryAfter(delay) => {
                format!(r#"-NAK {{"delay":{}}}"#, delay.as_nanos().min(1 << 62))
            }
        });
        for window in receipts.chunks(WINDOW) {
            let subjects = window.iter().filter_map(|receipt| receipt.reply_to.clone());
            // As requests, since a plain acknowledgement is never confirmed.
            let requests = subjects.map(|subject| client.request(subject, body.clone()));
            self.within(futures_util::future::try_join_all(requests))
                .await?;
        }
        Ok(())
    }
}

fn server_error(error: &PublishError) -> Option<&jetstream::Error> {
    std::error::Error::source(error)?.downcast_ref()
}

fn outgoing(message: &Message) -> PublishMessage {
    let publish = PublishMessage::build().payload(message.body.clone());
    let publish = message.headers().fold(publish, |publish, (name, value)| {
        publish.header(name, value)
    });
    message
        .id()
        .into_iter()
        .fold(publish, PublishMessage::message_id)
}

fn incoming(headers: Option<&HeaderMap>, body: Bytes) -> Message {
    let id = headers
        .and_then(|headers| headers.get(NATS_MESSAGE_ID))
        .map(ToString::to_string);
    let all = headers.into_iter().flat_map(HeaderMap::iter);
    let all =
        all.filter_map(|(name, values)| Some((name.to_string(), values.first()?.to_string())));
    Message {
        id,
        headers: all.filter(|(name, _)| !name.starts_with("Nats-")).collect(),
        body,
        ..Message::default()
    }
}

impl Backend for Nats {
    fn prepare<'a>(&'a self, queue: &'a str) -> BackendFuture<'a, ()> {
        Box::pin(self.ensure_stream(queue))
    }

    fn send<'a>(&'a self, queue: &'a str, messages: &'a mut Vec<Message>) -> BackendFuture<'a, ()> {
        Box::pin(async move {
            self.publish_with_reserve(queue, messages)
                .await
                .inspect_err(|_| self.forget(queue))
        })
    }

    fn max_message_bytes(&self) -> BackendFuture<'_, usize> {
        Box::pin(self.max_payload())
    }

    fn keep_reserve(&self) -> BackendFuture<'_, ()> {
        Box::pin(self.fill_reserve())
    }

    fn receive<'a>(
        &'a self,
        queue: &'a str,
        limits: Limits,
        wait: Duration,
    ) -> BackendFuture<'a, Vec<Leased>> {
        Box::pin(async move {
            self.take(queue, limits, wait)
                .await
                .inspect_err(|_| self.forget(queue))
        })
    }

    fn settle(&self, receipts: Vec<Receipt>, settlement: Settlement) -> BackendFuture<'_, ()> {
        Box::pin(async move {
            // The work is done, and a lost acknowledgement would repeat it, so it may wait out a
            // reconnection.
            let started = Instant::now();
            loop {
                match self.answer(&receipts, settlement).await {
                    Err(_)
                        if matches!(settlement, Settlement::Ack) && started.elapsed() < TIMEOUT => {
                    }
                    outcome => return outcome,
                }
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
        })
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
        Box::pin(self.delete(queue, sequences))
    }

    fn purge<'a>(&'a self, queue: &'a str) -> BackendFuture<'a, u64> {
        Box::pin(self.delete_all(queue))
    }

    fn backlog<'a>(&'a self, queue: &'a str) -> BackendFuture<'a, Backlog> {
        if address::subscription(queue).is_some() {
            Box::pin(self.subscription_state(queue))
        } else {
            Box::pin(self.state(queue))
        }
    }

    fn queue_names(&self) -> BackendFuture<'_, Vec<String>> {
        Box::pin(self.list_queues())
    }

    fn subscribe<'a>(&'a self, name: &'a str) -> BackendFuture<'a, ()> {
        self.forget(name);
        Box::pin(async { self.ensure_consumer(name).await.map(drop) })
    }

    fn subscription_offset(&self, name: &str) -> Option<u64> {
        lock(&self.subscription_offset).get(name).copied()
    }

    fn unsubscribe<'a>(&'a self, name: &'a str) -> BackendFuture<'a, ()> {
        lock(&self.subscription_offset).remove(name);
        Box::pin(self.delete_consumer(name))
    }

    fn subscriptions(&self) -> BackendFuture<'_, Vec<String>> {
        Box::pin(async {
            let mut names = Vec::new();
            for topic in self
                .list_queues()
                .await?
                .iter()
                .filter(|name| name.starts_with(address::TOPIC_PREFIX))
            {
                names.extend(self.subscription_names(topic).await?);
            }
            Ok(names)
        })
    }

    fn replies(
        self: Arc<Self>,
        name: String,
    ) -> BackendFuture<'static, BoxStream<'static, Message>> {
        Box::pin(async move { self.listen_for_replies(&name).await })
    }

    fn read_slot<'a>(&'a self, name: &'a str) -> BackendFuture<'a, SlotContent> {
        Box::pin(self.last_of_slot(name))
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
        Box::pin(async {
            let server = self.context().await?.client().server_info();
            let mut findings = connect::weaknesses(&server.version, self.settings.replicas);
            findings.extend((server.max_payload < 1 << 20).then(|| {
                Finding::warning(format!(
                    "NATS has a max_payload of {}, so a larger event cannot be queued; raise it to 1 MiB",
                    server.max_payload
                ))
            }));
            Ok(findings)
        })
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
