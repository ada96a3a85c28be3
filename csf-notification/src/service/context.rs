//! What the tasks of a running service share, and the steps that all of them take alike.

use crate::dead::{DeadLetter, Graveyard};
use crate::directory::Directory;
use crate::error_log::ErrorLog;
use crate::monitor::Monitor;
use crate::queues::Layout;
use crate::trace::Tracer;
use crate::transports::Transports;
use crate::{Failure, NotificationError};
use csf_core::internal::lock;
use csf_core::{Backoff, Settings, Timestamp, describe};
use csf_data_access::Datasources;
use csf_data_access::internal::Watched;
use csf_message_handling::internal::{Catalogue, LaneExt, NoticeExt};
use csf_message_handling::{Lane, Notice};
use csf_queue::internal::QueueExt;
use csf_queue::{Delivery, Limits, Queue, QueueError};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio_util::sync::CancellationToken;

pub(super) const QUEUE_RETRY: Backoff =
    Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
const NEWER_FRAME_PAUSE: Duration = Duration::from_secs(30);

/// The service is stopping. Whatever the task holds is dropped, and so goes back to its queue.
#[derive(Debug)]
pub(crate) struct Stopped;

pub(crate) struct Context {
    pub(crate) settings: Settings,
    pub(super) only: Option<super::Role>,
    pub(super) datasources: Datasources,
    pub(crate) layout: Layout,
    pub(crate) catalogue: Watched<Catalogue>,
    pub(crate) directory: Watched<Directory>,
    pub(crate) transports: Transports,
    pub(super) graveyard: Graveyard,
    pub(crate) tracer: Tracer,
    pub(crate) errors: ErrorLog,
    pub(crate) monitor: Monitor,
    /// A lane's lock is held while its events go to its fallback, so that two recipients of one do
    /// not both send it.
    pub(crate) falling_back: Mutex<HashMap<Lane, Arc<tokio::sync::Mutex<()>>>>,
    pub(super) newer_frame_on: Mutex<Option<String>>,
    pub(crate) stop: CancellationToken,
}

impl Context {
    pub(crate) fn has_tables(&self) -> bool {
        self.catalogue.peek().is_complete() && self.directory.peek().is_complete
    }

    pub(crate) fn give_up_after(&self, lane: &Lane) -> Duration {
        let own = self
            .directory
            .peek()
            .policies
            .get(lane)
            .and_then(|policy| policy.give_up_after);
        own.unwrap_or(self.settings.notification.retry.give_up_after)
    }

    pub(crate) async fn unless_stopped<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> Result<T, Stopped> {
        tokio::select! {
            biased;
            () = self.stop.cancelled() => Err(Stopped),
            outcome = work => Ok(outcome),
        }
    }

    pub(crate) async fn sleep(&self, duration: Duration) -> Result<(), Stopped> {
        self.unless_stopped(tokio::time::sleep(duration)).await
    }

    pub(crate) async fn wait_until(&self, holds: impl Fn(&Self) -> bool) -> Result<(), Stopped> {
        while !holds(self) {
            self.sleep(Duration::from_millis(100)).await?;
        }
        Ok(())
    }

    /// Repeats a queue operation until it succeeds. A stop ends the waiting, never an attempt.
    pub(crate) async fn persist<T, F>(
        &self,
        what: &str,
        mut operation: impl FnMut() -> F,
    ) -> Result<T, Stopped>
    where
        F: Future<Output = Result<T, QueueError>>,
    {
        let mut failures = 0;
        loop {
            match operation().await {
                Ok(value) => return Ok(value),
                Err(error) => {
                    self.after_queue_failure(what, &error, &mut failures)
                        .await?
                }
            }
        }
    }

    /// An outage is logged when it starts, and then about once a minute.
    pub(crate) async fn log_queue_failure(
        &self,
        what: &str,
        error: &QueueError,
        failures: &mut u32,
    ) {
        if failures.is_multiple_of(32) {
            self.errors
                .write(format!("cannot {what}: {}", describe(error)))
                .await;
        }
        *failures += 1;
    }

    pub(crate) async fn after_queue_failure(
        &self,
        what: &str,
        error: &QueueError,
        failures: &mut u32,
    ) -> Result<(), Stopped> {
        self.log_queue_failure(what, error, failures).await;
        self.sleep(QUEUE_RETRY.delay(*failures)).await
    }

