//! The frames that wait for a commit. The send buffer adds them, and the committer takes them.

use csf_queue::QueueError;
use csf_queue::internal::FrameWriter;
use std::collections::VecDeque;
use std::sync::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;

/// Tells a waiting caller the result of the commit.
pub(super) type Waiter = oneshot::Sender<Result<(), QueueError>>;

/// A frame that waits for a commit.
///
/// An event is either *emitted*, which means that no caller waits for it, or *awaited*. The two
/// kinds never share a frame, because a failed commit keeps emitted events for a retry, but drops
/// awaited ones and gives their callers the error.
#[derive(Debug, Default)]
pub(super) struct PendingFrame {
    pub(super) frame: FrameWriter,
    pub(super) is_emitted: bool,
    pub(super) waiters: Vec<Waiter>,
}

#[derive(Debug, Default)]
pub(super) struct BufferState {
    pub(super) pending: VecDeque<PendingFrame>,
    /// The size of the pending frames, and of those that the committer holds.
    pub(super) bytes: usize,
    /// How many emitted events were refused because the buffer was full.
    pub(super) overflowed: u64,
    pub(super) is_closed: bool,
}

/// What the send buffer and its committer share.
#[derive(Debug, Default)]
pub(super) struct SharedBuffer {
    pub(super) state: Mutex<BufferState>,
    /// Wakes the committer when there is a new frame, or when the buffer closes.
    pub(super) wake_committer: Notify,
    /// Is cancelled when the committer has stopped.
    pub(super) committer_stopped: CancellationToken,
}
