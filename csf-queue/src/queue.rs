//! The handle through which one queue is used.

use crate::backend::{Backend, Settlement};
use crate::delivery::Leases;
use crate::handoff::Handoffs;
use crate::{Backlog, Delivery, Limits, Message, QueueError, Queued, frame};
use futures_util::future::join_all;
use std::sync::Arc;
use std::time::Duration;

/// A longer wait is cut to this, so that adding it to the current time cannot overflow.
const MAX_RECEIVE_WAIT: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// One queue. Each message goes to one of the queue's receivers.
#[derive(Clone)]
pub struct Queue {
    pub(crate) backend: Arc<dyn Backend>,
    pub(crate) leases: Arc<Leases>,
    pub(crate) handoffs: Arc<Handoffs>,
    pub(crate) receive_timeout: Duration,
    pub(crate) name: Arc<str>,
    pub(crate) uses_reserve: bool,
}

impl Queue {
    /// Returns the queue's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Connects and creates the queue now, so that a problem shows early.
    ///
    /// # Errors
    ///
    /// Fails if the broker cannot be reached or cannot be used, or if it cannot create the queue.
    pub async fn prepare(&self) -> Result<(), QueueError> {
        self.backend.prepare(&self.name).await
    }

    /// Sends a message, and returns once it is on disk or JetStream has acknowledged it.
    ///
    /// # Errors
    ///
    /// - [`QueueError::InvalidName`] if the message's id or one of its headers is not allowed.
    /// - [`QueueError::TooLarge`] if the message exceeds the broker's size limit.
    /// - [`QueueError::Full`] or [`QueueError::NoStream`] if the broker has no room for it.
    /// - [`QueueError::Unusable`] if the settings, the stream or the queue file are wrong.
    /// - [`QueueError::Unavailable`] if the broker cannot be reached. The message may still have
    ///   been stored.
    pub async fn send(&self, message: Message) -> Result<(), QueueError> {
        self.send_all(vec![message]).await
    }

    /// Sends several messages in order, at about the cost of sending one.
    ///
    /// # Errors
    ///
    /// Fails for the same reasons as [`send`](Self::send). Some of the messages may have been
    /// stored by then.
    pub async fn send_all(&self, mut messages: Vec<Message>) -> Result<(), QueueError> {
        self.send_leaving_unsent(&mut messages).await
    }

    /// Sends the messages, and removes from `messages` those that are known to be stored.
    async fn send_leaving_unsent(&self, messages: &mut Vec<Message>) -> Result<(), QueueError> {
        if messages.is_empty() {
            return Ok(());
        }
        for message in messages.iter_mut() {
            message.validate()?;
            message.may_use_reserve = self.uses_reserve;
        }
        self.backend.send(&self.name, messages).await
    }

    /// Offers a message to the receivers in this process until it is acknowledged or stored.
    async fn hand_off_one(&self, message: Message) {
        let queued = self.handoffs.assign_sequence(message);
        for attempt in 1..=u32::MAX {
            let settlement = self.handoffs.offer(&self.name, queued.clone(), attempt);
            match settlement.await {
                Ok(Settlement::Ack) => return,
                Ok(Settlement::RetryAfter(delay)) => {
                    // A stored message can wait for its retry without holding up the caller.
                    let stored = self.using_reserve().send(queued.message.clone()).await;
                    if stored.is_ok() {
                        return;
                    }
                    tokio::time::sleep(delay).await;
                }
                Ok(Settlement::RenewLease) | Err(_) => tokio::task::yield_now().await,
            }
        }
    }

    /// Returns the messages that are ready, as soon as there is one. The result is empty if the
    /// wait ends first.
    ///
    /// If this call is cancelled, a message that was in flight is redelivered within 10 seconds.
    ///
    /// # Errors
    ///
    /// Fails if the broker cannot be reached or cannot create the queue, or if the queue is
    /// configured so that it could lose messages.
    pub async fn receive(&self, limits: Limits) -> Result<Vec<Delivery>, QueueError> {
        let wait = limits.wait.unwrap_or(self.receive_timeout);
        let wait = wait.min(MAX_RECEIVE_WAIT);
        tokio::select! {
            biased;
            () = self.handoffs.wait(&self.name) => Ok(self.take_handoffs(limits)),
            received = self.backend.receive(&self.name, limits, wait) => {
                Ok(self.leases.hold(received?))
            }
        }
    }

