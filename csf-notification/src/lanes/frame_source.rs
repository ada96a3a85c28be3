//! Receiving the frames of one lane, and unpacking a few at a time.

use super::context::LaneContext;
use super::memory_budget::{MIN_LARGE_BATCH_BYTES, MemoryBudget, Permit};
use crate::control::Stopped;
use crate::dead::DeadLetter;
use csf_message_handling::Notice;
use csf_message_handling::internal::NoticeExt;
use csf_queue::internal::{Frame, FrameError, FrameKind};
use csf_queue::{Delivery, Limits, Queue};
use std::collections::VecDeque;
use std::sync::Arc;

/// A frame is about this many times as large once it is unpacked.
const COMPRESSION_RATIO: usize = 3;

/// Some unpacked frames, each with the delivery that it came in.
#[derive(Default)]
pub(super) struct Frames {
    pub(super) deliveries: Vec<Delivery>,
    frames: Vec<Frame>,
}

impl Frames {
    /// Frees the frames' memory.
    pub(super) fn into_received(self) -> Vec<Delivery> {
        self.deliveries
    }
}

pub(super) struct FrameSource {
    context: Arc<LaneContext>,
    queue: Queue,
    /// The deliveries that have been received but not yet unpacked.
    waiting: VecDeque<Delivery>,
    budget: Arc<MemoryBudget>,
    /// Held for as long as the lane works on a large batch.
    permit: Option<Permit>,
}

fn limits_for(unpacked_bytes: usize) -> Limits {
    Limits::up_to(1000).bytes(unpacked_bytes / COMPRESSION_RATIO)
}

impl FrameSource {
    pub(super) fn new(context: Arc<LaneContext>, queue: Queue, budget: Arc<MemoryBudget>) -> Self {
        Self {
            context,
            queue,
            waiting: VecDeque::new(),
            budget,
            permit: None,
        }
    }

    /// Returns frames of about `wanted_bytes` when unpacked, or less if many lanes share the
    /// memory.
    pub(super) async fn next(&mut self, wanted_bytes: usize) -> Result<Frames, Stopped> {
        let control = &self.context.control;
        let own_bytes = self.budget.bytes_per_lane().min(wanted_bytes);
        self.permit = None;
        if self.waiting.is_empty() {
            self.waiting = control
                .receive(&self.queue, limits_for(own_bytes))
                .await?
                .into();
        }
        if !self.waiting.is_empty() && wanted_bytes > own_bytes.max(MIN_LARGE_BATCH_BYTES) {
            self.permit = control.unless_stopped(self.budget.acquire()).await?;
        }
        if self.permit.is_none() {
            return self.unpack(own_bytes).await;
        }
        let packed_bytes: usize = self
            .waiting
            .iter()
            .map(|delivery| delivery.message().body().len())
            .sum();
        let missing_bytes = wanted_bytes.saturating_sub(packed_bytes * COMPRESSION_RATIO);
        if missing_bytes > 0 {
            self.waiting.extend(
                control
                    .receive_ready(&self.queue, limits_for(missing_bytes))
                    .await?,
            );
        }
        self.unpack(wanted_bytes).await
    }

    /// Does the same as [`next`](Self::next), but does not wait for a frame.
    pub(super) async fn ready(&mut self, wanted_bytes: usize) -> Result<Frames, Stopped> {
        if self.waiting.is_empty() {
            let limits = limits_for(self.budget.bytes_per_lane().min(wanted_bytes));
            self.waiting = self
                .context
                .control
                .receive_ready(&self.queue, limits)
                .await?
                .into();
        }
        if self.waiting.is_empty() {
            return Ok(Frames::default());
        }
        self.next(wanted_bytes).await
    }

    /// A message that is not a frame of notices is settled here.
    async fn unpack(&mut self, max_bytes: usize) -> Result<Frames, Stopped> {
        let mut unpacked = Frames::default();
        let mut bytes = 0;
        while bytes < max_bytes
            && let Some(delivery) = self.waiting.pop_front()
        {
            match Frame::decode_as(FrameKind::Notices, delivery.message().body()) {
                Ok(frame) => {
                    bytes += frame.size();
                    unpacked.frames.push(frame);
                    unpacked.deliveries.push(delivery);
                }
                Err(error) => {
                    self.context
                        .settle_unreadable(&self.queue, delivery, error)
                        .await?
                }
            }
        }
        if self.context.control.stop.is_cancelled() {
            Err(Stopped)
        } else {
            Ok(unpacked)
        }
    }

    /// Returns the notices in the frames. If a frame has a notice that cannot be read, the whole
    /// frame is also kept as a dead letter.
    pub(super) async fn notices<'a>(
        &self,
        unpacked: &'a Frames,
    ) -> Result<Vec<Notice<'a>>, Stopped> {
        let mut notices = Vec::with_capacity(unpacked.frames.iter().map(Frame::count).sum());
        for (delivery, frame) in unpacked.deliveries.iter().zip(&unpacked.frames) {
            let expected = notices.len() + frame.count();
            notices.extend(frame.records().filter_map(Notice::decode));
            if notices.len() < expected {
                let error = FrameError::Malformed("one of its events cannot be read");
                let letters = DeadLetter::malformed(
                    self.queue.name(),
                    &self.context.lane,
                    delivery.queued(),
                    &error,
                );
                self.context.dead_letters.write(letters).await?;
            }
        }
        Ok(notices)
    }
}