    /// Repeats a receive until it succeeds. A queue that has no stream still gets messages by
    /// handoff.
    pub(crate) async fn receive(
        &self,
        queue: &Queue,
        limits: Limits,
    ) -> Result<Vec<Delivery>, Stopped> {
        let mut failures = 0;
        loop {
            match self.unless_stopped(queue.receive(limits)).await? {
                Ok(deliveries) => return Ok(deliveries),
                Err(error) => {
                    self.log_queue_failure(
                        &format!("receive from {}", queue.name()),
                        &error,
                        &mut failures,
                    )
                    .await;
                }
            }
            let _ = self
                .unless_stopped(tokio::time::timeout(
                    QUEUE_RETRY.delay(failures),
                    queue.wait_for_handoff(),
                ))
                .await?;
        }
    }

    /// What is ready now. A failure gives nothing, and is left for the next
    /// [`receive`](Self::receive) to report.
    pub(crate) async fn receive_ready(
        &self,
        queue: &Queue,
        limits: Limits,
    ) -> Result<Vec<Delivery>, Stopped> {
        Ok(self
            .unless_stopped(queue.receive(limits.wait(Duration::ZERO)))
            .await?
            .unwrap_or_default())
    }

    /// A failure only means that the work comes again.
    pub(crate) async fn settled(&self, settlement: impl Future<Output = Result<(), QueueError>>) {
        if let Err(error) = settlement.await {
            self.errors
                .write(format!(
                    "cannot settle a delivery, so it will come again: {}",
                    describe(&error)
                ))
                .await;
        }
    }

    /// Returns once the letters are durable, and their events are on their fallback lanes.
    pub(crate) async fn bury(
        &self,
        letters: impl IntoIterator<Item = DeadLetter, IntoIter: Send>,
    ) -> Result<(), Stopped> {
        let mut letters = letters.into_iter();
        loop {
            let some: Vec<_> = letters.by_ref().take(1000).collect();
            if some.is_empty() {
                return Ok(());
            }
            self.persist("keep dead letters", || self.graveyard.keep(&some))
                .await?;
            for letter in &some {
                self.monitor.failed(
                    letter.lane().unwrap_or(&Lane::unrouted()),
                    letter.error(),
                    |counts| counts.dead += 1,
                );
            }
            self.graveyard.announce(&some).await;
            crate::lanes::hand_over(self, &some).await?;
        }
    }

    /// Leaves a frame from a newer version for a notifier that can read it, and raises the alarm.
    pub(crate) async fn leave_newer(&self, queue: &Queue, delivery: Delivery) {
        self.settled(delivery.retry_after(NEWER_FRAME_PAUSE)).await;
        self.errors
            .write(
                NotificationError::NewerFrame {
                    queue: queue.name().into(),
                }
                .to_string(),
            )
            .await;
        *lock(&self.newer_frame_on) = Some(queue.name().into());
    }

    /// An operator mends a table and replays at once, so a replay goes by tables that are no older
    /// than itself. It waits no longer than the regular refresh would take, since the database may
    /// hang.
    pub(crate) async fn catch_up_with_replays(&self, notices: &[Notice<'_>]) {
        let Some(replayed_at) = notices
            .iter()
            .filter(|notice| notice.replays() > 0)
            .map(Notice::routed_at)
            .max()
        else {
            return;
        };
        let patience = self
            .settings
            .message_handling
            .refresh
            .saturating_sub(Timestamp::now().since(replayed_at));
        if !patience.is_zero() {
            let _is_recent =
                tokio::time::timeout(patience, self.directory.catch_up(replayed_at)).await;
        }
    }

    /// A lane's destination, and what `resolve` finds behind it.
    ///
    /// The formatter may have seen a new route before our snapshot has its destination. So a lane
    /// leads nowhere only if it still does in a snapshot that is younger than the event's routing.
    pub(crate) async fn locate<T>(
        &self,
        lane: &Lane,
        routed_at: Timestamp,
        resolve: impl Fn(&str) -> Result<T, Failure>,
    ) -> (Option<String>, Result<T, Failure>) {
        let look = || {
            let destination = match self.directory.peek().destination(lane) {
                _ if *lane == Lane::unrouted() => {
                    self.settings.notification.default_log.display().to_string()
                }
                Ok(destination) => destination.to_owned(),
                Err(failure) => return (None, Err(failure)),
            };
            let found = resolve(&destination);
            (Some(destination), found)
        };
        if let found @ (_, Ok(_)) = look() {
            return found;
        }
        let is_recent = self.directory.catch_up(routed_at).await;
        let (destination, found) = look();
        let doubt = |failure| {
            Failure::unreachable(format_args!(
                "{failure} (by the last copy of the tables that could be read)"
            ))
        };
        (
            destination,
            if is_recent {
                found
            } else {
                found.map_err(doubt)
            },
        )
    }
}
