//! Typed messages for applications: destinations by name, listeners, requests, and an outbox.

mod convert;
mod destination;
mod listener;
mod missed;
mod outbox;
mod receiver;
mod replies;
mod sender;

pub use convert::{Converter, TextOrJson};
pub use destination::Destination;
pub use listener::{ListenOptions, Listener};
pub use outbox::{Outbox, OutboxExt};
pub use receiver::{Receiver, ReceiverExt};
pub use sender::Sender;

use crate::{Backlog, Broker, Message, QueueError, address};
use csf_core::settings::QueueSettings;
use replies::Replies;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::sync::Arc;

/// Sends and receives values by the names of destinations. Clones share one connection.
///
/// A name is a key of `queue.destinations`, `queue:NAME`, `topic:NAME`, or else the name of a
/// queue. The empty name is `queue.default_destination`.
#[derive(Debug, Clone)]
pub struct Messaging<C = TextOrJson> {
    shared: Arc<Shared>,
    converter: C,
}

#[derive(Debug)]
struct Shared {
    settings: QueueSettings,
    broker: Broker,
    replies: Replies,
}

/// One subscription to a topic.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Subscription {
    /// The topic's name.
    pub topic: String,
    /// The client id of a durable subscription, or `None` if the subscription is not durable.
    pub client_id: Option<String>,
    /// The messages that the subscription has not acknowledged. On NATS, the size and the age are
    /// those of the whole topic.
    pub backlog: Backlog,
}

impl Messaging {
    /// Creates a handle for the broker at `queue.url`. The handle connects when it is first used.
    pub fn new(settings: &csf_core::Settings) -> Self {
        Self::with_broker(Broker::new(&settings.queue), &settings.queue)
    }
}

/// What the other CSF crates need of [`Messaging`] beyond its public API.
pub trait MessagingExt {
    /// Creates a handle on an existing broker, so that both share one connection.
    fn with_broker(broker: Broker, settings: &QueueSettings) -> Self;
}

impl MessagingExt for Messaging {
    fn with_broker(broker: Broker, settings: &QueueSettings) -> Self {
        let shared = Shared {
            settings: settings.clone(),
            broker,
            replies: Replies::default(),
        };
        Self {
            shared: Arc::new(shared),
            converter: TextOrJson,
        }
    }
}

impl<C: Converter> Messaging<C> {
    /// Returns a handle that shares this connection, but uses another converter.
    pub fn with_converter<D: Converter>(&self, converter: D) -> Messaging<D> {
        Messaging {
            shared: self.shared.clone(),
            converter,
        }
    }

    /// Returns the underlying broker, through which queues can be browsed or purged.
    pub fn broker(&self) -> &Broker {
        &self.shared.broker
    }

    /// Returns the queue or the topic that a name stands for.
    ///
    /// # Errors
    ///
    /// Returns [`QueueError::InvalidName`] if the name is malformed or too long, or if it is empty
    /// and `queue.default_destination` is not set.
    pub fn destination(&self, name: &str) -> Result<Destination, QueueError> {
        Destination::resolve(name, &self.shared.settings)
    }

    /// Converts a value to a message, which can be given an id or headers before it is sent.
    ///
    /// # Errors
    ///
    /// Returns [`QueueError::Conversion`] if the converter cannot encode the value.
    pub fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Message, QueueError> {
        self.converter.encode(value).map_err(QueueError::conversion)
    }

    /// Returns the value in a message.
    ///
    /// # Errors
    ///
    /// Returns [`QueueError::Conversion`] if the converter cannot decode the message as a `T`.
    pub fn decode<T: DeserializeOwned>(&self, message: &Message) -> Result<T, QueueError> {
        self.converter
            .decode(message)
            .map_err(QueueError::conversion)
    }

    /// Returns a sender to a queue or a topic.
    ///
    /// # Errors
    ///
    /// Returns [`QueueError::InvalidName`] if the name is not a valid
    /// [destination](Self::destination).
    pub fn sender(&self, destination: &str) -> Result<Sender<C>, QueueError> {
        Ok(Sender {
            address: self.destination(destination)?.address(),
            messaging: self.clone(),
        })
    }

