//! How the formatter's frames reach one lane: straight to its file, through its queue, or by a
//! handoff in memory.

use super::short_cut::ShortCut;
use super::{Context, Quota, Sent, Stopped};
use crate::dead::DeadLetter;
use csf_core::internal::Origin;
use csf_message_handling::internal::NoticeExt;
use csf_message_handling::{Lane, Notice};
use csf_queue::internal::{Frame, FrameWriter, Kind, QueueExt};
use csf_queue::{Message, QueueError};
use std::sync::Arc;
use tokio::sync::{OwnedMutexGuard, Semaphore, watch};

/// How many batches a lane with a dead destination keeps in memory. A table may need a second to
/// find a bad row.
const MAX_HANDOFFS: usize = 3;

/// What holds up a send that has not ended yet.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Obstacle {
    None,
    /// The lane's queue has failed to take the frames.
    Queue,
    /// The events are becoming dead letters, which may take a while even if all is well.
    DeadLetters,
}

/// What the formatter knows of one lane.
pub(super) struct Outlet {
    lane: Lane,
    quota: Quota,
    short_cut: Option<ShortCut>,
    handoffs: Arc<Semaphore>,
}

impl Outlet {
    pub(super) fn new(context: &Context, lane: &Lane) -> Result<Self, QueueError> {
        let queue = context.layout.frames(lane)?;
        let short_cut = ShortCut::to(context, lane, &queue);
        Ok(Self {
            lane: lane.clone(),
            quota: Quota::new(queue),
            short_cut,
            handoffs: Arc::new(Semaphore::new(MAX_HANDOFFS)),
        })
    }

    /// Returns once the events are durable: at their destination, on the lane's queue or among the
    /// dead letters.
    pub(super) async fn send(
        mut outlet: OwnedMutexGuard<Self>,
        context: &Context,
        frames: Vec<(Origin, FrameWriter)>,
        may_cut_short: bool,
        obstacle: &watch::Sender<Obstacle>,
    ) -> Result<(), Stopped> {
        let Self {
            lane,
            quota,
            short_cut,
            handoffs,
        } = &mut *outlet;
        if let Some(short_cut) = short_cut {
            if may_cut_short && short_cut.write(context, lane, &frames).await {
                return Ok(());
            }
            short_cut.note_queued();
        }
        let mut frames = finish(frames);
        // A process that runs only the formatter has no lane to hand anything to.
        let can_hand_off = context.only.is_none();
        let _handoff = loop {
            match quota.send(context, &mut frames).await {
                Sent::Stored => return Ok(()),
                Sent::NoRoom | Sent::TooLarge(_) if can_hand_off => {
                    obstacle.send_replace(Obstacle::Queue);
                    if let Ok(handoff) = handoffs.clone().try_acquire_owned() {
                        break handoff;
                    }
                }
                Sent::Refused(reason) | Sent::TooLarge(reason) => {
                    obstacle.send_replace(Obstacle::DeadLetters);
                    return refuse(context, lane, &frames, &reason).await;
                }
                Sent::NoRoom | Sent::Unknown => _ = obstacle.send_replace(Obstacle::Queue),
            }
            quota.back_off(context).await?;
        };
        let queue = quota.queue().clone();
        // Later frames can go to the queue as soon as it has room, however long the destination
        // takes with these.
        drop(outlet);
        context.unless_stopped(queue.hand_off(frames)).await
    }
}

pub(super) fn finish(frames: Vec<(Origin, FrameWriter)>) -> Vec<Message> {
    frames
        .into_iter()
        .map(|(id, mut frame)| frame.finish(Kind::Notices, id))
        .collect()
}

/// Makes a dead letter of each event in the frames.
pub(super) async fn refuse(
    context: &Context,
    lane: &Lane,
    frames: &[Message],
    reason: &str,
) -> Result<(), Stopped> {
    let destination = context
        .directory
        .get()
        .destination(lane)
        .ok()
        .map(String::from);
    for message in frames {
        let frame = Frame::decode(message.body());
        let notices = frame
            .iter()
            .flat_map(Frame::records)
            .filter_map(Notice::decode);
        let letter =
            |notice| DeadLetter::failed(lane, destination.as_deref(), None, &notice, reason, 0);
        let letters: Vec<_> = notices.map(letter).collect();
        context.bury(letters).await?;
    }
    Ok(())
}
