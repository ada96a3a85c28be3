//! Messages that pass from a sender to a receiver of the same process, in memory.
//!
//! A full back end cannot move a message from one queue to the next, and frees no room until one
//! leaves. So the sender keeps its own input unacknowledged, and hands its output straight to the
//! receiver.

use crate::backend::Settlement;
use crate::{Limits, Message, Queued};
use csf_core::Timestamp;
use csf_core::internal::lock;
use std::collections::{HashMap, VecDeque};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tokio::sync::{Notify, oneshot};

/// One delivery that waits for a receiver.
pub(crate) struct Offer {
    pub(crate) queued: Queued,
    pub(crate) attempt: u32,
    pub(crate) reply_to: oneshot::Sender<Settlement>,
}

/// The offers of one broker. Each sender waits for its own, which limits their number.
#[derive(Default)]
pub(crate) struct Handoffs {
    by_queue: Mutex<HashMap<String, VecDeque<Offer>>>,
    offered: Notify,
    count: AtomicU64,
}

impl Handoffs {
    /// Gives the message a sequence number that no stored message has.
    pub(crate) fn assign_sequence(&self, message: Message) -> Queued {
        let sequence = (1 << 63) + self.count.fetch_add(1, Relaxed);
        Queued {
            sequence,
            time: Timestamp::now(),
            message,
        }
    }

    /// The result is how the receiver settles the delivery, or an error if the receiver drops it.
    pub(crate) fn offer(
        &self,
        queue: &str,
        queued: Queued,
        attempt: u32,
    ) -> oneshot::Receiver<Settlement> {
        let (reply_to, settlement) = oneshot::channel();
        lock(&self.by_queue)
            .entry(queue.into())
            .or_default()
            .push_back(Offer {
                queued,
                attempt,
                reply_to,
            });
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
            // A sender that has stopped waiting will get its input again.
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
