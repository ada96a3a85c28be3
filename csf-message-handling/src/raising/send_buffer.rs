//! Holds events in memory on their way from the callers to the queue.
//!
//! A lone event is committed at once. Events that arrive during a commit share the next commit.

use super::committer::Committer;
use super::pending::{BufferState, PendingFrame, SharedBuffer, Waiter};
use super::sink::Sink;
use crate::MessageHandlingError;
use crate::record::EventRecord;
use csf_core::internal::lock;
use csf_queue::QueueError;
use csf_queue::internal::FrameWriter;
use std::sync::Arc;
use tokio::sync::oneshot;

/// When the buffer holds this much, it refuses emitted events.
const EMIT_LIMIT_MIB: usize = 16;
/// When the buffer holds this much, it also refuses events whose callers wait.
const RAISE_LIMIT_MIB: usize = 64;

/// Lets a caller wait until its events are durable.
pub(super) struct Receipt(oneshot::Receiver<Result<(), QueueError>>);

impl Receipt {
    pub(super) async fn wait(self) -> Result<(), MessageHandlingError> {
        match self.0.await {
            Ok(result) => Ok(result?),
            Err(_) => Err(MessageHandlingError::Closed),
        }
    }
}

#[derive(Debug)]
pub(super) struct SendBuffer {
    shared: Arc<SharedBuffer>,
}

impl SendBuffer {
    /// Creates an empty buffer, and spawns the task that commits its frames to `sink`.
    pub(super) fn start(sink: Sink) -> Self {
        let shared = Arc::new(SharedBuffer::default());
        tokio::spawn(Committer::new(shared.clone(), sink).run());
        Self { shared }
    }

    /// Adds an event that no caller waits for.
    pub(super) fn push_emitted(
        &self,
        record: &EventRecord<'_>,
    ) -> Result<(), MessageHandlingError> {
        self.push(record, None)
    }

    /// Adds an event whose caller waits for the commit.
    pub(super) fn push_awaited(
        &self,
        record: &EventRecord<'_>,
    ) -> Result<Receipt, MessageHandlingError> {
        let (waiter, receiver) = oneshot::channel();
        self.push(record, Some(waiter))?;
        Ok(Receipt(receiver))
    }

    fn push(
        &self,
        record: &EventRecord<'_>,
        waiter: Option<Waiter>,
    ) -> Result<(), MessageHandlingError> {
        let is_emitted = waiter.is_none();
        let limit_mib = if is_emitted {
            EMIT_LIMIT_MIB
        } else {
            RAISE_LIMIT_MIB
        };
        let mut state = lock(&self.shared.state);
        check_open(&state)?;
        if let Err(overflow) = check_room(&state, limit_mib) {
            if is_emitted {
                state.overflowed += 1;
            }
            return Err(overflow);
        }

        let was_empty = state.pending.is_empty();
        let last_with_room = state
            .pending
            .pop_back_if(|last| last.is_emitted == is_emitted && !last.frame.is_full());
        let mut pending = last_with_room.unwrap_or_else(|| PendingFrame {
            is_emitted,
            ..PendingFrame::default()
        });
        let size_before = pending.frame.size();
        pending.frame.push(|out| record.encode(out));
        if let Some(waiter) = waiter {
            pending.waiters.push(waiter);
        }
        state.bytes += pending.frame.size() - size_before;
        state.pending.push_back(pending);
        drop(state);
        if was_empty {
            self.shared.wake_committer.notify_one();
        }
        Ok(())
    }

    /// Adds frames whose caller waits for the commit. The receipt also covers every earlier event,
    /// so a call with no frames is a flush. A flush is accepted even if the buffer is full.
    pub(super) fn push_frames(
        &self,
        frames: Vec<FrameWriter>,
    ) -> Result<Receipt, MessageHandlingError> {
        let mut state = lock(&self.shared.state);
        check_open(&state)?;
        if !frames.is_empty() {
            check_room(&state, RAISE_LIMIT_MIB)?;
        }
        for frame in frames {
            state.bytes += frame.size();
            // Small batches share a frame, as single events do.
            let was_appended = match state.pending.back_mut() {
                Some(last) if !last.is_emitted => last.frame.append_if_room(&frame),
                _ => false,
            };
            if !was_appended {
                state.pending.push_back(PendingFrame {
                    frame,
                    ..PendingFrame::default()
                });
            }
        }
        let (waiter, receiver) = oneshot::channel();
        match state.pending.back_mut() {
            Some(last) if !last.is_emitted => last.waiters.push(waiter),
            _ => state.pending.push_back(PendingFrame {
                waiters: vec![waiter],
                ..PendingFrame::default()
            }),
        }
        self.shared.wake_committer.notify_one();
        Ok(Receipt(receiver))
    }

    /// Returns copies of the emitted frames that no commit has taken yet, so that another buffer
    /// can send them. The frames stay in this buffer too, since the other one may fail.
    pub(super) fn copy_emitted(&self) -> Vec<FrameWriter> {
        let state = lock(&self.shared.state);
        let emitted = state.pending.iter().filter(|pending| pending.is_emitted);
        emitted.map(|pending| pending.frame.clone()).collect()
    }

    pub(super) fn overflowed(&self) -> u64 {
        lock(&self.shared.state).overflowed
    }

    /// Refuses further events, and waits until the committer has stopped.
    pub(super) async fn close(&self) {
        self.stop_accepting();
        self.shared.committer_stopped.cancelled().await;
    }

    fn stop_accepting(&self) {
        lock(&self.shared.state).is_closed = true;
        self.shared.wake_committer.notify_one();
    }
}

impl Drop for SendBuffer {
    fn drop(&mut self) {
        self.stop_accepting();
    }
}

fn check_open(state: &BufferState) -> Result<(), MessageHandlingError> {
    if state.is_closed {
        return Err(MessageHandlingError::Closed);
    }
    Ok(())
}

fn check_room(state: &BufferState, limit_mib: usize) -> Result<(), MessageHandlingError> {
    if state.bytes >= limit_mib << 20 {
        return Err(MessageHandlingError::Overflow { limit_mib });
    }
    Ok(())
}
