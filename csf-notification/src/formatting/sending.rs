//! Sending each formatted batch to its lanes, and settling the messages that the batch was made
//! from.
//!
//! An *output* is a place that part of a batch goes to: one lane, or the dead letters. A batch is
//! *held* while the formatter keeps its messages unsettled, because a slow output is still at work
//! in the background.

use super::deferred::{Completion, Deferred, Output, Progress};
use super::lane_writer::{self, BlockedBy, LaneWriter};
use super::{FormatterContext, fast_path};
use crate::control::{Control, Stopped, until_stopped};
use crate::dead::DeadLetter;
use crate::error::NotificationError;
use crate::tasks::Tasks;
use csf_core::internal::lock;
use csf_message_handling::Lane;
use csf_message_handling::internal::UnpackedFrame;
use csf_message_handling::internal::{Formatted, Rejected};
use csf_queue::{Delivery, QueueError};
use futures_util::future::{BoxFuture, join_all};
use futures_util::{StreamExt, TryStreamExt};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Mutex, Semaphore, mpsc, watch};

/// How long an output holds up the others once its queue has failed.
const WAIT_FOR_QUEUE: Duration = Duration::from_secs(1);
/// How long an output holds up the others once it has begun to write dead letters.
const WAIT_FOR_DEAD_LETTERS: Duration = Duration::from_secs(10);
const MAX_CONCURRENT_SENDS: usize = 256;
/// How many batches may stay in memory until their sends in the background have ended.
const MAX_HELD_BATCHES: usize = 32;

/// Some messages of the message queue, formatted.
pub(super) struct FormattedBatch {
    pub(super) formatted: Formatted,
    pub(super) deliveries: Vec<Delivery>,
    pub(super) progress: Arc<Progress>,
    pub(super) was_deferred: bool,
}

type Work = BoxFuture<'static, Result<(), Stopped>>;

/// One send to one output.
struct PendingSend {
    output: Output,
    work: Work,
    blocked_by: watch::Receiver<BlockedBy>,
}

/// A send that the formatter has finished waiting for.
struct AwaitedSend {
    output: Output,
    /// What is left of the send, if it has not ended.
    unfinished: Option<Work>,
}

struct BatchSender {
    context: Arc<FormatterContext>,
    /// A lane writer is locked by the send that is using it, which may belong to an earlier batch.
    lane_writers: HashMap<Lane, Arc<Mutex<LaneWriter>>>,
    /// Locked while the rejected messages of a batch are being written as dead letters.
    writing_rejected: Arc<Mutex<()>>,
    /// The sends that the formatter no longer waits for.
    background: Tasks<NotificationError>,
    held_batches: Arc<Semaphore>,
    deferred: Arc<std::sync::Mutex<Deferred>>,
}

pub(super) async fn run(
    context: Arc<FormatterContext>,
    mut batches: mpsc::Receiver<FormattedBatch>,
    deferred: Arc<std::sync::Mutex<Deferred>>,
) -> Result<(), NotificationError> {
    let mut sender = BatchSender {
        context: context.clone(),
        lane_writers: HashMap::new(),
        writing_rejected: Arc::default(),
        background: Tasks::new(context.control.stop.clone()),
        held_batches: Arc::new(Semaphore::new(MAX_HELD_BATCHES)),
        deferred,
    };
    let mut finished = Vec::new();
    loop {
        let acknowledge = context.control.settle(Delivery::ack_all(finished));
        let send_next = async {
            let Some(batch) = sender.background.watch_during(batches.recv()).await? else {
                return Ok(None);
            };
            Ok::<_, NotificationError>(sender.send(batch).await.ok())
        };
        let ((), sent) = tokio::join!(acknowledge, send_next);
        match sent? {
            Some(deliveries) => finished = deliveries,
            // The service limits how long a stop may take.
            None => return sender.background.stop(Duration::MAX).await,
        }
    }
}

