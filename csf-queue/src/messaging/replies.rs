//! The one inbox at which all requests of a process get their replies.

use crate::broker::BrokerExt;
use crate::{Broker, Message, QueueError, address};
use csf_core::internal::lock;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use tokio::sync::{OnceCell, oneshot};
use tokio_util::task::AbortOnDropHandle;

const MAX_INBOX_ID_BYTES: usize = 64;

/// The requests that are waiting for a reply, by correlation id.
type Waiters = Mutex<HashMap<String, oneshot::Sender<Message>>>;

#[derive(Debug, Default)]
pub(super) struct Replies {
    /// The first request opens the inbox.
    inbox: OnceCell<Inbox>,
    waiters: Arc<Waiters>,
}

#[derive(Debug)]
struct Inbox {
    address: String,
    dispatcher: AbortOnDropHandle<()>,
}

/// A request's registration for its reply. Dropping it cancels the registration.
pub(super) struct PendingReply<'a> {
    pub(super) inbox_address: &'a str,
    pub(super) reply: oneshot::Receiver<Message>,
    correlation_id: &'a str,
    waiters: &'a Waiters,
}

impl Drop for PendingReply<'_> {
    fn drop(&mut self) {
        lock(self.waiters).remove(self.correlation_id);
    }
}

/// Returns true if the text is the address of an inbox. The check is strict, since the text comes
/// from a request, which must not be able to name any other NATS subject.
pub(super) fn is_inbox_address(text: &str) -> bool {
    let Some(id) = text.strip_prefix(address::REPLY_PREFIX) else {
        return false;
    };
    (1..=MAX_INBOX_ID_BYTES).contains(&id.len())
        && id.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

/// Passes each reply to the request that waits for it, and drops a reply that nobody waits for.
async fn dispatch(mut replies: BoxStream<'static, Message>, waiters: Arc<Waiters>) {
    while let Some(reply) = replies.next().await {
        let Some(correlation_id) = reply.header(Message::CORRELATION_ID) else {
            continue;
        };
        let waiter = lock(&waiters).remove(correlation_id);
        if let Some(waiter) = waiter {
            let _ = waiter.send(reply);
        }
    }
}

impl Replies {
    /// Registers for the reply that has this correlation id.
    pub(super) async fn register<'a>(
        &'a self,
        broker: &Broker,
        correlation_id: &'a str,
    ) -> Result<PendingReply<'a>, QueueError> {
        let inbox = self
            .inbox
            .get_or_try_init(|| self.open_inbox(broker))
            .await?;
        let (waiter, reply) = oneshot::channel();
        lock(&self.waiters).insert(correlation_id.into(), waiter);
        Ok(PendingReply {
            inbox_address: &inbox.address,
            reply,
            correlation_id,
            waiters: &self.waiters,
        })
    }

    async fn open_inbox(&self, broker: &Broker) -> Result<Inbox, QueueError> {
        let address = format!("{}{}", address::REPLY_PREFIX, address::unique_id());
        let replies = broker.backend.clone().replies(address.clone()).await?;
        let dispatcher = tokio::spawn(dispatch(replies, self.waiters.clone()));
        Ok(Inbox {
            address,
            dispatcher: AbortOnDropHandle::new(dispatcher),
        })
    }

    /// Closes the inbox. A failure is ignored, since the inbox then expires by itself.
    pub(super) async fn close(&self, broker: &Broker) {
        let Some(inbox) = self.inbox.get() else {
            return;
        };
        inbox.dispatcher.abort();
        lock(&self.waiters).clear();
        if broker.is_embedded() {
            let subscription = address::inbox_subscription(&inbox.address);
            let _ = broker.backend.unsubscribe(&subscription).await;
        }
    }
}
