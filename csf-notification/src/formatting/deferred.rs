//! Messages of the message queue that some lanes have taken and others have not.
//!
//! Such a message goes back to its queue for a while, so that a lane with no room holds up no
//! other. This process remembers which lanes have its events. After a restart they get the events
//! again, as they would after a crash.

use csf_core::Timestamp;
use csf_message_handling::Lane;
use csf_message_handling::internal::Catalogue;
use csf_queue::Queued;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio_util::sync::CancellationToken;

/// While this many messages are deferred, new messages wait unread.
const MAX_MESSAGES: usize = 250_000;
const MIN_DELAY: Duration = Duration::from_secs(1);
const MAX_DELAY: Duration = Duration::from_secs(300);
/// Deferred messages are read again at no more than about these rates, which leaves time for new
/// ones.
const MESSAGES_PER_SECOND: f64 = 1000.0;
const BYTES_PER_SECOND: f64 = (4 << 20) as f64;

/// Where the formatter sends a part of its output.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Output {
    Lane(Lane),
    DeadLetters,
}

/// Says whether an output has the events that are being sent to it.
#[derive(Debug, Clone, Default)]
pub(super) struct Completion(CancellationToken);

impl Completion {
    pub(super) fn complete(&self) {
        self.0.cancel();
    }

    pub(super) fn is_complete(&self) -> bool {
        self.0.is_cancelled()
    }

    pub(super) async fn wait(&self) {
        self.0.cancelled().await;
    }
}

/// How far the events of some messages have got.
#[derive(Debug, Clone)]
pub(super) struct Progress {
    /// The tables that routed the events. A retry must use the same tables, because newer routes
    /// could send an event to a lane that is already marked as done, and the event would be lost.
    pub(super) catalogue: Arc<Catalogue>,
    /// The outputs that they have been sent to, or are being sent to.
    pub(super) sends: HashMap<Output, Completion>,
}

struct Entry {
    progress: Arc<Progress>,
    bytes: usize,
    deferred_at: Instant,
}

#[derive(Default)]
pub(super) struct Deferred {
    /// The key is the sequence number with the time, since a queue that is made anew uses its
    /// numbers again.
    entries: HashMap<(u64, Timestamp), Entry>,
    bytes: usize,
    pruned_at: Option<Instant>,
}

fn key(message: &Queued) -> (u64, Timestamp) {
    (message.sequence(), message.time())
}

impl Deferred {
    /// Returns how far the message has got, if it was deferred.
    pub(super) fn progress(&self, message: &Queued) -> Option<Arc<Progress>> {
        self.entries
            .get(&key(message))
            .map(|entry| entry.progress.clone())
    }

    /// Forgets stale entries if there are many, and returns true if another message fits.
    pub(super) fn make_room(&mut self) -> bool {
        if self.entries.len() >= MAX_MESSAGES / 2 {
            self.prune();
        }
        self.entries.len() < MAX_MESSAGES
    }

    pub(super) fn remember(&mut self, message: &Queued, progress: Arc<Progress>) {
        self.forget(message);
        let bytes = message.message().body().len();
        self.bytes += bytes;
        self.entries.insert(
            key(message),
            Entry {
                progress,
                bytes,
                deferred_at: Instant::now(),
            },
        );
    }

    pub(super) fn forget(&mut self, message: &Queued) {
        if let Some(entry) = self.entries.remove(&key(message)) {
            self.bytes -= entry.bytes;
        }
    }

    /// Returns how long a message should stay away. The delays are random, so that the messages
    /// come back evenly.
    pub(super) fn delay(&self) -> Duration {
        let seconds =
            self.entries.len() as f64 / MESSAGES_PER_SECOND + self.bytes as f64 / BYTES_PER_SECOND;
        MIN_DELAY + Duration::from_secs_f64(seconds.min(MAX_DELAY.as_secs_f64()) * fastrand::f64())
    }

    /// A message that has not come back for an hour was finished by another notifier, or purged.
    fn prune(&mut self) {
        if self.pruned_at.is_none_or(|at| at.elapsed() > MAX_DELAY) {
            self.entries
                .retain(|_, entry| entry.deferred_at.elapsed() < 12 * MAX_DELAY);
            self.bytes = self.entries.values().map(|entry| entry.bytes).sum();
            self.pruned_at = Some(Instant::now());
        }
    }
}
