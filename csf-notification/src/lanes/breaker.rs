//! What a lane knows of a destination that is down: when to probe it, and what to give up.

use crate::directory::Directory;
use crate::service::{Context, Stopped};
use csf_core::settings::RetrySettings;
use csf_core::{Backoff, Timestamp};
use csf_message_handling::Lane;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

pub(super) fn backoff(retry: &RetrySettings) -> Backoff {
    Backoff::new(retry.first, retry.longest)
}

pub(super) fn gave_up(context: &Context, lane: &Lane, error: &str) -> String {
    format!(
        "gave up after {}: {error}",
        humantime::format_duration(context.give_up_after(lane))
    )
}

/// A run of failures.
pub(super) struct Outage {
    pub(super) failures: u32,
    pub(super) error: String,
    last_failure: Timestamp,
    probe_at: Instant,
    directory: Arc<Directory>,
}

impl Outage {
    /// The outage after one more failure.
    pub(super) fn after(earlier: Option<Self>, context: &Context, error: String) -> Self {
        let failures = earlier.map_or(1, |outage| outage.failures.saturating_add(1));
        let probe_at =
            Instant::now() + backoff(&context.settings.notification.retry).delay(failures);
        Self {
            failures,
            error,
            last_failure: Timestamp::now(),
            probe_at,
            directory: context.directory.get(),
        }
    }

    /// Whether the destination was still down when this delivery's time ran out. Age alone is not
    /// enough: a notifier that was off for two days must still try.
    pub(super) fn has_outlasted(
        &self,
        context: &Context,
        lane: &Lane,
        routed_at: Timestamp,
    ) -> bool {
        routed_at + context.give_up_after(lane) <= self.last_failure
    }

    /// A change to the destinations may be the mend, and a delivery whose time has run out must not
    /// keep its fallback waiting. So neither waits for the backoff.
    pub(super) fn is_probe_due(
        &self,
        context: &Context,
        lane: &Lane,
        routed_at: Timestamp,
    ) -> bool {
        let last_try_at = (routed_at + context.give_up_after(lane))
            .max(self.last_failure + context.settings.notification.retry.first);
        Instant::now() >= self.probe_at
            || Timestamp::now() >= last_try_at
            || !Arc::ptr_eq(&self.directory, &context.directory.peek())
    }

    pub(super) async fn wait_for_probe(
        &self,
        context: &Context,
        lane: &Lane,
        routed_at: Timestamp,
    ) -> Result<(), Stopped> {
        while !self.is_probe_due(context, lane, routed_at) {
            context
                .sleep((self.probe_at - Instant::now()).min(Duration::from_millis(250)))
                .await?;
        }
        Ok(())
    }
}
