//! Collects the notices for one lane into frames.

use csf_core::internal::{FrameId, Origin};
use csf_queue::internal::FrameWriter;
use xxhash_rust::xxh3::xxh3_128;

/// A frame that is full but not compressed yet, since it may not go through a queue.
#[derive(Debug)]
pub struct UnpackedFrame {
    /// The id under which a broker would store the frame.
    pub id: FrameId,
    /// The frame's records.
    pub writer: FrameWriter,
}

#[derive(Debug, Default)]
pub(super) struct LaneFrames {
    open_frame: FrameWriter,
    /// The origins of the notices in the open frame. The frame's id is their hash.
    open_origins: Vec<u8>,
    /// The formatter's number for the event that was added last. Events count from 1.
    last_event_number: u64,
    finished: Vec<UnpackedFrame>,
}

impl LaneFrames {
    /// Adds the record of a notice, and returns true. If an earlier route has just added the same
    /// event, this adds nothing and returns false.
    #[inline]
    pub(super) fn add(&mut self, event_number: u64, origin: Origin, record: &[u8]) -> bool {
        if self.last_event_number == event_number {
            return false;
        }
        self.last_event_number = event_number;
        self.open_frame.push(|out| out.extend_from_slice(record));
        let origins = &mut self.open_origins;
        origins.extend_from_slice(&origin.producer.to_le_bytes());
        origins.extend_from_slice(&origin.serial.to_le_bytes());
        if self.open_frame.is_full() {
            // More notices are likely to follow, and `take` reserves the memory for them.
            let frame = self.open_frame.take();
            self.finish_frame(frame);
        }
        true
    }

    /// Returns all frames in order.
    pub(super) fn finish(mut self) -> Vec<UnpackedFrame> {
        if self.open_frame.count() > 0 {
            let frame = std::mem::take(&mut self.open_frame);
            self.finish_frame(frame);
        }
        self.finished
    }

    /// Gives the frame an id that is the same only for the same events.
    ///
    /// The id of the incoming frame would not do. After a crash, its events may be grouped or
    /// routed differently, and the broker would then drop events that it has never had.
    fn finish_frame(&mut self, frame: FrameWriter) {
        let hash = xxh3_128(&self.open_origins);
        self.open_origins.clear();
        let id = FrameId::from_hash(hash);
        self.finished.push(UnpackedFrame { id, writer: frame });
    }
}