/// Leaves messages on the message queue for a while.
pub(super) async fn defer(
    control: &Control,
    deliveries: Vec<Delivery>,
    deferred: &std::sync::Mutex<Deferred>,
) {
    let retries = deliveries
        .into_iter()
        .map(|delivery| delivery.retry_after(lock(deferred).delay()));
    let results = join_all(retries).await;
    control
        .settle(async { results.into_iter().collect() })
        .await;
}

impl BatchSender {
    /// Returns the batch's deliveries if all their events are durable. Otherwise it holds or defers
    /// the deliveries, and returns none.
    async fn send(&mut self, batch: FormattedBatch) -> Result<Vec<Delivery>, Stopped> {
        let FormattedBatch {
            formatted,
            deliveries,
            mut progress,
            was_deferred,
        } = batch;
        if was_deferred {
            for delivery in &deliveries {
                lock(&self.deferred).forget(delivery.queued());
            }
        } else {
            self.context.monitor.count_overall(|counts| {
                counts.accepted += formatted.accepted;
                counts.filtered += formatted.filtered;
                counts.unrouted += formatted.unrouted;
            });
        }
        let outputs = self.send_to_outputs(formatted, &mut progress).await?;
        // This is `None` if some output was too busy even to begin.
        let sends: Option<Vec<_>> = outputs
            .iter()
            .map(|output| progress.sends.get(output).cloned())
            .collect();
        if sends
            .as_ref()
            .is_some_and(|sends| sends.iter().all(Completion::is_complete))
        {
            return Ok(deliveries);
        }
        // While we hold the messages, no other notifier takes them and sends their events again.
        // A notifier without lanes cannot hand off, so it defers the messages for one that can.
        if let Some(sends) = sends
            && self.context.can_hand_off()
            && let Ok(permit) = self.held_batches.clone().try_acquire_owned()
        {
            let control = self.context.control.clone();
            let acknowledge_later = async move {
                let _permit = permit;
                control
                    .unless_stopped(join_all(sends.iter().map(Completion::wait)))
                    .await?;
                control.settle(Delivery::ack_all(deliveries)).await;
                Ok(())
            };
            self.background
                .spawn("a held batch", until_stopped(acknowledge_later));
        } else {
            for delivery in &deliveries {
                lock(&self.deferred).remember(delivery.queued(), progress.clone());
            }
            defer(&self.context.control, deliveries, &self.deferred).await;
        }
        Ok(Vec::new())
    }

    /// Sends to each output that `progress` does not have yet, and returns all the outputs.
    async fn send_to_outputs(
        &mut self,
        formatted: Formatted,
        progress: &mut Arc<Progress>,
    ) -> Result<Vec<Output>, Stopped> {
        let Formatted {
            lanes, rejected, ..
        } = formatted;
        let allows_fast_path = lanes.len() <= fast_path::MAX_LANES;
        let mut outputs = Vec::new();
        let mut sends = Vec::new();
        for (lane, frames) in lanes {
            let output = Output::Lane(lane.clone());
            if !progress.sends.contains_key(&output) {
                sends.extend(self.prepare_for_lane(lane, frames, allows_fast_path));
            }
            outputs.push(output);
        }
        if !rejected.is_empty() {
            if !progress.sends.contains_key(&Output::DeadLetters) {
                sends.extend(self.prepare_for_dead_letters(rejected));
            }
            outputs.push(Output::DeadLetters);
        }
        let waits: Vec<_> = sends
            .into_iter()
            .map(|send| wait_for(&self.context, send))
            .collect();
        let waits = futures_util::stream::iter(waits).buffer_unordered(MAX_CONCURRENT_SENDS);
        for AwaitedSend { output, unfinished } in waits.try_collect::<Vec<_>>().await? {
            let completion = self.finish_in_background(unfinished);
            Arc::make_mut(progress).sends.insert(output, completion);
        }
        Ok(outputs)
    }

    fn finish_in_background(&mut self, unfinished: Option<Work>) -> Completion {
        let completion = Completion::default();
        let Some(work) = unfinished else {
            completion.complete();
            return completion;
        };
        let when_done = completion.clone();
        let finish = async move {
            work.await?;
            when_done.complete();
            Ok(())
        };
        self.background
            .spawn("a send to a lane", until_stopped(finish));
        completion
    }

