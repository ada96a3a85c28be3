//! What every task of a running service needs: to know when to stop, and to outlast an outage of
//! the queue.

use crate::error::NotificationError;
use crate::error_log::{ErrorLog, LogEntry};
use csf_core::internal::lock;
use csf_core::{Backoff, describe};
use csf_queue::internal::QueueExt;
use csf_queue::{Delivery, Limits, Queue, QueueError};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio_util::sync::CancellationToken;

const QUEUE_RETRY: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
/// With the backoff above, a long outage is logged about once a minute.
const FAILURES_PER_LOG_ENTRY: u32 = 32;
const NEWER_FRAME_DELAY: Duration = Duration::from_secs(30);

/// The service is stopping. Whatever the task holds is dropped, and so goes back to its queue.
#[derive(Debug)]
pub(crate) struct Stopped;

/// Runs a task for which a stop is the normal end.
pub(crate) async fn until_stopped(
    task: impl Future<Output = Result<(), Stopped>>,
) -> Result<(), NotificationError> {
    let (Ok(()) | Err(Stopped)) = task.await;
    Ok(())
}

/// Counts how often one queue operation has failed in a row.
#[derive(Debug, Default)]
pub(crate) struct FailureCount(u32);

impl FailureCount {
    pub(crate) fn delay(&self) -> Duration {
        QUEUE_RETRY.delay(self.0)
    }
}

#[derive(Clone)]
pub(crate) struct Control {
    pub(crate) stop: CancellationToken,
    pub(crate) errors: ErrorLog,
    queue_with_newer_frame: Arc<Mutex<Option<String>>>,
}

impl Control {
    pub(crate) fn new(stop: CancellationToken, errors: ErrorLog) -> Self {
        Self {
            stop,
            errors,
            queue_with_newer_frame: Arc::default(),
        }
    }

    pub(crate) async fn unless_stopped<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> Result<T, Stopped> {
        tokio::select! {
            biased;
            () = self.stop.cancelled() => Err(Stopped),
            result = work => Ok(result),
        }
    }

    pub(crate) async fn sleep(&self, duration: Duration) -> Result<(), Stopped> {
        self.unless_stopped(tokio::time::sleep(duration)).await
    }

    pub(crate) async fn wait_until(&self, condition: impl Fn() -> bool) -> Result<(), Stopped> {
        while !condition() {
            self.sleep(Duration::from_millis(100)).await?;
        }
        Ok(())
    }

    /// Repeats a queue operation until it succeeds. A stop ends the waiting between two attempts,
    /// but never an attempt. `message` is what the log says of a failure.
    pub(crate) async fn retry_until_stopped<T, E, F>(
        &self,
        message: &'static str,
        mut operation: impl FnMut() -> F,
    ) -> Result<T, Stopped>
    where
        F: Future<Output = Result<T, E>>,
        E: std::error::Error,
    {
        let mut failures = FailureCount::default();
        loop {
            match operation().await {
                Ok(value) => return Ok(value),
                Err(error) => {
                    let entry = LogEntry::new(message, describe(&error));
                    self.count_failure(&mut failures, entry).await;
                }
            }
            self.sleep(failures.delay()).await?;
        }
    }

    /// Logs the first failure of an outage, and then one from time to time.
    pub(crate) async fn count_failure(&self, failures: &mut FailureCount, entry: LogEntry) {
        if failures.0.is_multiple_of(FAILURES_PER_LOG_ENTRY) {
            self.errors.write(entry).await;
        }
        failures.0 = failures.0.saturating_add(1);
    }

    /// Repeats a receive until it succeeds.
    pub(crate) async fn receive(
        &self,
        queue: &Queue,
        limits: Limits,
    ) -> Result<Vec<Delivery>, Stopped> {
        let mut failures = FailureCount::default();
        loop {
            match self.unless_stopped(queue.receive(limits)).await? {
                Ok(deliveries) => return Ok(deliveries),
                Err(error) => {
                    let entry = LogEntry::new("cannot receive", describe(&error));
                    self.count_failure(&mut failures, entry.in_queue(queue.name()))
                        .await;
                }
            }
            // A queue that has no stream still gets messages by handoff.
            let pause = tokio::time::timeout(failures.delay(), queue.wait_for_handoff());
            let _ = self.unless_stopped(pause).await?;
        }
    }

    /// Returns what is ready now. A failure gives nothing, and is left for the next
    /// [`receive`](Self::receive) to report.
    pub(crate) async fn receive_ready(
        &self,
        queue: &Queue,
        limits: Limits,
    ) -> Result<Vec<Delivery>, Stopped> {
        let receive = queue.receive(limits.wait(Duration::ZERO));
        Ok(self.unless_stopped(receive).await?.unwrap_or_default())
    }

    /// Awaits an acknowledgement or a retry request. A failure only means that the work comes
    /// again.
    pub(crate) async fn settle(&self, settlement: impl Future<Output = Result<(), QueueError>>) {
        if let Err(error) = settlement.await {
            let message = "cannot settle a delivery, so it will come again";
            self.errors
                .write(LogEntry::new(message, describe(&error)))
                .await;
        }
    }

    /// Leaves a frame from a newer version of CSF for a notifier that can read it, and logs that.
    pub(crate) async fn leave_newer_frame(&self, queue: &Queue, delivery: Delivery) {
        self.settle(delivery.retry_after(NEWER_FRAME_DELAY)).await;
        let error = NotificationError::NewerFrame {
            queue: queue.name().into(),
        };
        let entry = LogEntry::new("cannot read a frame", error).in_queue(queue.name());
        self.errors.write(entry).await;
        *lock(&self.queue_with_newer_frame) = Some(queue.name().into());
    }

    /// Returns the name of a queue in which a frame from a newer version has been found.
    pub(crate) fn queue_with_newer_frame(&self) -> Option<String> {
        lock(&self.queue_with_newer_frame).clone()
    }
}
