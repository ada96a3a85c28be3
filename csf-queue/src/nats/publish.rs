//! Publishing messages, and keeping track of which of them the server has stored.

use super::convert::{to_headers, to_publish};
use super::{MAX_IN_FLIGHT, Nats, api};
use crate::error::QueueErrorExt;
use crate::{Message, QueueError, address};
use async_nats::jetstream;
use async_nats::jetstream::context::{PublishError, PublishErrorKind};
use futures_util::future::join_all;

/// Returns the server's own error, if that is why a publish failed.
pub(super) fn server_error(error: &PublishError) -> Option<&jetstream::Error> {
    std::error::Error::source(error)?.downcast_ref()
}

impl Nats {
    /// Publishes the messages. If the store is full and they may use the reserve, releases the
    /// reserve and tries once more.
    pub(super) async fn publish_with_reserve(
        &self,
        queue: &str,
        messages: &mut Vec<Message>,
    ) -> Result<(), QueueError> {
        let outcome = self.publish(queue, messages).await;
        let is_store_full = outcome.as_ref().is_err_and(api::is_store_full);
        if is_store_full && messages.iter().all(|message| message.may_use_reserve) {
            self.release_reserve().await?;
            return self.publish(queue, messages).await;
        }
        outcome
    }

    /// Publishes the messages, and removes from `messages` those that the server has confirmed.
    pub(super) async fn publish(
        &self,
        queue: &str,
        messages: &mut Vec<Message>,
    ) -> Result<(), QueueError> {
        let max_bytes = self.max_payload_bytes().await?;
        for message in messages.iter() {
            message.check_size(max_bytes)?;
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
        for batch in messages.chunks(MAX_IN_FLIGHT) {
            outcome = self.publish_batch(queue, batch, &mut is_stored).await;
            if outcome.is_err() {
                break;
            }
        }
        // After a failure, the later messages have no entry, and so they stay.
        let mut is_stored = is_stored.into_iter();
        messages.retain(|_| is_stored.next() != Some(true));
        outcome
    }

    /// Publishes a batch, and appends to `is_stored` whether the server confirmed each message.
    async fn publish_batch(
        &self,
        queue: &str,
        batch: &[Message],
        is_stored: &mut Vec<bool>,
    ) -> Result<(), QueueError> {
        let context = self.context().await?;
        let subject = async_nats::Subject::from(self.subject(queue));
        let mut pending_acks = Vec::with_capacity(batch.len());
        for message in batch {
            let publish = context.send_publish(subject.clone(), to_publish(message));
            let pending_ack = self.with_timeout(publish).await?;
            pending_acks.push(pending_ack.into_future());
        }
        let mut errors = Vec::new();
        for ack in join_all(pending_acks).await {
            let error = match ack {
                // A cluster reports a duplicate even while the first message is not yet stored, and
                // may never be.
                Ok(ack) if ack.sequence == 0 => {
                    Some(self.unavailable("an earlier send of the same message is still undecided"))
                }
                Ok(_) => None,
                Err(error) => Some(self.publish_error(queue, error)),
            };
            is_stored.push(error.is_none());
            if let Some(error) = error {
                errors.push(error);
            }
        }
        // An error that means "no room" promises that none of the remaining messages was stored.
        // Any other error therefore takes precedence.
        match errors.into_iter().min_by_key(QueueError::means_no_room) {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    /// Publishes a message without waiting to learn whether a stream or a subscriber has taken it.
    async fn publish_unconfirmed(&self, queue: &str, message: &Message) -> Result<(), QueueError> {
        let headers = to_headers(message);
        let client = self.context().await?.client();
        let publish =
            client.publish_with_headers(self.subject(queue), headers, message.body.clone());
        self.with_timeout(publish).await
    }

    pub(super) fn publish_error(&self, queue: &str, error: PublishError) -> QueueError {
        let reason = server_error(&error)
            .map(ToString::to_string)
            .unwrap_or_default();
        if api::means_full(&reason) {
            return api::full_error(queue, reason);
        }
        match error.kind() {
            PublishErrorKind::StreamNotFound => {
                self.unavailable("its stream is missing or has no leader")
            }
            _ => self.unavailable(error),
        }
    }
}
