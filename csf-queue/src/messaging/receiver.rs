use super::missed::Missed;
use super::{Converter, Messaging, TextOrJson};
use crate::queue::QueueExt;
use crate::{Delivery, Limits, Queue, QueueError, address};
use csf_core::describe;
use csf_core::internal::text::{cut, one_line};
use serde::de::DeserializeOwned;
use std::sync::Arc;
use std::time::Duration;

/// Receives from one queue, or from one subscription to a topic.
#[derive(Debug)]
pub struct Receiver<C = TextOrJson> {
    pub(super) messaging: Messaging<C>,
    pub(super) queue: Queue,
    pub(super) missed: Arc<Missed>,
    dead: Queue,
}

impl<C: Converter> Receiver<C> {
    /// `name` is what the name of its dead letters starts with.
    pub(super) async fn open(
        messaging: &Messaging<C>,
        address: String,
        name: &str,
    ) -> Result<Self, QueueError> {
        let broker = messaging.broker();
        if address::fans_out(&address) {
            broker.backend.subscribe(&address).await?;
        }
        let missed = Arc::<Missed>::default();
        missed.update(broker.backend.subscription_offset(&address), &mut []);
        Ok(Self {
            messaging: messaging.clone(),
            queue: broker.queue_at(&address),
            missed,
            dead: broker.queue_at(&format!("{name}.dead")).using_reserve(),
        })
    }

    /// The next value, or `None` after `timeout`. Acknowledge the delivery once the value has been
    /// dealt with.
    ///
    /// A message that is no such value moves to the [dead letters](Self::dead_letters), and is an
    /// error.
    pub async fn receive<T: DeserializeOwned>(
        &self,
        timeout: Duration,
    ) -> Result<Option<(T, Delivery)>, QueueError> {
        let Some(delivery) = self.receive_message(timeout).await? else {
            return Ok(None);
        };
        match self.messaging.decode(delivery.message()) {
            Ok(value) => Ok(Some((value, delivery))),
            Err(error) => self.bury(delivery, &describe(&error)).await.and(Err(error)),
        }
    }

    /// The next message as it is, or `None` after `timeout`.
    pub async fn receive_message(&self, timeout: Duration) -> Result<Option<Delivery>, QueueError> {
        Ok(self
            .receive_up_to(Limits::up_to(1).wait(timeout))
            .await?
            .pop())
    }

    pub(super) async fn receive_up_to(&self, limits: Limits) -> Result<Vec<Delivery>, QueueError> {
        let mut deliveries = self.queue.receive(limits).await?;
        let name = self.queue.name();
        if let Some(address::SubscriptionAddress { topic, .. }) =
            address::subscription(name).filter(|_| address::is_temporary(name))
        {
            let lost = self.missed.update(
                self.messaging.broker().backend.subscription_offset(name),
                &mut deliveries,
            );
            if lost > 0 {
                tracing::error!(
                    "{lost} messages of {topic} were missed: a subscription with no client id ends after five minutes \
                     without a receive"
                );
            }
        }
        Ok(deliveries)
    }

    /// How many messages of its topic it has missed. A subscription that is not durable ends after
    /// five minutes without a receive. The next receive makes it again, and then counts and logs
    /// what was lost.
    pub fn missed(&self) -> u64 {
        self.missed.total()
    }

    /// The queue of what could not be handled: `QUEUE.dead`, `TOPIC.CLIENT_ID.dead`, or
    /// `TOPIC.dead`. Each message is there as it came, with the headers `Dead-Error` and `Dead-Id`
    /// in place of its id.
    pub fn dead_letters(&self) -> &Queue {
        &self.dead
    }

    pub(super) async fn bury(&self, delivery: Delivery, error: &str) -> Result<(), QueueError> {
        // Its own id could be a repeat here: a dead letter that was sent again may die again.
        let (message, queued) = (delivery.message(), delivery.queued());
        let place = xxhash_rust::xxh3::xxh3_64(
            format!(
                "{} {} {}",
                self.queue.name(),
                queued.sequence(),
                queued.time().as_micros()
            )
            .as_bytes(),
        );
        let error = one_line(&cut(error, 500));
        let mut described = message
            .clone()
            .with_id(format!("{place:016x}"))
            .with_header("Dead-Error", error.trim());
        described
            .headers
            .extend(message.id().map(|id| ("Dead-Id".into(), id.into())));
        match self.dead.send(described).await {
            Err(QueueError::TooLarge { .. }) => {
                self.dead
                    .send(crate::Message {
                        id: None,
                        ..message.clone()
                    })
                    .await?
            }
            outcome => outcome?,
        }
        tracing::error!("a message has moved to {}: {error}", self.dead.name());
        delivery.ack().await
    }

    /// Ends a subscription that is not durable. One that is only dropped collects messages for five
    /// more minutes.
    pub async fn close(self) {
        self.end_if_temporary().await;
    }

    /// If this fails, it expires by itself.
    pub(super) async fn end_if_temporary(&self) {
        if address::is_temporary(self.queue.name()) {
            let _ = self
                .messaging
                .broker()
                .backend
                .unsubscribe(self.queue.name())
                .await;
        }
    }
}
