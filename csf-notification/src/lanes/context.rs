//! What the tasks of one lane share.

use super::retry::{RetryContext, RetryPolicy};
use crate::control::{Control, Stopped};
use crate::dead::{DeadLetter, DeadLetterWriter};
use crate::directory::Directory;
use crate::error_log::LogEntry;
use crate::failure::Failure;
use crate::monitor::Monitor;
use crate::trace::Tracer;
use csf_core::{Settings, Timestamp};
use csf_data_access::internal::Watched;
use csf_message_handling::internal::{LaneExt, NoticeExt};
use csf_message_handling::{Lane, Notice};
use csf_queue::internal::FrameError;
use csf_queue::{Delivery, Queue};
use std::sync::Arc;

pub(super) struct LaneContext {
    pub(super) lane: Lane,
    pub(super) settings: Arc<Settings>,
    pub(super) control: Control,
    pub(super) directory: Watched<Directory>,
    pub(super) dead_letters: Arc<DeadLetterWriter>,
    pub(super) tracer: Tracer,
    pub(super) monitor: Monitor,
}

/// Where a lane leads.
pub(super) struct Lookup<T> {
    /// The lane's `notif_destination`, if it has one.
    pub(super) destination: Option<String>,
    /// What the transport has found behind that destination.
    pub(super) result: Result<T, Failure>,
}

impl LaneContext {
    /// Reads the clock and the lane's policy, for a decision.
    pub(super) fn retry_context(&self) -> RetryContext {
        let directory = self.directory.peek();
        let retry = &self.settings.notification.retry;
        let lane_policy = directory.policies.get(&self.lane);
        let give_up_after = lane_policy.and_then(|policy| policy.give_up_after);
        RetryContext {
            time: Timestamp::now(),
            policy: RetryPolicy {
                first_delay: retry.first,
                max_delay: retry.longest,
                give_up_after: give_up_after.unwrap_or(retry.give_up_after),
            },
            tables_version: directory.version,
            jitter: fastrand::f64(),
        }
    }

    /// Returns the entry that the error log gets for a failure that will be retried.
    pub(super) fn retry_log_entry(&self, error: &str, attempt: u32) -> LogEntry {
        LogEntry::new("a delivery failed, and the lane will try again", error)
            .in_lane(&self.lane)
            .at_attempt(attempt)
    }

    /// Finds the lane's destination, and what `resolve` finds behind it.
    ///
    /// The formatter may have seen a new route before our snapshot has the route's destination. So
    /// a failed lookup is permanent only if it also fails in a snapshot that is newer than
    /// `routed_at`.
    pub(super) async fn look_up<T>(
        &self,
        routed_at: Timestamp,
        resolve: impl Fn(&str) -> Result<T, Failure>,
    ) -> Lookup<T> {
        let lookup = self.look_up_in_snapshot(&resolve);
        if lookup.result.is_ok() {
            return lookup;
        }
        drop(lookup);
        let is_snapshot_recent = self.directory.catch_up(routed_at).await;
        let mut lookup = self.look_up_in_snapshot(&resolve);
        if let Err(failure) = &mut lookup.result
            && !is_snapshot_recent
        {
            *failure = Failure::unreachable(format_args!(
                "{failure} (by the last copy of the tables that could be read)"
            ));
        }
        lookup
    }

    fn look_up_in_snapshot<T>(&self, resolve: impl Fn(&str) -> Result<T, Failure>) -> Lookup<T> {
        match self.destination() {
            Ok(destination) => Lookup {
                result: resolve(&destination),
                destination: Some(destination),
            },
            Err(failure) => Lookup {
                result: Err(failure),
                destination: None,
            },
        }
    }

    pub(super) fn destination(&self) -> Result<String, Failure> {
        if self.lane == Lane::unrouted() {
            return Ok(self.settings.notification.default_log.display().to_string());
        }
        self.directory
            .peek()
            .destination(&self.lane)
            .map(String::from)
    }

    /// An operator fixes a table and replays at once, so a replay must use a snapshot that was read
    /// after the replay began. This waits no longer than the regular refresh would take, since the
    /// database may hang.
    pub(super) async fn catch_up_with_replays(&self, notices: &[Notice<'_>]) {
        let replays = notices.iter().filter(|notice| notice.replays() > 0);
        let Some(replayed_at) = replays.map(Notice::routed_at).max() else {
            return;
        };
        let age = Timestamp::now().since(replayed_at);
        let time_limit = self.settings.message_handling.refresh.saturating_sub(age);
        if !time_limit.is_zero() {
            let _ = tokio::time::timeout(time_limit, self.directory.catch_up(replayed_at)).await;
        }
    }

    /// Settles a message that cannot be read, so that the messages behind it go on.
    pub(super) async fn settle_unreadable(
        &self,
        queue: &Queue,
        delivery: Delivery,
        error: FrameError,
    ) -> Result<(), Stopped> {
        if error == FrameError::Newer {
            self.control.leave_newer_frame(queue, delivery).await;
            return Ok(());
        }
        let letters = DeadLetter::malformed(queue.name(), &self.lane, delivery.queued(), &error);
        self.dead_letters.write(letters).await?;
        self.control.settle(delivery.ack()).await;
        Ok(())
    }
}
