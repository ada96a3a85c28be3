//! Handoffs: messages that pass in memory from a sender to a receiver in the same process.
//!
//! A full back end cannot move a message from one queue to the next, and it frees no space until a
//! message leaves. The sender therefore leaves its input unacknowledged, and hands its output
//! directly to the receiver.

use crate::backend::Settlement;
use crate::{Limits, Message, Queued};
use csf_core::Timestamp;
use csf_core::internal::lock;
use std::collections::{HashMap, VecDeque};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tokio::sync::{Notify, oneshot};

/// Handed-off messages are numbered from here, far above the sequence number of any stored message.
const FIRST_SEQUENCE: u64 = 1 << 63;

/// A handed-off message that waits for a receiver.
pub(crate) struct Offer {
    pub(crate) queued: Queued,
    pub(crate) attempt: u32,
    pub(crate) reply_to: oneshot::Sender<Settlement>,
}

/// The offers of one broker. Each sender waits until its offers are settled, which limits the
/// number of offers.
#[derive(Default)]
pub(crate) struct Handoffs {
    by_queue: Mutex<HashMap<String, VecDeque<Offer>>>,
    offered: Notify,
    message_count: AtomicU64,
}

impl Handoffs {
    /// Gives the message a sequence number that no stored message has.
    pub(crate) fn assign_sequence(&self, message: Message) -> Queued {
        let sequence = FIRST_SEQUENCE + self.message_count.fetch_add(1, Relaxed);
        Queued {
            sequence,
            time: Timestamp::now(),
            message,
        }
    }

    /// Offers a message to the queue's receivers. The returned channel yields the receiver's
    /// settlement, or an error if the receiver drops the delivery.
    pub(crate) fn offer(
        &self,
        queue: &str,
        queued: Queued,
        attempt: u32,
    ) -> oneshot::Receiver<Settlement> {
        let (reply_to, settlement) = oneshot::channel();
        let offer = Offer {
            queued,
            attempt,
            reply_to,
        };
        lock(&self.by_queue)
            .entry(queue.into())
            .or_default()
            .push_back(offer);
        self.offered.notify_waiters();
        settlement
    }

    /// Completes once the queue has an offer.
    pub(crate) async fn wait(&self, queue: &str) {
        loop {
            let offered = self.offered.notified();
            if lock(&self.by_queue).contains_key(queue) {
                return;
            }
            offered.await;
        }
    }

    /// Removes and returns as many of the queue's offers as the limits allow.
    pub(crate) fn take(&self, queue: &str, limits: Limits) -> Vec<Offer> {
        let mut by_queue = lock(&self.by_queue);
        let Some(offers) = by_queue.get_mut(queue) else {
            return Vec::new();
        };
        let mut taken = Vec::new();
        let mut bytes = 0;
        while taken.len() < limits.messages
            && bytes < limits.bytes
            && let Some(offer) = offers.pop_front()
        {
            // If the sender has stopped waiting, its input is redelivered, so its offer is skipped.
            if !offer.reply_to.is_closed() {
                bytes += offer.queued.message.body().len();
                taken.push(offer);
            }
        }
        if offers.is_empty() {
            by_queue.remove(queue);
        }
        taken
    }
}
