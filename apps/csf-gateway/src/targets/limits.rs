use super::Failure;
use crate::profile::Profile;
use csf_core::Settings;
use std::time::Duration;
use tokio::time::Instant;

/// The limits of one call.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) max_bytes: usize,
    pub(super) timeout: Duration,
    pub(super) deadline: Instant,
}

impl Limits {
    pub(super) fn starting_now(settings: &Settings, profile: &Profile) -> Self {
        let timeout = profile.call_timeout();
        Self {
            max_bytes: usize::from(settings.gateway.max_payload_mib) << 20,
            timeout,
            deadline: Instant::now() + timeout,
        }
    }

    /// Fails if the work has not ended by the deadline.
    pub(super) async fn enforce<T>(
        self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let outcome = tokio::time::timeout_at(self.deadline, work).await;
        outcome.unwrap_or_else(|_| Err(Failure::timed_out(self.timeout)))
    }
}
