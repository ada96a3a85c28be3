//! Sending values and requests to a destination.

use super::{Converter, Messaging, TextOrJson};
use crate::{Message, QueueError, address};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::time::Duration;

/// Sends to one queue or topic.
#[derive(Debug, Clone)]
pub struct Sender<C = TextOrJson> {
    pub(super) messaging: Messaging<C>,
    pub(super) address: String,
}

impl<C: Converter> Sender<C> {
    /// Sends a value, and returns once it is durable.
    ///
    /// # Errors
    ///
    /// Returns [`QueueError::Conversion`] if the value cannot be encoded. Otherwise fails for the
    /// same reasons as [`Queue::send`](crate::Queue::send).
    pub async fn send<T: Serialize + ?Sized>(&self, value: &T) -> Result<(), QueueError> {
        self.send_message(self.messaging.encode(value)?).await
    }

    /// Sends a message as it is. Use this for raw bytes, or to give a value an id or headers.
    ///
    /// # Errors
    ///
    /// Fails for the same reasons as [`Queue::send`](crate::Queue::send).
    pub async fn send_message(&self, message: Message) -> Result<(), QueueError> {
        let queue = self.messaging.broker().queue_at(&self.address);
        queue.send(message).await
    }

    /// Sends a value, and waits for the value that a receiver [replies](Messaging::reply) with.
    ///
    /// # Errors
    ///
    /// Returns [`QueueError::Conversion`] if the value cannot be encoded, or if the reply is not an
    /// `R`. Otherwise fails for the same reasons as [`request_message`](Self::request_message).
    pub async fn request<T: Serialize + ?Sized, R: DeserializeOwned>(
        &self,
        value: &T,
        timeout: Duration,
    ) -> Result<R, QueueError> {
        let request = self.messaging.encode(value)?;
        let reply = self.request_message(request, timeout).await?;
        self.messaging.decode(&reply)
    }

    /// Sends a message with a new `Correlation-Id` and `Reply-To`, and returns the first reply.
    ///
    /// # Errors
    ///
    /// Returns [`QueueError::NoReply`] if no reply arrives within `timeout`. The request then stays
    /// queued and may still be handled, but its reply is dropped. The call also fails for the same
    /// reasons as [`Queue::send`](crate::Queue::send).
    pub async fn request_message(
        &self,
        message: Message,
        timeout: Duration,
    ) -> Result<Message, QueueError> {
        let shared = &self.messaging.shared;
        let correlation_id = address::unique_id();
        let mut pending = shared
            .replies
            .register(&shared.broker, &correlation_id)
            .await?;
        let request = message
            .with_header(Message::REPLY_TO, pending.inbox_address)
            .with_header(Message::CORRELATION_ID, &correlation_id);
        self.send_message(request).await?;
        match tokio::time::timeout(timeout, &mut pending.reply).await {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(_)) | Err(_) => Err(QueueError::NoReply {
                destination: self.address.clone(),
                timeout,
            }),
        }
    }
}
