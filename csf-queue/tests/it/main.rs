//! Both back ends through one conformance suite, what is peculiar to each, and frames.

#![allow(clippy::unwrap_used, reason = "tests")]

mod conformance;
mod embedded;
mod frames;
mod full;
mod messaging;
mod missed;
mod nats;
mod nats_limits;
mod replaced;

use csf_queue::{Broker, Delivery, Limits, Queue};
use std::time::Duration;

/// Only ends a test that would hang.
const DEADLINE: Duration = Duration::from_secs(40);

fn broker(queue_settings: &str) -> Broker {
    Broker::new(
        &csf_core::Settings::from_toml(&format!("[queue]\n{queue_settings}"), "/")
            .unwrap()
            .queue,
    )
}

async fn take(queue: &Queue, count: usize) -> Vec<Delivery> {
    let mut taken = Vec::new();
    while taken.len() < count {
        let more = queue
            .receive(Limits::up_to(count - taken.len()).wait(DEADLINE))
            .await
            .unwrap();
        assert!(
            !more.is_empty(),
            "only {} of {count} messages came",
            taken.len()
        );
        taken.extend(more);
    }
    taken
}

fn bodies(deliveries: &[Delivery]) -> Vec<String> {
    deliveries
        .iter()
        .map(|delivery| String::from_utf8_lossy(delivery.message().body()).into())
        .collect()
}
