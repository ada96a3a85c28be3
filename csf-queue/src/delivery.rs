//! Received messages, and the leases that keep them from other receivers.

use crate::backend::{Backend, LEASE_DURATION, Leased, Receipt, Settlement};
use crate::handoff::Offer;
use crate::{Message, QueueError, Queued};
use csf_core::internal::lock;
use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, MissedTickBehavior};

/// The lease id of a delivery that was handed off in memory. The ids of real leases start at 1.
const NO_LEASE: u64 = 0;

/// A received message. No other receiver gets the message, however long the work on it takes.
///
/// Acknowledging or retrying consumes the delivery. If the delivery is dropped, the message is
/// redelivered at once. If the process dies, the message is redelivered within 10 seconds.
#[must_use = "a delivery that is not acknowledged comes back"]
pub struct Delivery {
    queued: Queued,
    attempt: u32,
    lease_id: u64,
    leases: Arc<Leases>,
    /// Where the settlement goes if the message was handed off in memory. Such a message has no
    /// lease.
    handoff_reply_to: Option<oneshot::Sender<Settlement>>,
    /// A counter to increment when the delivery is acknowledged.
    pub(crate) ack_counter: Option<Arc<AtomicU64>>,
}

impl Delivery {
    /// Returns the message that was sent.
    pub fn message(&self) -> &Message {
        &self.queued.message
    }

    /// Returns the message with its sequence number and the time at which it was stored.
    pub fn queued(&self) -> &Queued {
        &self.queued
    }

    /// Returns how many times the message has been received, including this time.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// Acknowledges the message, which removes it from its queue.
    ///
    /// # Errors
    ///
    /// Fails if the broker cannot be reached or cannot be used. The message may then be
    /// redelivered.
    pub async fn ack(self) -> Result<(), QueueError> {
        Self::ack_all([self]).await
    }

    /// Acknowledges several deliveries, at about the cost of acknowledging one.
    ///
    /// # Errors
    ///
    /// Fails if a broker cannot be reached or cannot be used. Any of the messages may then be
    /// redelivered.
    pub async fn ack_all(deliveries: impl IntoIterator<Item = Self>) -> Result<(), QueueError> {
        Self::settle(deliveries.into_iter().collect(), Settlement::Ack).await
    }

    /// Leaves the message in its queue, to be delivered again after `delay`.
    ///
    /// # Errors
    ///
    /// Fails if the broker cannot be reached or cannot be used. The message may then be
    /// redelivered when its lease expires, and not after `delay`.
    pub async fn retry_after(self, delay: Duration) -> Result<(), QueueError> {
        Self::settle(vec![self], Settlement::RetryAfter(delay)).await
    }

    async fn settle(mut deliveries: Vec<Self>, settlement: Settlement) -> Result<(), QueueError> {
        let is_handed_off = |delivery: &mut Self| delivery.handoff_reply_to.is_some();
        for mut delivery in deliveries.extract_if(.., is_handed_off) {
            if let Some(reply_to) = delivery.handoff_reply_to.take() {
                let _ = reply_to.send(settlement);
            }
        }
        if matches!(settlement, Settlement::Ack) {
            for delivery in &deliveries {
                if let Some(counter) = &delivery.ack_counter {
                    counter.fetch_add(1, Relaxed);
                }
            }
        }
        // The deliveries may come from different brokers.
        for group in deliveries.chunk_by(|a, b| Arc::ptr_eq(&a.leases, &b.leases)) {
            let leases = &group[0].leases;
            let receipts = leases.take_receipts(group);
            leases.backend.settle(receipts, settlement).await?;
        }
        Ok(())
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        let mut state = lock(&self.leases.state);
        if let Some(receipt) = state.held.remove(&self.lease_id) {
            state.dropped.push(receipt);
            self.leases.delivery_dropped.notify_one();
        }
    }
}

