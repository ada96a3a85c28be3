//! The fast path: from the formatter straight to a file, while the file's lane has nothing waiting.
//!
//! The events stay on the message queue until the file is synced. If the write fails or takes long,
//! they go on the lane's queue as usual, and the file's journal drops those that did get in.

use super::FormatterContext;
use crate::transport::BulkTransport;
use crate::transports::TransportKind;
use csf_message_handling::internal::UnpackedFrame;
use csf_message_handling::internal::{LaneExt, NoticeExt};
use csf_message_handling::{Lane, Notice};
use csf_queue::Queue;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A batch for more lanes than this goes through their queues. There, each lane can gather enough
/// events to be worth its syncs.
pub(super) const MAX_LANES: usize = 8;
/// How long one file can hold up the formatter.
const WRITE_TIMEOUT: Duration = Duration::from_millis(250);
/// How long a file is left to its lane after a failed write.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(30);

pub(super) struct FastPath {
    lane: Lane,
    transport: Arc<dyn BulkTransport>,
    queue: Queue,
    /// Whether the lane's queue has been seen empty since we last sent to it. Until then, a direct
    /// write would overtake our own events.
    is_queue_empty: bool,
    paused_until: Instant,
}

impl FastPath {
    /// Returns `None` unless this process delivers, and the lane's transport drops repeats.
    pub(super) fn new(context: &FormatterContext, lane: &Lane, queue: &Queue) -> Option<Self> {
        let TransportKind::Bulk(transport) = context.transports.as_ref()?.for_lane(lane) else {
            return None;
        };
        if !transport.drops_repeats() || *lane == Lane::unrouted() {
            return None;
        }
        Some(Self {
            lane: lane.clone(),
            transport,
            queue: queue.clone(),
            is_queue_empty: false,
            paused_until: Instant::now(),
        })
    }

    /// Records that some events have gone to the lane's queue.
    pub(super) fn note_queued(&mut self) {
        self.is_queue_empty = false;
    }

    /// Returns true if all the events are now in the file, and synced.
    pub(super) async fn try_write(
        &mut self,
        context: &FormatterContext,
        frames: &[UnpackedFrame],
    ) -> bool {
        if Instant::now() < self.paused_until {
            return false;
        }
        if !self.is_queue_empty {
            self.is_queue_empty = self
                .queue
                .backlog()
                .await
                .is_ok_and(|backlog| backlog.depth == 0);
        }
        if !self.is_queue_empty {
            return false;
        }
        let directory = context.directory.get();
        let Ok(destination) = directory.destination(&self.lane) else {
            return false;
        };
        let records = frames.iter().flat_map(|frame| frame.writer.records());
        let Some(notices) = records.map(Notice::decode).collect::<Option<Vec<_>>>() else {
            return false;
        };
        let write = self.transport.deliver(destination, &notices);
        let is_written = matches!(tokio::time::timeout(WRITE_TIMEOUT, write).await, Ok(Ok(())));
        if is_written {
            context.monitor.count_delivered(&self.lane, &notices);
        } else {
            self.paused_until = Instant::now() + PAUSE_AFTER_FAILURE;
        }
        is_written
    }
}
