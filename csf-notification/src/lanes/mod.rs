//! The third hop. Each lane is a task of its own, so that none waits for another.

mod breaker;
mod bulk;
mod dispatch;
mod single;
mod split;

use crate::dead::DeadLetter;
use crate::service::{Context, Stopped};
use crate::transports::Way;
use csf_message_handling::{Lane, Notice};
use csf_queue::frame::{Frame, FrameError, Kind};
use csf_queue::{Delivery, Queue, QueueError, Receive};
use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::task::JoinSet;

const LOOK_AT_TABLES: Duration = Duration::from_millis(250);
const LOOK_AT_QUEUES: Duration = Duration::from_secs(3);

/// Starts a task for every lane that the tables name or that has a queue. So the backlog of a deleted
/// distribution is still worked off, into dead letters.
pub(crate) async fn supervise(context: Arc<Context>) -> Result<(), Stopped> {
    context.wait_until(|context| context.directory.peek().is_complete).await?;
    let (mut started, mut tasks, lane_count) = (HashSet::new(), JoinSet::new(), Arc::<AtomicUsize>::default());
    let (mut catalogue, mut listed) = (None, None::<Instant>);
    loop {
        let mut lanes = Vec::new();
        let current = context.catalogue.get();
        if !catalogue.replace(current.clone()).is_some_and(|known| Arc::ptr_eq(&known, &current)) {
            lanes.extend(current.lanes().iter().cloned().chain([Lane::unrouted()]));
        } else if listed.is_none_or(|listed| listed.elapsed() > LOOK_AT_QUEUES) {
            let Ok(queues) = context.unless_stopped(context.layout.lane_queues()).await else { break };
            lanes.extend(queues.into_iter().flatten().map(|(lane, _)| lane));
            listed = Some(Instant::now());
        } else if context.sleep(LOOK_AT_TABLES).await.is_err() {
            break;
        }
        lanes.retain(|lane| started.insert(lane.clone()));
        lane_count.store(started.len(), Relaxed);
        for lane in lanes {
            if let Err(error) = start(&context, lane, &lane_count, &mut tasks) {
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
    lane_count: &Arc<AtomicUsize>,
    tasks: &mut JoinSet<Result<(), Stopped>>,
) -> Result<(), QueueError> {
    let (queue, waiting) = (context.layout.frames(&lane)?, VecDeque::new());
    let frames =
        FrameSource { context: context.clone(), lane: lane.clone(), queue, waiting, lane_count: lane_count.clone() };
    match context.transports.way(&lane) {
        Way::Bulk(transport) => tasks.spawn(bulk::run(frames, transport)),
        Way::Addressed(transport) => {
            let queue = context.layout.addressed(&lane)?;
            let sender = Arc::new(single::Sender { context: context.clone(), lane, queue, transport });
            let (is_starving, starving) = tokio::sync::watch::channel(false);
            tasks.spawn(split::run(frames, sender.clone(), starving));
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
    lane_count: Arc<AtomicUsize>,
}

impl FrameSource {
    /// Frames of about `bytes` when unpacked, or less where many lanes share the memory. What is not a frame of
    /// notices is dealt with here.
    async fn next(&mut self, bytes: usize) -> Result<(Vec<Delivery>, Vec<Frame>), Stopped> {
        const FOR_ALL_LANES: usize = 16 << 20;
        let bytes = bytes.min(FOR_ALL_LANES / self.lane_count.load(Relaxed).max(1));
        if self.waiting.is_empty() {
            self.waiting = self.context.receive(&self.queue, Receive::up_to(1000).bytes(bytes / 3)).await?.into();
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
                Err(error) => set_aside(&self.context, &self.lane, &self.queue, delivery, error).await?,
            }
        }
        if self.context.stop.is_cancelled() { Err(Stopped) } else { Ok((deliveries, frames)) }
    }

    /// The notices of the frames. A frame with one that cannot be read is also kept whole as a dead letter.
    async fn notices<'a>(&self, deliveries: &[Delivery], frames: &'a [Frame]) -> Result<Vec<Notice<'a>>, Stopped> {
        let mut notices = Vec::with_capacity(frames.iter().map(Frame::count).sum());
        for (delivery, frame) in deliveries.iter().zip(frames) {
            let expected = notices.len() + frame.count();
            notices.extend(frame.records().filter_map(Notice::decode));
            if notices.len() < expected {
                let error = FrameError::Malformed("one of its events cannot be read");
                self.context
                    .bury(DeadLetter::malformed(self.queue.name(), &self.lane, delivery.queued(), &error))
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
        context.bury(DeadLetter::malformed(queue.name(), lane, delivery.queued(), &error)).await?;
        context.settled(delivery.ack()).await;
    }
    Ok(())
}