impl std::fmt::Debug for Delivery {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Delivery")
            .field("queued", &self.queued)
            .field("attempt", &self.attempt)
            .finish_non_exhaustive()
    }
}

/// The leases of the deliveries that this process holds. A background task renews the leases, and
/// returns dropped deliveries to their queues.
pub(crate) struct Leases {
    backend: Arc<dyn Backend>,
    state: Mutex<LeaseState>,
    delivery_dropped: Arc<Notify>,
    /// Locked while dropped deliveries are being returned, so that closing can wait for that.
    releasing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct LeaseState {
    /// The receipts of the unsettled deliveries, by lease id.
    held: HashMap<u64, Receipt>,
    dropped: Vec<Receipt>,
    last_lease_id: u64,
}

impl Leases {
    pub(crate) fn new(backend: Arc<dyn Backend>) -> Self {
        Self {
            backend,
            state: Mutex::default(),
            delivery_dropped: Arc::default(),
            releasing: tokio::sync::Mutex::default(),
        }
    }

    /// Turns leased messages into deliveries. The first delivery starts the background task.
    pub(crate) fn hold(self: &Arc<Self>, received: Vec<Leased>) -> Vec<Delivery> {
        let mut state = lock(&self.state);
        if state.last_lease_id == NO_LEASE && !received.is_empty() {
            tokio::spawn(maintain_leases(
                Arc::downgrade(self),
                self.delivery_dropped.clone(),
            ));
        }
        let into_delivery = |Leased { queued, receipt }| {
            state.last_lease_id += 1;
            let lease_id = state.last_lease_id;
            let attempt = receipt.attempt;
            state.held.insert(lease_id, receipt);
            Delivery {
                queued,
                attempt,
                lease_id,
                leases: self.clone(),
                handoff_reply_to: None,
                ack_counter: None,
            }
        };
        received.into_iter().map(into_delivery).collect()
    }

    /// Turns a message that was handed off in memory into a delivery.
    pub(crate) fn hold_offer(self: &Arc<Self>, offer: Offer) -> Delivery {
        Delivery {
            queued: offer.queued,
            attempt: offer.attempt,
            lease_id: NO_LEASE,
            leases: self.clone(),
            handoff_reply_to: Some(offer.reply_to),
            ack_counter: None,
        }
    }

    /// Stops renewing the leases of these deliveries, and returns their receipts.
    fn take_receipts(&self, deliveries: &[Delivery]) -> Vec<Receipt> {
        let mut state = lock(&self.state);
        deliveries
            .iter()
            .filter_map(|delivery| state.held.remove(&delivery.lease_id))
            .collect()
    }

    /// Returns dropped deliveries to their queues. A failure is ignored, since their leases then
    /// expire by themselves.
    pub(crate) async fn release_dropped(&self) {
        let _releasing = self.releasing.lock().await;
        let mut dropped = std::mem::take(&mut lock(&self.state).dropped);
        dropped.sort_by_key(|receipt| receipt.sequence);
        if !dropped.is_empty() {
            let retry_now = Settlement::RetryAfter(Duration::ZERO);
            let _ = self.backend.settle(dropped, retry_now).await;
        }
    }

    async fn renew(&self) {
        let held: Vec<_> = lock(&self.state).held.values().cloned().collect();
        if !held.is_empty() {
            let _ = self.backend.settle(held, Settlement::RenewLease).await;
        }
    }
}

/// Renews leases and returns dropped deliveries, for as long as `leases` exists.
async fn maintain_leases(leases: Weak<Leases>, delivery_dropped: Arc<Notify>) {
    let period = LEASE_DURATION / 3;
    let mut renewals = tokio::time::interval_at(Instant::now() + period, period);
    renewals.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let is_renewal = tokio::select! {
            _ = renewals.tick() => true,
            () = delivery_dropped.notified() => false,
        };
        let Some(leases) = leases.upgrade() else {
            return;
        };
        if is_renewal {
            leases.renew().await;
        } else {
            leases.release_dropped().await;
        }
    }
}