    /// Returns a receiver from a queue or a topic.
    ///
    /// For a topic, the receiver gets the messages that are sent from now on, for as long as it is
    /// in use.
    ///
    /// # Errors
    ///
    /// Returns [`QueueError::InvalidName`] if the name is not a valid
    /// [destination](Self::destination). For a topic, the call also fails if the broker cannot be
    /// reached or cannot create the subscription.
    pub async fn receiver(&self, destination: &str) -> Result<Receiver<C>, QueueError> {
        let destination = self.destination(destination)?;
        let address = match &destination {
            Destination::Queue(_) => destination.address(),
            Destination::Topic(_) => address::temporary_subscription(&destination.address()),
        };
        Receiver::open(self, &address, destination.name()).await
    }

    /// Returns a receiver from a durable subscription to a topic.
    ///
    /// The subscription collects every message from the time that this client id first subscribed,
    /// even while no receiver is running. Receivers with the same client id share the messages.
    ///
    /// # Errors
    ///
    /// Returns [`QueueError::InvalidName`] if `topic` does not name a topic, or if the client id is
    /// not 1 to 64 letters, digits, `_` and `-`. The call also fails if the broker cannot be
    /// reached or cannot create the subscription.
    pub async fn subscribe(&self, topic: &str, client_id: &str) -> Result<Receiver<C>, QueueError> {
        let topic = self.destination(topic)?;
        let address = topic.subscription_address(client_id)?;
        let dead_letter_prefix = format!("{}.{client_id}", topic.name());
        Receiver::open(self, &address, &dead_letter_prefix).await
    }

    /// Ends a durable subscription, and drops the messages that are waiting in it.
    ///
    /// # Errors
    ///
    /// Returns [`QueueError::InvalidName`] if `topic` does not name a topic, or if the client id is
    /// not valid. The call also fails if the broker cannot be reached or cannot be used.
    pub async fn unsubscribe(&self, topic: &str, client_id: &str) -> Result<(), QueueError> {
        let address = self.destination(topic)?.subscription_address(client_id)?;
        self.broker().backend.unsubscribe(&address).await
    }

    /// Returns the subscriptions to all topics.
    ///
    /// # Errors
    ///
    /// Fails if the broker cannot be reached or cannot be used.
    pub async fn subscriptions(&self) -> Result<Vec<Subscription>, QueueError> {
        let backend = &self.broker().backend;
        let mut names = backend.subscriptions().await?;
        names.sort();
        let mut subscriptions = Vec::new();
        for name in &names {
            // The embedded queue also lists the subscriptions of reply inboxes.
            let Some(unprefixed) = name.strip_prefix(address::TOPIC_PREFIX) else {
                continue;
            };
            let Some((topic, client_id)) = unprefixed.split_once(':') else {
                continue;
            };
            let is_durable = !address::is_temporary(name);
            subscriptions.push(Subscription {
                topic: topic.into(),
                client_id: is_durable.then(|| client_id.into()),
                backlog: backend.backlog(name).await?,
            });
        }
        Ok(subscriptions)
    }

    /// Sends a reply to the destination in the request's `Reply-To` header.
    ///
    /// The reply gets the request's `Correlation-Id`. If the request has none, the request's id is
    /// used as the correlation id.
    ///
    /// # Errors
    ///
    /// Returns [`QueueError::NotARequest`] if the request has no `Reply-To`, and
    /// [`QueueError::InvalidName`] if that header names no valid destination. Otherwise fails for
    /// the same reasons as [`Queue::send`](crate::Queue::send).
    pub async fn reply(&self, request: &Message, mut reply: Message) -> Result<(), QueueError> {
        let reply_to = request.header(Message::REPLY_TO).unwrap_or_default();
        if reply_to.is_empty() {
            return Err(QueueError::NotARequest);
        }
        let address = if replies::is_inbox_address(reply_to) {
            reply_to.into()
        } else {
            self.destination(reply_to)?.address()
        };
        if let Some(correlation_id) = request.header(Message::CORRELATION_ID).or(request.id()) {
            reply = reply.with_header(Message::CORRELATION_ID, correlation_id);
        }
        self.broker().queue_at(&address).send(reply).await
    }

    /// Returns dropped deliveries to their queues, and then disconnects. This affects every clone.
    pub async fn close(&self) {
        self.shared.replies.close(self.broker()).await;
        self.broker().close().await;
    }
}
