//! How the formatter's frames reach one lane: straight to its file, through its queue, or by a
//! handoff in memory.

use super::FormatterContext;
use super::fast_path::FastPath;
use crate::control::Stopped;
use crate::dead::DeadLetter;
use crate::lane_queue::{LaneQueue, SendOutcome};
use csf_message_handling::internal::NoticeExt;
use csf_message_handling::internal::UnpackedFrame;
use csf_message_handling::{Lane, Notice};
use csf_queue::internal::{Frame, FrameKind, QueueExt};
use csf_queue::{Message, QueueError};
use std::sync::Arc;
use tokio::sync::{OwnedMutexGuard, Semaphore, watch};

/// How many batches can be handed to one lane in memory at a time. When a table refuses the only
/// row of a batch, the lane needs a row of a later batch to find out whether the row or the table
/// is at fault.
const MAX_HANDOFFS: usize = 3;

/// What holds up a send that has not ended yet.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum BlockedBy {
    Nothing,
    /// The lane's queue has failed to take the frames.
    Queue,
    /// The events are becoming dead letters, which may take a while even if all is well.
    DeadLetters,
}

/// What the formatter knows of one lane.
pub(super) struct LaneWriter {
    lane: Lane,
    queue: LaneQueue,
    fast_path: Option<FastPath>,
    handoffs: Arc<Semaphore>,
}

impl LaneWriter {
    pub(super) fn new(context: &FormatterContext, lane: &Lane) -> Result<Self, QueueError> {
        let mut queue = context.queues.frames(lane)?;
        if !context.can_hand_off() {
            // The reserve is then the only way for events to leave a full message queue.
            queue = queue.using_reserve();
        }
        Ok(Self {
            lane: lane.clone(),
            fast_path: FastPath::new(context, lane, &queue),
            queue: LaneQueue::new(queue, context.quota, context.control.clone()),
            handoffs: Arc::new(Semaphore::new(MAX_HANDOFFS)),
        })
    }

    /// Returns once the events are durable: at their destination, on the lane's queue or among the
    /// dead letters.
    pub(super) async fn send(
        mut lane_writer: OwnedMutexGuard<Self>,
        context: &FormatterContext,
        frames: Vec<UnpackedFrame>,
        allows_fast_path: bool,
        blocked_by: &watch::Sender<BlockedBy>,
    ) -> Result<(), Stopped> {
        let Self {
            lane,
            queue,
            fast_path,
            handoffs,
        } = &mut *lane_writer;
        if let Some(fast_path) = fast_path {
            if allows_fast_path && fast_path.try_write(context, &frames).await {
                return Ok(());
            }
            fast_path.note_queued();
        }
        let mut frames = pack(frames);
        let _handoff = loop {
            match queue.send(&mut frames).await {
                SendOutcome::Stored => return Ok(()),
                SendOutcome::NoRoom | SendOutcome::TooLarge(_) if context.can_hand_off() => {
                    if let Ok(handoff) = handoffs.clone().try_acquire_owned() {
                        break handoff;
                    }
                }
                SendOutcome::Refused(reason) | SendOutcome::TooLarge(reason) => {
                    blocked_by.send_replace(BlockedBy::DeadLetters);
                    return make_dead_letters(context, lane, &frames, &reason).await;
                }
                SendOutcome::NoRoom | SendOutcome::Unreachable => {}
            }
            blocked_by.send_replace(BlockedBy::Queue);
            queue.back_off().await?;
        };
        blocked_by.send_replace(BlockedBy::Queue);
        let queue = queue.queue().clone();
        // Later frames can go to the queue as soon as it has room, however long the destination
        // takes with these frames.
        drop(lane_writer);
        context.control.unless_stopped(queue.hand_off(frames)).await
    }
}

pub(super) fn pack(frames: Vec<UnpackedFrame>) -> Vec<Message> {
    frames
        .into_iter()
        .map(|mut frame| frame.writer.finish(FrameKind::Notices, frame.id))
        .collect()
}

/// Makes a dead letter of each event in the frames.
pub(super) async fn make_dead_letters(
    context: &FormatterContext,
    lane: &Lane,
    frames: &[Message],
    reason: &str,
) -> Result<(), Stopped> {
    let directory = context.directory.get();
    let destination = directory.destination(lane).ok();
    for message in frames {
        let frame = Frame::decode(message.body());
        let notices = frame
            .iter()
            .flat_map(Frame::records)
            .filter_map(Notice::decode);
        let letter = |notice| DeadLetter::failed(lane, destination, None, &notice, reason, 0);
        let letters = notices.map(letter).collect();
        context.dead_letters.write(letters).await?;
    }
    Ok(())
}
