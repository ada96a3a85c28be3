use super::{Context, Stopped};
use csf_core::{Fault, describe};
use csf_queue::internal::{QueueErrorExt, QueueExt};
use csf_queue::{Backlog, Message, Queue, QueueError};
use std::time::{Duration, Instant};

const ESTIMATE_LIFE: Duration = Duration::from_secs(10);

/// Sends to one queue of a lane, unless the lane's backlog is over its quota.
///
/// The quota is ours and not the broker's, since lowering a stream's limit would evict what it
/// holds.
#[derive(Debug)]
pub(crate) struct Quota {
    queue: Queue,
    /// The backlog when it was last asked for, plus all that we have sent since.
    estimate: Option<(Instant, Backlog)>,
    /// The attempts that have failed in a row.
    failures: u32,
}

/// What became of the messages of one attempt to send.
pub(crate) enum Sent {
    Stored,
    /// The messages that are left must become dead letters, for this reason.
    Refused(String),
    /// The back end has no place for the messages that are left. They can be handed off in memory.
    NoRoom,
    /// The messages that are left will never fit, for this reason. They too can be handed off.
    TooLarge(String),
    /// The back end cannot be reached. The messages that are left may or may not be stored.
    Unknown,
}

impl Quota {
    pub(crate) fn new(queue: Queue) -> Self {
        Self {
            queue,
            estimate: None,
            failures: 0,
        }
    }

    pub(crate) fn queue(&self) -> &Queue {
        &self.queue
    }

    /// Makes one attempt, and logs its failure. The messages that are stored leave `messages`.
    pub(crate) async fn send(&mut self, context: &Context, messages: &mut Vec<Message>) -> Sent {
        let error = match self.try_send(context, messages).await {
            Ok(true) => {
                self.failures = 0;
                return Sent::Stored;
            }
            Ok(false) => {
                return Sent::Refused("the lane's backlog is over notification.lane_quota".into());
            }
            Err(error @ QueueError::TooLarge { .. }) => return Sent::TooLarge(describe(&error)),
            Err(error) if !error.is_retryable() => return Sent::Refused(describe(&error)),
            Err(error) => error,
        };
        context
            .log_queue_failure(
                &format!("send to {}", self.queue.name()),
                &error,
                &mut self.failures,
            )
            .await;
        if error.means_no_room() {
            Sent::NoRoom
        } else {
            Sent::Unknown
        }
    }

    /// The pause before another attempt.
    pub(crate) async fn back_off(&self, context: &Context) -> Result<(), Stopped> {
        context
            .sleep(super::context::QUEUE_RETRY.delay(self.failures))
            .await
    }

    async fn try_send(
        &mut self,
        context: &Context,
        messages: &mut Vec<Message>,
    ) -> Result<bool, QueueError> {
        let (quota, most) = (
            &context.settings.notification.lane_quota,
            context.settings.queue.max_messages,
        );
        let has_room = |backlog: &Backlog| {
            backlog.depth < quota.messages.min(most).into()
                && backlog.bytes >> 20 < quota.mib.into()
        };
        let (asked, mut backlog) = match self.estimate.take() {
            Some((asked, backlog)) if asked.elapsed() < ESTIMATE_LIFE && has_room(&backlog) => {
                (asked, backlog)
            }
            _ => (Instant::now(), self.queue.backlog().await?),
        };
        if !has_room(&backlog) {
            return Ok(false);
        }
        backlog.depth += messages.len() as u64;
        backlog.bytes += messages
            .iter()
            .map(|message| message.body().len() as u64)
            .sum::<u64>();
        self.queue.send_frames(messages).await?;
        self.estimate = Some((asked, backlog));
        Ok(true)
    }
}
