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
    /// Returns once the value is durable.
    pub async fn send<T: Serialize + ?Sized>(&self, value: &T) -> Result<(), QueueError> {
        self.send_message(self.messaging.encode(value)?).await
    }

    /// Sends bytes as they are, or a value that has been given an id or headers.
    pub async fn send_message(&self, message: Message) -> Result<(), QueueError> {
        self.messaging
            .broker()
            .queue_at(&self.address)
            .send(message)
            .await
    }

    /// Sends a value, and waits for the value that a receiver [replies](Messaging::reply) with.
    pub async fn request<T: Serialize + ?Sized, R: DeserializeOwned>(
        &self,
        value: &T,
        timeout: Duration,
    ) -> Result<R, QueueError> {
        self.messaging.decode(
            &self
                .request_message(self.messaging.encode(value)?, timeout)
                .await?,
        )
    }

    /// Sends a message with a new `Correlation-Id` and `Reply-To`, and gives the first reply to it.
    ///
    /// After a time-out the request stays queued and may still be handled. Its reply is then
    /// dropped.
    pub async fn request_message(
        &self,
        message: Message,
        timeout: Duration,
    ) -> Result<Message, QueueError> {
        let (shared, correlation) = (&self.messaging.shared, address::unique_id());
        let mut expected = shared.replies.expect(&shared.broker, &correlation).await?;
        let request = message
            .with_header(Message::REPLY_TO, expected.address)
            .with_header(Message::CORRELATION_ID, &correlation);
        self.send_message(request).await?;
        let reply = tokio::time::timeout(timeout, &mut expected.reply)
            .await
            .ok()
            .and_then(Result::ok);
        reply.ok_or_else(|| QueueError::NoReply {
            destination: self.address.clone(),
            timeout,
        })
    }
}
