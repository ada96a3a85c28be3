//! The third hop. Each lane is a task of its own, so that none waits for another.

mod batch;
mod batch_size;
mod breaker;
mod bulk;
mod dispatch;
mod fallback;
mod single;
mod split;
mod turns;

pub(crate) use fallback::hand_over;

use crate::dead::DeadLetter;
use crate::service::{Context, Stopped};
use crate::transports::Way;
use csf_message_handling::internal::{LaneExt, NoticeExt};
use csf_message_handling::{Lane, Notice};
use csf_queue::internal::{Frame, FrameError, Kind, QueueExt};
use csf_queue::{Delivery, Limits, Queue, QueueError};
use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::task::JoinSet;
use turns::{Turn, Turns};

const LOOK_AT_TABLES: Duration = Duration::from_millis(250);
const LOOK_AT_QUEUES: Duration = Duration::from_secs(3);

/// Starts a task for every lane that the tables name or that has a queue. So the backlog of a
/// deleted distribution is still worked off, into dead letters.
pub(crate) async fn supervise(context: Arc<Context>) -> Result<(), Stopped> {
    context
        .wait_until(|context| context.directory.peek().is_complete)
        .await?;
    let (mut started, mut tasks, turns) = (HashSet::new(), JoinSet::new(), Arc::new(Turns::new()));
    let (mut catalogue, mut listed) = (None, None::<Instant>);
    loop {
        let mut lanes = Vec::new();
        let current = context.catalogue.get();
        if !catalogue
            .replace(current.clone())
            .is_some_and(|known| Arc::ptr_eq(&known, &current))
        {
            lanes.extend(current.lanes().iter().cloned().chain([Lane::unrouted()]));
        } else if listed.is_none_or(|listed| listed.elapsed() > LOOK_AT_QUEUES) {
            let Ok(queues) = context.unless_stopped(context.layout.lane_queues()).await else {
                break;
            };
            lanes.extend(queues.into_iter().flatten().map(|(lane, _)| lane));
            listed = Some(Instant::now());
        } else if context.sleep(LOOK_AT_TABLES).await.is_err() {
            break;
        }
        lanes.retain(|lane| started.insert(lane.clone()));
        turns.set_lane_count(started.len());
        for lane in lanes {
            if let Err(error) = start(&context, lane, &turns, &mut tasks) {
                context.errors.write(error.to_string()).await;
            }
        }
        // Only a bug ends a lane. The service must then end too, and not go on with a lane missing.
        if let Some(Err(failure)) = tasks.try_join_next() {
            std::panic::resume_unwind(Box::new(failure.to_string()));
        }
    }
    while tasks.join_next().await.is_some() {}
    Err(Stopped)
}

fn start(
    context: &Arc<Context>,
    lane: Lane,
    turns: &Arc<Turns>,
    tasks: &mut JoinSet<Result<(), Stopped>>,
) -> Result<(), QueueError> {
    let (queue, waiting) = (context.layout.frames(&lane)?, VecDeque::new());
    // A metric that appears only with its first event hides that event from a rate.
    context.monitor.count(&lane, |_| {});
    let frames = FrameSource {
        context: context.clone(),
        lane: lane.clone(),
        queue,
        waiting,
        turns: turns.clone(),
        turn: None,
    };
    match context.transports.way(&lane) {
        Way::Bulk(transport) => tasks.spawn(bulk::run(frames, transport)),
        Way::Addressed(transport) => {
            let (queue, digests) = (
                context.layout.addressed(&lane)?,
                context.layout.digests(&lane)?,
            );
            tasks.spawn(crate::digest::send_when_due(
                context.clone(),
                lane.clone(),
                digests.clone(),
                frames.queue.using_reserve(),
            ));
            let sender = Arc::new(single::Sender {
                context: context.clone(),
                lane,
                queue,
                transport,
            });
            let (is_starving, starving) = tokio::sync::watch::channel(false);
            tasks.spawn(split::run(frames, sender.clone(), digests, starving));
            tasks.spawn(dispatch::run(sender, is_starving))
        }
    };
    Ok(())
}

