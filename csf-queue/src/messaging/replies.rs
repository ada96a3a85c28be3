//! One place at which all requests of a process get their replies.

use crate::broker::BrokerExt;
use crate::{Broker, Message, QueueError, address};
use csf_core::internal::lock;
use futures_util::StreamExt;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use tokio::sync::{OnceCell, oneshot};
use tokio_util::task::AbortOnDropHandle;

/// By correlation id.
type Waiting = Mutex<HashMap<String, oneshot::Sender<Message>>>;

#[derive(Debug, Default)]
pub(super) struct Replies {
    inbox: OnceCell<(String, AbortOnDropHandle<()>)>,
    waiting: Arc<Waiting>,
}

/// A request's place among those that wait, until it is dropped.
pub(super) struct Expected<'a> {
    pub(super) address: &'a str,
    pub(super) reply: oneshot::Receiver<Message>,
    correlation: &'a str,
    waiting: &'a Waiting,
}

impl Drop for Expected<'_> {
    fn drop(&mut self) {
        lock(self.waiting).remove(self.correlation);
    }
}

/// A request names it, so it must not be able to name any other subject.
pub(super) fn is_address(name: &str) -> bool {
    name.strip_prefix(address::REPLY_PREFIX).is_some_and(|id| {
        (1..=64).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric())
    })
}

impl Replies {
    pub(super) async fn expect<'a>(
        &'a self,
        broker: &Broker,
        correlation: &'a str,
    ) -> Result<Expected<'a>, QueueError> {
        let open = || async {
            let (name, waiting) = (
                format!("{}{}", address::REPLY_PREFIX, address::unique_id()),
                self.waiting.clone(),
            );
            let hand_out = broker
                .backend
                .clone()
                .replies(name.clone())
                .await?
                .for_each(move |reply| {
                    let waiter = reply
                        .header(Message::CORRELATION_ID)
                        .and_then(|id| lock(&waiting).remove(id));
                    std::future::ready(_ = waiter.map(|waiter| waiter.send(reply)))
                });
            Ok::<_, QueueError>((name, AbortOnDropHandle::new(tokio::spawn(hand_out))))
        };
        let ((address, _), (waiter, reply)) =
            (self.inbox.get_or_try_init(open).await?, oneshot::channel());
        lock(&self.waiting).insert(correlation.into(), waiter);
        Ok(Expected {
            address,
            reply,
            correlation,
            waiting: &self.waiting,
        })
    }

    /// If this fails, the place expires by itself.
    pub(super) async fn close(&self, broker: &Broker) {
        if let Some((name, task)) = self.inbox.get() {
            task.abort();
            lock(&self.waiting).clear();
            if broker.is_embedded() {
                let _ = broker.backend.unsubscribe(&format!("{name}:=")).await;
            }
        }
    }
}