    fn take_handoffs(&self, limits: Limits) -> Vec<Delivery> {
        let offers = self.handoffs.take(&self.name, limits);
        offers
            .into_iter()
            .map(|offer| self.leases.hold_offer(offer))
            .collect()
    }

    /// Returns the messages after a sequence number, without consuming them. Pass 0 to start at
    /// the first message.
    ///
    /// # Errors
    ///
    /// Fails if the broker cannot be reached or cannot be used.
    pub async fn browse(&self, after: u64, limits: Limits) -> Result<Vec<Queued>, QueueError> {
        self.backend.browse(&self.name, after, limits).await
    }

    /// Removes the messages with these sequence numbers, if they are still in the queue.
    ///
    /// # Errors
    ///
    /// Fails if the broker cannot be reached or cannot be used. Some of the messages may have been
    /// removed by then.
    pub async fn remove(&self, sequences: &[u64]) -> Result<(), QueueError> {
        if sequences.is_empty() {
            return Ok(());
        }
        self.backend.remove(&self.name, sequences).await
    }

    /// Removes every message, and returns how many there were.
    ///
    /// # Errors
    ///
    /// Fails if the broker cannot be reached or cannot be used. Some of the messages may have been
    /// removed by then.
    pub async fn purge(&self) -> Result<u64, QueueError> {
        self.backend.purge(&self.name).await
    }

    /// Returns the number, size and age of the messages in the queue.
    ///
    /// # Errors
    ///
    /// Fails if the broker cannot be reached or cannot be used, or if a replicated queue has no
    /// leader.
    pub async fn backlog(&self) -> Result<Backlog, QueueError> {
        self.backend.backlog(&self.name).await
    }
}

impl std::fmt::Debug for Queue {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Queue")
            .field("name", &self.name)
            .field("uses_reserve", &self.uses_reserve)
            .finish_non_exhaustive()
    }
}

/// What the other CSF crates need of [`Queue`] beyond its public API.
pub trait QueueExt {
    /// Sends frames, and splits those that are too large for the back end.
    ///
    /// # Errors
    ///
    /// Fails for the same reasons as [`Queue::send`]. `frames` then holds the frames that are not
    /// known to be stored. If a single record is too large, all other records are sent before
    /// [`QueueError::TooLarge`] is returned.
    fn send_frames(
        &self,
        frames: &mut Vec<Message>,
    ) -> impl Future<Output = Result<(), QueueError>> + Send;

    /// Returns a handle to the same queue whose messages may use the reserve. It is meant for the
    /// few messages without which a full back end could not drain.
    fn using_reserve(&self) -> Self;

    /// Passes messages in memory to the receivers of this queue that use the same [`Broker`]. Use
    /// this when the back end has no room.
    ///
    /// The call returns once each message has been acknowledged, or has been stored after all.
    /// Until then, the caller must keep the input from which it made the messages.
    ///
    /// [`Broker`]: crate::Broker
    fn hand_off(&self, messages: Vec<Message>) -> impl Future<Output = ()> + Send;

    /// Completes once a message from [`hand_off`](Self::hand_off) is waiting to be received.
    fn wait_for_handoff(&self) -> impl Future<Output = ()> + Send;
}

impl QueueExt for Queue {
    async fn send_frames(&self, frames: &mut Vec<Message>) -> Result<(), QueueError> {
        let limit = match self.send_leaving_unsent(frames).await {
            Err(QueueError::TooLarge { limit, .. }) => limit,
            outcome => return outcome,
        };
        let parts = frames
            .drain(..)
            .flat_map(|frame| frame::split_to_fit(frame, limit));
        let (fitting, oversized): (Vec<_>, Vec<_>) = parts.partition(|part| part.size() <= limit);
        *frames = fitting;
        let outcome = self.send_leaving_unsent(frames).await;
        let largest_size = oversized.iter().map(Message::size).max();
        frames.extend(oversized);
        outcome?;
        match largest_size {
            Some(size) => Err(QueueError::TooLarge { size, limit }),
            None => Ok(()),
        }
    }

    fn using_reserve(&self) -> Self {
        Self {
            uses_reserve: true,
            ..self.clone()
        }
    }

    async fn hand_off(&self, messages: Vec<Message>) {
        let handoffs = messages
            .into_iter()
            .map(|message| self.hand_off_one(message));
        join_all(handoffs).await;
    }

    async fn wait_for_handoff(&self) {
        self.handoffs.wait(&self.name).await;
    }
}
