//! Counting what a subscription that is not durable has missed because it expired.

use crate::Delivery;
use csf_core::internal::lock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

#[derive(Debug, Default)]
pub(super) struct Missed(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    /// How many messages the topic had got when the subscription was last made.
    subscription_offset: Option<u64>,
    /// How many the subscription has acknowledged since.
    acknowledged: Arc<AtomicU64>,
    missed: u64,
}

impl Missed {
    /// Follows each receive. If the subscription had to be made again, this gives the number of
    /// messages that are lost.
    pub(super) fn update(
        &self,
        subscription_offset: Option<u64>,
        deliveries: &mut [Delivery],
    ) -> u64 {
        let mut state = lock(&self.0);
        let mut lost = 0;
        if subscription_offset != state.subscription_offset {
            let sent = subscription_offset
                .zip(state.subscription_offset)
                .map_or(0, |(new, old)| new.saturating_sub(old));
            lost = sent.saturating_sub(state.acknowledged.load(Relaxed));
            *state = State {
                subscription_offset,
                acknowledged: Arc::default(),
                missed: state.missed + lost,
            };
        }
        for delivery in deliveries {
            delivery.ack_counter = Some(state.acknowledged.clone());
        }
        lost
    }

    pub(super) fn total(&self) -> u64 {
        lock(&self.0).missed
    }
}
