//! Receiving values from a destination, and moving those that fail to a dead letter queue.

use super::missed::MissedCounter;
use super::{Converter, Messaging, TextOrJson};
use crate::queue::QueueExt;
use crate::{Delivery, Limits, Message, Queue, QueueError, Queued, address};
use csf_core::describe;
use csf_core::internal::text::{one_line, truncate};
use serde::de::DeserializeOwned;
use std::sync::Arc;
use std::time::Duration;
use xxhash_rust::xxh3::xxh3_64;

/// The limit on the error text in a dead letter's header.
const MAX_ERROR_BYTES: usize = 500;

/// What the other CSF crates need of a [`Receiver`].
pub trait ReceiverExt {
    /// Moves a message to the dead letter queue.
    ///
    /// # Errors
    ///
    /// Fails if the dead letter cannot be stored. The message then stays in its queue.
    fn give_up_on(
        &self,
        delivery: Delivery,
        error: &str,
    ) -> impl Future<Output = Result<(), QueueError>> + Send;
}

impl ReceiverExt for Receiver {
    async fn give_up_on(&self, delivery: Delivery, error: &str) -> Result<(), QueueError> {
        self.dead_letter(delivery, error).await
    }
}

/// Receives from one queue, or from one subscription to a topic.
#[derive(Debug)]
pub struct Receiver<C = TextOrJson> {
    pub(super) messaging: Messaging<C>,
    pub(super) queue: Queue,
    pub(super) missed: Arc<MissedCounter>,
    dead_letters: Queue,
}

impl<C: Converter> Receiver<C> {
    /// Opens a receiver, and creates its subscription if `address` names one. Its dead letters go
    /// to the queue `{dead_letter_prefix}.dead`.
    pub(super) async fn open(
        messaging: &Messaging<C>,
        address: &str,
        dead_letter_prefix: &str,
    ) -> Result<Self, QueueError> {
        let broker = messaging.broker();
        if address::fans_out(address) {
            broker.backend.subscribe(address).await?;
        }
        let missed = Arc::<MissedCounter>::default();
        missed.update(broker.backend.subscription_offset(address), &mut []);
        let dead_letters = broker.queue_at(&format!("{dead_letter_prefix}.dead"));
        Ok(Self {
            messaging: messaging.clone(),
            queue: broker.queue_at(address),
            missed,
            dead_letters: dead_letters.using_reserve(),
        })
    }

    /// Returns the next value, or `None` after `timeout`. Acknowledge the delivery once you have
    /// handled the value.
    ///
    /// # Errors
    ///
    /// If the next message is not a `T`, moves it to the [dead letters](Self::dead_letters) and
    /// returns [`QueueError::Conversion`]. The call also fails if that move fails, and for the same
    /// reasons as [`Queue::receive`].
    pub async fn receive<T: DeserializeOwned>(
        &self,
        timeout: Duration,
    ) -> Result<Option<(T, Delivery)>, QueueError> {
        let Some(delivery) = self.receive_message(timeout).await? else {
            return Ok(None);
        };
        match self.messaging.decode(delivery.message()) {
            Ok(value) => Ok(Some((value, delivery))),
            Err(error) => {
                self.dead_letter(delivery, &describe(&error)).await?;
                Err(error)
            }
        }
    }

    /// Returns the next message without decoding it, or `None` after `timeout`.
    ///
    /// # Errors
    ///
    /// Fails for the same reasons as [`Queue::receive`].
    pub async fn receive_message(&self, timeout: Duration) -> Result<Option<Delivery>, QueueError> {
        let mut deliveries = self.receive_up_to(Limits::up_to(1).wait(timeout)).await?;
        Ok(deliveries.pop())
    }

    pub(super) async fn receive_up_to(&self, limits: Limits) -> Result<Vec<Delivery>, QueueError> {
        let mut deliveries = self.queue.receive(limits).await?;
        let name = self.queue.name();
        if address::is_temporary(name)
            && let Some(subscription) = address::subscription(name)
        {
            let offset = self.queue.backend.subscription_offset(name);
            let missed = self.missed.update(offset, &mut deliveries);
            if missed > 0 {
                tracing::error!(
                    queue = subscription.topic,
                    missed,
                    "messages were missed, since a subscription with no client id ends after five \
                     minutes without a receive"
                );
            }
        }
        Ok(deliveries)
    }

    /// Returns how many of its topic's messages this receiver has missed.
    ///
    /// A subscription that is not durable ends after five minutes without a receive. The next
    /// receive creates the subscription again, and then counts and logs the lost messages.
    pub fn missed(&self) -> u64 {
        self.missed.total()
    }

    /// Returns the queue of the messages that could not be handled.
    ///
    /// The queue is named `QUEUE.dead`, `TOPIC.CLIENT_ID.dead` or `TOPIC.dead`. Each message there
    /// keeps its body and headers. The header `Dead-Error` says why the message failed, and the
    /// header `Dead-Id` holds its original id.
    pub fn dead_letters(&self) -> &Queue {
        &self.dead_letters
    }

    /// Moves a message to the dead letter queue.
    pub(super) async fn dead_letter(
        &self,
        delivery: Delivery,
        error: &str,
    ) -> Result<(), QueueError> {
        let message = delivery.message();
        let error = truncate(error, MAX_ERROR_BYTES);
        let mut dead_letter = message
            .clone()
            .with_id(self.dead_letter_id(delivery.queued()))
            .with_header("Dead-Error", one_line(&error).trim());
        if let Some(id) = message.id() {
            dead_letter = dead_letter.with_header("Dead-Id", id);
        }
        match self.dead_letters.send(dead_letter).await {
            Err(QueueError::TooLarge { .. }) => {
                // The message fits only without the added id and headers.
                let bare = Message {
                    id: None,
                    ..message.clone()
                };
                self.dead_letters.send(bare).await?;
            }
            outcome => outcome?,
        }
        tracing::error!(
            queue = self.dead_letters.name(),
            error = &*error,
            "a message has moved to the dead letter queue"
        );
        delivery.ack().await
    }

    /// Derives a dead letter's id from the message's position in its queue.
    ///
    /// The message's own id would not do. A dead letter that is sent again may fail again, and the
    /// dead letter queue would then drop it as a duplicate.
    fn dead_letter_id(&self, queued: &Queued) -> String {
        let micros = queued.time().as_micros();
        let position = format!("{} {} {micros}", self.queue.name(), queued.sequence());
        format!("{:016x}", xxh3_64(position.as_bytes()))
    }

    /// Ends the subscription if it is not durable. If the receiver is only dropped, such a
    /// subscription collects messages for five more minutes.
    pub async fn close(self) {
        self.unsubscribe_if_temporary().await;
    }

    /// Ends a temporary subscription. A failure is ignored, since the subscription then expires by
    /// itself.
    pub(super) async fn unsubscribe_if_temporary(&self) {
        let name = self.queue.name();
        if address::is_temporary(name) {
            let _ = self.queue.backend.unsubscribe(name).await;
        }
    }
}
