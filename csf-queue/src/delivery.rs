use crate::backend::{Backend, LEASE_DURATION, Leased, Receipt, Settlement};
use crate::handoff::Offer;
use crate::{Message, QueueError, Queued};
use csf_core::internal::lock;
use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;
use tokio::sync::{Notify, oneshot};

/// A received message. It stays with its holder however long the work takes.
///
/// Settling consumes it. One that is dropped comes back at once, and one whose process dies within
/// 10 seconds.
#[must_use = "a delivery that is not acknowledged comes back"]
pub struct Delivery {
    queued: Queued,
    attempt: u32,
    key: u64,
    leases: Arc<Leases>,
    /// Set if the message was handed off in memory. It then has no lease.
    sender: Option<oneshot::Sender<Settlement>>,
    /// Rises when the delivery is acknowledged.
    pub(crate) acknowledged: Option<Arc<AtomicU64>>,
}

impl Delivery {
    /// What was sent.
    pub fn message(&self) -> &Message {
        &self.queued.message
    }

    /// The message with its place and time in the queue.
    pub fn queued(&self) -> &Queued {
        &self.queued
    }

    /// How often the message has been received, this time included.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// Removes the message from its queue. After an error it may come again.
    pub async fn ack(self) -> Result<(), QueueError> {
        Self::ack_all([self]).await
    }

    /// Acknowledges several deliveries for the cost of about one.
    pub async fn ack_all(deliveries: impl IntoIterator<Item = Self>) -> Result<(), QueueError> {
        Self::settle(deliveries.into_iter().collect(), Settlement::Ack).await
    }

    /// Leaves the message in its queue, to be delivered again after `delay`.
    pub async fn retry_after(self, delay: Duration) -> Result<(), QueueError> {
        Self::settle(vec![self], Settlement::RetryAfter(delay)).await
    }

    async fn settle(mut deliveries: Vec<Self>, settlement: Settlement) -> Result<(), QueueError> {
        for mut handed_off in deliveries.extract_if(.., |delivery| delivery.sender.is_some()) {
            let _ = handed_off
                .sender
                .take()
                .map(|sender| sender.send(settlement));
        }
        if matches!(settlement, Settlement::Ack) {
            for counter in deliveries
                .iter()
                .filter_map(|delivery| delivery.acknowledged.as_ref())
            {
                counter.fetch_add(1, Relaxed);
            }
        }
        for group in deliveries.chunk_by(|a, b| Arc::ptr_eq(&a.leases, &b.leases)) {
            let leases = &group[0].leases;
            let receipts = {
                let mut state = lock(&leases.state);
                group
                    .iter()
                    .filter_map(|delivery| state.held.remove(&delivery.key))
                    .collect()
            };
            leases.backend.settle(receipts, settlement).await?;
        }
        Ok(())
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        let mut state = lock(&self.leases.state);
        if let Some(receipt) = state.held.remove(&self.key) {
            state.dropped.push(receipt);
            self.leases.wake.notify_one();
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

/// The deliveries that this process holds. A task renews their leases, and hands back those that
/// are dropped.
pub(crate) struct Leases {
    backend: Arc<dyn Backend>,
    state: Mutex<State>,
    wake: Arc<Notify>,
    /// Held while dropped deliveries are on their way back, so that closing can wait for them.
    releasing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    held: HashMap<u64, Receipt>,
    dropped: Vec<Receipt>,
    issued: u64,
}

impl Leases {
    pub(crate) fn new(backend: Arc<dyn Backend>) -> Self {
        Self {
            backend,
            state: Mutex::default(),
            wake: Arc::default(),
            releasing: tokio::sync::Mutex::default(),
        }
    }

    pub(crate) fn hold(self: &Arc<Self>, received: Vec<Leased>) -> Vec<Delivery> {
        let mut state = lock(&self.state);
        if state.issued == 0 && !received.is_empty() {
            tokio::spawn(keep(Arc::downgrade(self), self.wake.clone()));
        }
        let hold = |Leased { queued, receipt }| {
            state.issued += 1;
            let (key, attempt) = (state.issued, receipt.attempt);
            state.held.insert(key, receipt);
            Delivery {
                queued,
                attempt,
                key,
                leases: self.clone(),
                sender: None,
                acknowledged: None,
            }
        };
        received.into_iter().map(hold).collect()
    }

    pub(crate) fn hold_offer(
        self: &Arc<Self>,
        Offer {
            queued,
            attempt,
            reply_to,
        }: Offer,
    ) -> Delivery {
        // The keys of leases start at 1.
        Delivery {
            queued,
            attempt,
            key: 0,
            leases: self.clone(),
            sender: Some(reply_to),
            acknowledged: None,
        }
    }

    /// If this fails, the leases end by themselves.
    pub(crate) async fn release_dropped(&self) {
        let _releasing = self.releasing.lock().await;
        let mut dropped = std::mem::take(&mut lock(&self.state).dropped);
        dropped.sort_by_key(|receipt| receipt.sequence);
        if !dropped.is_empty() {
            let _ = self
                .backend
                .settle(dropped, Settlement::RetryAfter(Duration::ZERO))
                .await;
        }
    }

    async fn renew(&self) {
        let held: Vec<_> = lock(&self.state).held.values().cloned().collect();
        if !held.is_empty() {
            let _ = self.backend.settle(held, Settlement::RenewLease).await;
        }
    }
}

async fn keep(leases: Weak<Leases>, wake: Arc<Notify>) {
    let mut renewals = tokio::time::interval_at(
        tokio::time::Instant::now() + LEASE_DURATION / 3,
        LEASE_DURATION / 3,
    );
    renewals.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let is_renewal = tokio::select! {
            _ = renewals.tick() => true,
            () = wake.notified() => false,
        };
        let Some(leases) = leases.upgrade() else {
            return;
        };
        if is_renewal {
            leases.renew().await
        } else {
            leases.release_dropped().await
        }
    }
}
