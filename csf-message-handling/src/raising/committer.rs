//! The task that takes frames from the send buffer and makes them durable.

use super::pending::{PendingFrame, SharedBuffer};
use super::sink::Sink;
use csf_core::internal::{Origin, lock};
use csf_core::{Backoff, describe};
use csf_queue::internal::FrameKind;
use csf_queue::{Message, QueueError};
use std::sync::Arc;
use std::time::Duration;

/// A commit takes no further frame once it has reached this size.
const FULL_COMMIT_BYTES: usize = 4 << 20;
const RETRY_BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));

/// What the committer takes from the buffer for one commit.
struct NextCommit {
    frames: Vec<PendingFrame>,
    /// Whether the buffer was closed when the frames were taken.
    is_closed: bool,
}

pub(super) struct Committer {
    shared: Arc<SharedBuffer>,
    sink: Sink,
    /// The origin that the next event gets.
    next_origin: Origin,
    /// Emitted frames that are not known to be stored, and go into each commit until they are. They
    /// keep their ids, since a failed commit may have stored them after all.
    unconfirmed: Vec<Message>,
    /// The size of the unconfirmed frames before compression.
    unconfirmed_bytes: usize,
}

impl Committer {
    pub(super) fn new(shared: Arc<SharedBuffer>, sink: Sink) -> Self {
        Self {
            shared,
            sink,
            next_origin: Origin {
                producer: crate::id::random_producer(),
                serial: 0,
            },
            unconfirmed: Vec::new(),
            unconfirmed_bytes: 0,
        }
    }

    /// Commits frames until the buffer is closed.
    pub(super) async fn run(mut self) {
        let mut failures = 0;
        loop {
            let NextCommit { frames, is_closed } = self.take_next_commit();
            if frames.is_empty() && self.unconfirmed.is_empty() {
                if is_closed {
                    break;
                }
                self.shared.wake_committer.notified().await;
                continue;
            }
            match self.commit(frames).await {
                Ok(()) => failures = 0,
                // The callers have been given the error, and nothing is left to retry.
                Err(_) if self.unconfirmed.is_empty() => {}
                Err(error) if is_closed => {
                    tracing::error!(error = describe(&error), "emitted events were never queued");
                    break;
                }
                Err(error) => {
                    failures += 1;
                    if failures == 1 {
                        tracing::warn!(
                            error = describe(&error),
                            "emitted events are waiting in memory"
                        );
                    }
                    let woken = self.shared.wake_committer.notified();
                    let _ = tokio::time::timeout(RETRY_BACKOFF.delay(failures), woken).await;
                }
            }
        }
        self.sink.close().await;
    }

    /// Takes as many pending frames as fit in one commit. It takes none while the unconfirmed
    /// frames alone fill a commit.
    fn take_next_commit(&self) -> NextCommit {
        let mut state = lock(&self.shared.state);
        let mut bytes = self.unconfirmed_bytes;
        let mut count = 0;
        for pending in &state.pending {
            if bytes >= FULL_COMMIT_BYTES {
                break;
            }
            bytes += pending.frame.size();
            count += 1;
        }
        NextCommit {
            frames: state.pending.drain(..count).collect(),
            is_closed: state.is_closed,
        }
    }

    /// Sends the unconfirmed frames and then `frames`, and tells the waiting callers the result.
    async fn commit(&mut self, frames: Vec<PendingFrame>) -> Result<(), QueueError> {
        let mut messages = self.unconfirmed.clone();
        let mut waiters = Vec::new();
        let mut freed_bytes = 0;
        for mut pending in frames {
            waiters.append(&mut pending.waiters);
            let event_count = pending.frame.count();
            if event_count == 0 {
                // A flush has a waiter but no events.
                continue;
            }
            let size = pending.frame.size();
            let message = pending.frame.finish(FrameKind::Events, self.next_origin);
            self.next_origin = self.next_origin.after(event_count.into());
            if pending.is_emitted {
                self.unconfirmed.push(message.clone());
                self.unconfirmed_bytes += size;
            } else {
                freed_bytes += size;
            }
            messages.push(message);
        }

        let has_only_emitted = messages.len() == self.unconfirmed.len();
        let result = if has_only_emitted {
            self.sink.send_or_spool(messages).await
        } else {
            self.sink.send(messages).await
        };
        let are_emitted_stored = match &result {
            Ok(()) => true,
            // An emitted event that is too large would otherwise fail every later commit as well.
            Err(QueueError::TooLarge { .. }) => {
                let emitted = self.unconfirmed.clone();
                self.sink.send_or_spool(emitted).await.is_ok()
            }
            Err(_) => false,
        };

        let mut state = lock(&self.shared.state);
        if are_emitted_stored {
            self.unconfirmed.clear();
            freed_bytes += std::mem::take(&mut self.unconfirmed_bytes);
        }
        if result.is_err() {
            // A batch can span commits, and a flush covers all events before it. So the callers
            // that wait for later frames get the error too, and their frames are dropped.
            for pending in &mut state.pending {
                waiters.append(&mut pending.waiters);
                if !pending.is_emitted {
                    freed_bytes += pending.frame.size();
                }
            }
            state.pending.retain(|pending| pending.is_emitted);
        }
        state.bytes -= freed_bytes;
        drop(state);

        for waiter in waiters {
            let _ = waiter.send(result.clone());
        }
        result
    }
}

/// Closes the buffer. This also runs when the runtime drops the task, so that callers get an error
/// instead of waiting forever.
impl Drop for Committer {
    fn drop(&mut self) {
        let mut state = lock(&self.shared.state);
        state.is_closed = true;
        state.pending.clear();
        self.shared.committer_stopped.cancel();
    }
}