    fn lane_writer(&mut self, lane: &Lane) -> Result<Arc<Mutex<LaneWriter>>, QueueError> {
        if let Some(lane_writer) = self.lane_writers.get(lane) {
            return Ok(lane_writer.clone());
        }
        let lane_writer = Arc::new(Mutex::new(LaneWriter::new(&self.context, lane)?));
        self.lane_writers.insert(lane.clone(), lane_writer.clone());
        Ok(lane_writer)
    }

    /// Returns `None` while the lane is busy with an earlier batch.
    fn prepare_for_lane(
        &mut self,
        lane: Lane,
        frames: Vec<UnpackedFrame>,
        allows_fast_path: bool,
    ) -> Option<PendingSend> {
        let context = self.context.clone();
        let output = Output::Lane(lane.clone());
        let (report, blocked_by) = watch::channel(BlockedBy::Nothing);
        let work: Work = match self.lane_writer(&lane) {
            Ok(lane_writer) => {
                let lane_writer = lane_writer.try_lock_owned().ok()?;
                Box::pin(async move {
                    LaneWriter::send(lane_writer, &context, frames, allows_fast_path, &report).await
                })
            }
            Err(error) => Box::pin(async move {
                lane_writer::make_dead_letters(
                    &context,
                    &lane,
                    &lane_writer::pack(frames),
                    &error.to_string(),
                )
                .await
            }),
        };
        Some(PendingSend {
            output,
            work,
            blocked_by,
        })
    }

    /// Returns `None` while the rejected messages of an earlier batch are still being written.
    fn prepare_for_dead_letters(&self, rejected: Vec<Rejected>) -> Option<PendingSend> {
        let guard = self.writing_rejected.clone().try_lock_owned().ok()?;
        let context = self.context.clone();
        let work = async move {
            let _guard = guard;
            let queue = context.queues.messages.name();
            let mut letters = Vec::new();
            for Rejected {
                key,
                event,
                bytes,
                error,
            } in rejected
            {
                letters.extend(DeadLetter::unreadable(queue, key, event, &bytes, &error));
            }
            context.dead_letters.write(letters).await
        };
        let (_, blocked_by) = watch::channel(BlockedBy::DeadLetters);
        Some(PendingSend {
            output: Output::DeadLetters,
            work: Box::pin(work),
            blocked_by,
        })
    }
}

/// Waits until the send has ended, or has held up the other outputs for long enough.
async fn wait_for(context: &FormatterContext, send: PendingSend) -> Result<AwaitedSend, Stopped> {
    let PendingSend {
        output,
        mut work,
        blocked_by,
    } = send;
    let has_ended = tokio::select! {
        biased;
        result = &mut work => result.map(|()| true)?,
        () = Box::pin(time_is_up(context, blocked_by)) => false,
    };
    Ok(AwaitedSend {
        output,
        unfinished: (!has_ended).then_some(work),
    })
}

/// Completes some time after the send has met an obstacle.
///
/// It does not complete while the message queue is down too. There is then no other batch to go on
/// with, and waiting keeps the order.
async fn time_is_up(context: &FormatterContext, mut blocked_by: watch::Receiver<BlockedBy>) {
    let met = blocked_by
        .wait_for(|blocked_by| *blocked_by != BlockedBy::Nothing)
        .await
        .map(|blocked_by| *blocked_by);
    let mut time_limit = match met {
        Ok(BlockedBy::Queue) => WAIT_FOR_QUEUE,
        Ok(_) => WAIT_FOR_DEAD_LETTERS,
        Err(_) => std::future::pending().await,
    };
    let is_queue_up = async || context.queues.messages.backlog().await.is_ok();
    loop {
        let was_queue_up = is_queue_up().await;
        tokio::time::sleep(time_limit).await;
        if was_queue_up && is_queue_up().await {
            return;
        }
        // After an outage, the send must get the time for its next retry.
        time_limit = time_limit.max(3 * WAIT_FOR_QUEUE);
    }
}
