//! Counting the messages that a temporary subscription has missed because it expired.

use crate::Delivery;
use csf_core::internal::lock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

#[derive(Debug, Default)]
pub(super) struct MissedCounter {
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    /// How many messages had been sent to the topic when the subscription was last created.
    subscription_offset: Option<u64>,
    /// How many messages the subscription has acknowledged since then.
    acknowledged: Arc<AtomicU64>,
    total_missed: u64,
}

impl MissedCounter {
    /// Updates the count after a receive, and arranges for the deliveries to be counted when they
    /// are acknowledged.
    ///
    /// A new offset shows that the subscription had to be created again. The call then returns how
    /// many messages were lost. Otherwise it returns 0.
    pub(super) fn update(
        &self,
        subscription_offset: Option<u64>,
        deliveries: &mut [Delivery],
    ) -> u64 {
        let mut state = lock(&self.state);
        let mut lost = 0;
        if subscription_offset != state.subscription_offset {
            if let Some(old_offset) = state.subscription_offset
                && let Some(new_offset) = subscription_offset
            {
                let sent = new_offset.saturating_sub(old_offset);
                lost = sent.saturating_sub(state.acknowledged.load(Relaxed));
            }
            state.subscription_offset = subscription_offset;
            state.acknowledged = Arc::default();
            state.total_missed += lost;
        }
        for delivery in deliveries {
            delivery.ack_counter = Some(state.acknowledged.clone());
        }
        lost
    }

    pub(super) fn total(&self) -> u64 {
        lock(&self.state).total_missed
    }
}
