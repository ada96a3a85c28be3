//! From the formatter straight to a file, while the file's lane has nothing waiting.
//!
//! The events stay on the message queue until the file is synced. Whatever goes wrong or takes
//! long, they go on the lane as usual, and the file's journal drops those that did get in.

use super::Context;
use crate::transports::{Bulk, Way};
use csf_core::internal::Origin;
use csf_message_handling::internal::{LaneExt, NoticeExt};
use csf_message_handling::{Lane, Notice};
use csf_queue::Queue;
use csf_queue::internal::FrameWriter;
use std::time::{Duration, Instant};

/// A round for more lanes goes through their queues, where each lane can gather a batch that is
/// worth its syncs.
pub(super) const MOST_LANES: usize = 8;
/// How long one file can hold up the formatter, and how long it is then left to its lane.
const PATIENCE: Duration = Duration::from_millis(250);
const PAUSE: Duration = Duration::from_secs(30);

pub(super) struct ShortCut {
    file: Bulk,
    queue: Queue,
    /// Whether the lane was seen empty after we last sent to it. Otherwise we would overtake our
    /// own events.
    is_clear: bool,
    not_before: Instant,
}

impl ShortCut {
    /// Only a file takes the same event twice without harm, and only a process that runs lanes
    /// writes to one.
    pub(super) fn to(context: &Context, lane: &Lane, queue: &Queue) -> Option<Self> {
        let Way::Bulk(file @ Bulk::File(_)) = context.transports.way(lane) else {
            return None;
        };
        (context.only.is_none() && *lane != Lane::unrouted()).then(|| Self {
            file,
            queue: queue.clone(),
            is_clear: false,
            not_before: Instant::now(),
        })
    }

    pub(super) fn note_queued(&mut self) {
        self.is_clear = false;
    }

    /// Says whether all the events are now in the file, and synced.
    pub(super) async fn write(
        &mut self,
        context: &Context,
        lane: &Lane,
        frames: &[(Origin, FrameWriter)],
    ) -> bool {
        if Instant::now() < self.not_before {
            return false;
        }
        self.is_clear = self.is_clear
            || self
                .queue
                .backlog()
                .await
                .is_ok_and(|backlog| backlog.depth == 0);
        let directory = context.directory.get();
        let (true, Ok(destination)) = (self.is_clear, directory.destination(lane)) else {
            return false;
        };
        let records = frames.iter().flat_map(|(_, frame)| frame.records());
        let Some(notices) = records.map(Notice::decode).collect::<Option<Vec<_>>>() else {
            return false;
        };
        let is_written = matches!(
            tokio::time::timeout(PATIENCE, self.file.deliver(destination, &notices)).await,
            Ok(Ok(()))
        );
        if is_written {
            context.monitor.delivered(lane, &notices);
        } else {
            self.not_before = Instant::now() + PAUSE;
        }
        is_written
    }
}
