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
pub use outbox::Outbox;
pub use receiver::Receiver;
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
    /// `None` unless it is durable.
    pub client_id: Option<String>,
    /// What it has not acknowledged. On NATS the size and the age are those of the whole topic.
    pub backlog: Backlog,
}

impl Messaging {
    /// On the broker at `queue.url`. It connects when it is first used.
    pub fn new(settings: &csf_core::Settings) -> Self {
        Self::on(Broker::new(&settings.queue), &settings.queue)
    }
}

/// What the other CSF crates need of [`Messaging`] beyond its public API.
pub trait MessagingExt {
    /// Messaging on a broker that exists already, so that both share one connection.
    fn on(broker: Broker, settings: &QueueSettings) -> Self;
}

impl MessagingExt for Messaging {
    fn on(broker: Broker, settings: &QueueSettings) -> Self {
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
    /// The same, with another way from values to messages and back.
    pub fn with_converter<D: Converter>(&self, converter: D) -> Messaging<D> {
        Messaging {
            shared: self.shared.clone(),
            converter,
        }
    }

    /// The queues underneath, to browse or purge them.
    pub fn broker(&self) -> &Broker {
        &self.shared.broker
    }

    /// What a name stands for.
    pub fn destination(&self, name: &str) -> Result<Destination, QueueError> {
        Destination::resolve(name, &self.shared.settings)
    }

    /// A value as a message, to be given an id or headers before it is sent.
    pub fn encode<T: Serialize + ?Sized>(&self, value: &T) -> Result<Message, QueueError> {
        self.converter.encode(value).map_err(QueueError::conversion)
    }

    /// The value in a message.
    pub fn decode<T: DeserializeOwned>(&self, message: &Message) -> Result<T, QueueError> {
        self.converter
            .decode(message)
            .map_err(QueueError::conversion)
    }

    /// A sender to a queue or a topic.
    pub fn sender(&self, destination: &str) -> Result<Sender<C>, QueueError> {
        Ok(Sender {
            address: self.destination(destination)?.address(),
            messaging: self.clone(),
        })
    }

    /// A receiver from a queue, or of what a topic gets from now on while this receiver is in use.
    pub async fn receiver(&self, destination: &str) -> Result<Receiver<C>, QueueError> {
        match self.destination(destination)? {
            Destination::Queue(name) => Receiver::open(self, name.clone(), &name).await,
            topic => {
                Receiver::open(
                    self,
                    address::temporary_subscription(&topic.address()),
                    topic.name(),
                )
                .await
            }
        }
    }

    /// A receiver of all that a topic has got since this client id first subscribed, also while it
    /// was away. Receivers with the same id share the messages.
    pub async fn subscribe(&self, topic: &str, client_id: &str) -> Result<Receiver<C>, QueueError> {
        let topic = self.destination(topic)?;
        Receiver::open(
            self,
            topic.subscription(client_id)?,
            &format!("{}.{client_id}", topic.name()),
        )
        .await
    }

    /// Ends a durable subscription, and drops what it has not received.
    pub async fn unsubscribe(&self, topic: &str, client_id: &str) -> Result<(), QueueError> {
        self.broker()
            .backend
            .unsubscribe(&self.destination(topic)?.subscription(client_id)?)
            .await
    }

    /// The subscriptions to all topics.
    pub async fn subscriptions(&self) -> Result<Vec<Subscription>, QueueError> {
        let (backend, mut found) = (&self.broker().backend, Vec::new());
        let mut names = backend.subscriptions().await?;
        names.sort();
        for name in &names {
            let Some((topic, client)) = name
                .strip_prefix(address::TOPIC_PREFIX)
                .and_then(|rest| rest.split_once(':'))
            else {
                continue;
            };
            let client_id = (!address::is_temporary(name)).then(|| client.into());
            found.push(Subscription {
                topic: topic.into(),
                client_id,
                backlog: backend.backlog(name).await?,
            });
        }
        Ok(found)
    }

    /// Answers a request: the reply goes to its `Reply-To`, with its `Correlation-Id`, or else its
    /// id as that.
    pub async fn reply(&self, request: &Message, mut reply: Message) -> Result<(), QueueError> {
        let reply_to = request
            .header(Message::REPLY_TO)
            .filter(|name| !name.is_empty())
            .ok_or(QueueError::NotARequest)?;
        let address = if replies::is_address(reply_to) {
            reply_to.into()
        } else {
            self.destination(reply_to)?.address()
        };
        if let Some(correlation) = request.header(Message::CORRELATION_ID).or(request.id()) {
            reply = reply.with_header(Message::CORRELATION_ID, correlation);
        }
        self.broker().queue_at(&address).send(reply).await
    }

    /// Hands back what was received and not acknowledged, and disconnects, for every clone.
    pub async fn close(&self) {
        self.shared.replies.close(self.broker()).await;
        self.broker().close().await;
    }
}
