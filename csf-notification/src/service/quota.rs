use super::{Context, Stopped};
use csf_core::{Fault, describe};
use csf_queue::{Backlog, Message, Queue, QueueError};
use std::time::{Duration, Instant};

const ESTIMATE_LIFE: Duration = Duration::from_secs(10);

/// Sends to one queue of a lane, unless the lane's backlog is over its quota.
///
/// The quota is ours and not the broker's, since lowering a stream's limit would evict what it holds.
#[derive(Debug)]
pub(crate) struct Quota {
    queue: Queue,
    /// The backlog when it was last asked for, plus all that we have sent since.
    estimate: Option<(Instant, Backlog)>,
}

impl Quota {
    pub(crate) fn new(queue: Queue) -> Self {
        Self { queue, estimate: None }
    }

    /// The inner error says why the messages must become dead letters instead.
    pub(crate) async fn send(
        &mut self,
        context: &Context,
        messages: &[Message],
    ) -> Result<Result<(), String>, Stopped> {
        let mut failures = 0;
        loop {
            match self.try_send(context, messages).await {
                Ok(true) => return Ok(Ok(())),
                Ok(false) => return Ok(Err("the lane's backlog is over notification.lane_quota".into())),
                Err(error) if !error.is_retryable() => return Ok(Err(describe(&error))),
                Err(error) => {
                    context
                        .after_queue_failure(&format!("send to {}", self.queue.name()), &error, &mut failures)
                        .await?;
                }
            }
        }
    }

    async fn try_send(&mut self, context: &Context, messages: &[Message]) -> Result<bool, QueueError> {
        let (quota, most) = (&context.settings.notification.lane_quota, context.settings.queue.max_messages);
        let has_room = |backlog: &Backlog| {
            backlog.depth < quota.messages.min(most).into() && backlog.bytes >> 20 < quota.mib.into()
        };
        let (asked, mut backlog) = match self.estimate.take() {
            Some((asked, backlog)) if asked.elapsed() < ESTIMATE_LIFE && has_room(&backlog) => (asked, backlog),
            _ => (Instant::now(), self.queue.backlog().await?),
        };
        if !has_room(&backlog) {
            return Ok(false);
        }
        self.queue.send_all(messages.to_vec()).await?;
        backlog.depth += messages.len() as u64;
        backlog.bytes += messages.iter().map(|message| message.body().len() as u64).sum::<u64>();
        self.estimate = Some((asked, backlog));
        Ok(true)
    }
}