/// The frames of one lane, unpacked a few at a time.
struct FrameSource {
    context: Arc<Context>,
    lane: Lane,
    queue: Queue,
    waiting: VecDeque<Delivery>,
    turns: Arc<Turns>,
    turn: Option<Turn>,
}

impl FrameSource {
    /// Frames of about `bytes` when unpacked, or less where many lanes share the memory. What is
    /// not a frame of notices is dealt with here.
    async fn next(&mut self, mut bytes: usize) -> Result<(Vec<Delivery>, Vec<Frame>), Stopped> {
        let (share, limits) = (self.turns.share(), |bytes| {
            Limits::up_to(1000).bytes(bytes / 3)
        });
        self.turn = None;
        if self.waiting.is_empty() {
            self.waiting = self
                .context
                .receive(&self.queue, limits(bytes.min(share)))
                .await?
                .into();
        }
        if !self.waiting.is_empty() && bytes > share.max(turns::WORTH_A_TURN) {
            self.turn = self.context.unless_stopped(self.turns.take()).await?;
        }
        let held: usize = self
            .waiting
            .iter()
            .map(|delivery| 3 * delivery.message().body().len())
            .sum();
        match self.turn {
            Some(_) if held < bytes => {
                self.waiting.extend(
                    self.context
                        .receive_ready(&self.queue, limits(bytes - held))
                        .await?,
                );
            }
            Some(_) => {}
            None => bytes = bytes.min(share),
        }
        let (mut deliveries, mut frames, mut size) = (Vec::new(), Vec::new(), 0);
        while size < bytes
            && let Some(delivery) = self.waiting.pop_front()
        {
            match Frame::decode_as(Kind::Notices, delivery.message().body()) {
                Ok(frame) => {
                    size += frame.size();
                    frames.push(frame);
                    deliveries.push(delivery);
                }
                Err(error) => {
                    set_aside(&self.context, &self.lane, &self.queue, delivery, error).await?
                }
            }
        }
        if self.context.stop.is_cancelled() {
            Err(Stopped)
        } else {
            Ok((deliveries, frames))
        }
    }

    /// As [`next`](Self::next), but it does not wait for a frame.
    async fn ready(&mut self, bytes: usize) -> Result<(Vec<Delivery>, Vec<Frame>), Stopped> {
        if self.waiting.is_empty() {
            let limits = Limits::up_to(1000).bytes(bytes.min(self.turns.share()) / 3);
            self.waiting = self
                .context
                .receive_ready(&self.queue, limits)
                .await?
                .into();
        }
        if self.waiting.is_empty() {
            Ok(Default::default())
        } else {
            self.next(bytes).await
        }
    }

    /// The notices of the frames. A frame with one that cannot be read is also kept whole as a dead
    /// letter.
    async fn notices<'a>(
        &self,
        deliveries: &[Delivery],
        frames: &'a [Frame],
    ) -> Result<Vec<Notice<'a>>, Stopped> {
        let mut notices = Vec::with_capacity(frames.iter().map(Frame::count).sum());
        for (delivery, frame) in deliveries.iter().zip(frames) {
            let expected = notices.len() + frame.count();
            notices.extend(frame.records().filter_map(Notice::decode));
            if notices.len() < expected {
                let error = FrameError::Malformed("one of its events cannot be read");
                self.context
                    .bury(DeadLetter::malformed(
                        self.queue.name(),
                        &self.lane,
                        delivery.queued(),
                        &error,
                    ))
                    .await?;
            }
        }
        Ok(notices)
    }
}

/// Settles a message that cannot be read, so that its neighbours go on.
async fn set_aside(
    context: &Context,
    lane: &Lane,
    queue: &Queue,
    delivery: Delivery,
    error: FrameError,
) -> Result<(), Stopped> {
    if error == FrameError::Newer {
        context.leave_newer(queue, delivery).await;
    } else {
        context
            .bury(DeadLetter::malformed(
                queue.name(),
                lane,
                delivery.queued(),
                &error,
            ))
            .await?;
        context.settled(delivery.ack()).await;
    }
    Ok(())
}
