//! Sending to one queue of a lane, unless the lane's backlog is over its quota.
//!
//! We enforce the quota ourselves, since lowering a stream's limit would evict what the stream
//! holds.

use crate::control::{Control, FailureCount, Stopped};
use crate::error_log::LogEntry;
use csf_core::{Fault, Settings, describe};
use csf_queue::internal::{QueueErrorExt, QueueExt};
use csf_queue::{Backlog, Message, Queue, QueueError};
use std::time::{Duration, Instant};

const ESTIMATE_LIFETIME: Duration = Duration::from_secs(10);

/// The backlog past which a lane's deliveries become dead letters.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Quota {
    max_messages: u64,
    max_mib: u64,
}

impl Quota {
    pub(crate) fn new(settings: &Settings) -> Self {
        let quota = &settings.notification.lane_quota;
        Self {
            max_messages: quota.messages.min(settings.queue.max_messages).into(),
            max_mib: quota.mib.into(),
        }
    }

    fn allows(self, backlog: &Backlog) -> bool {
        backlog.depth < self.max_messages && backlog.bytes >> 20 < self.max_mib
    }
}

/// What became of the messages of one attempt to send.
pub(crate) enum SendOutcome {
    Stored,
    /// The messages that are left must become dead letters, for this reason.
    Refused(String),
    /// The back end has no place for the messages that are left. They can be handed off in memory.
    NoRoom,
    /// The messages that are left will never fit, for this reason. They too can be handed off.
    TooLarge(String),
    /// The back end cannot be reached. The messages that are left may or may not be stored.
    Unreachable,
}

/// The backlog when the queue was last asked for it, plus all that we have sent since.
struct Estimate {
    asked_at: Instant,
    backlog: Backlog,
}

pub(crate) struct LaneQueue {
    queue: Queue,
    quota: Quota,
    control: Control,
    estimate: Option<Estimate>,
    failures: FailureCount,
}

impl LaneQueue {
    pub(crate) fn new(queue: Queue, quota: Quota, control: Control) -> Self {
        Self {
            queue,
            quota,
            control,
            estimate: None,
            failures: FailureCount::default(),
        }
    }

    pub(crate) fn queue(&self) -> &Queue {
        &self.queue
    }

    /// Makes one attempt, and logs its failure. The messages that are stored leave `messages`.
    pub(crate) async fn send(&mut self, messages: &mut Vec<Message>) -> SendOutcome {
        let error = match self.try_send(messages).await {
            Ok(sent) => {
                self.failures = FailureCount::default();
                return sent;
            }
            Err(error @ QueueError::TooLarge { .. }) => {
                return SendOutcome::TooLarge(describe(&error));
            }
            Err(error) if !error.is_retryable() => return SendOutcome::Refused(describe(&error)),
            Err(error) => error,
        };
        let entry = LogEntry::new("cannot send", describe(&error)).in_queue(self.queue.name());
        self.control.count_failure(&mut self.failures, entry).await;
        if error.means_no_room() {
            SendOutcome::NoRoom
        } else {
            SendOutcome::Unreachable
        }
    }

    /// Waits until the next attempt is due.
    pub(crate) async fn back_off(&self) -> Result<(), Stopped> {
        self.control.sleep(self.failures.delay()).await
    }

    async fn try_send(&mut self, messages: &mut Vec<Message>) -> Result<SendOutcome, QueueError> {
        let is_usable = |estimate: &Estimate| {
            estimate.asked_at.elapsed() < ESTIMATE_LIFETIME && self.quota.allows(&estimate.backlog)
        };
        let mut estimate = match self.estimate.take().filter(is_usable) {
            Some(estimate) => estimate,
            None => Estimate {
                asked_at: Instant::now(),
                backlog: self.queue.backlog().await?,
            },
        };
        if !self.quota.allows(&estimate.backlog) {
            let reason = "the lane's backlog is over notification.lane_quota";
            return Ok(SendOutcome::Refused(reason.into()));
        }
        for message in messages.iter() {
            estimate.backlog.depth += 1;
            estimate.backlog.bytes += message.body().len() as u64;
        }
        self.queue.send_frames(messages).await?;
        self.estimate = Some(estimate);
        Ok(SendOutcome::Stored)
    }
}
