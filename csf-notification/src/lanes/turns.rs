//! How many lanes share the memory for their batches.
//!
//! Each may always hold its small share. But a batch costs its file two syncs however small it is,
//! so busy lanes take turns at holding a large one, and their backlog grows to fill it while they
//! wait.

use csf_core::internal::lock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

const FOR_ALL_SHARES: usize = 16 << 20;
pub(super) const WORTH_A_TURN: usize = 256 << 10;
const AT_A_TIME: usize = 8;
/// If no turn has begun for this long, those who have them are stuck, and the others go on without.
const STUCK: Duration = Duration::from_millis(250);

pub(super) type Turn = OwnedSemaphorePermit;

pub(super) struct Turns {
    lane_count: AtomicUsize,
    free: Arc<Semaphore>,
    last_begun: Mutex<Instant>,
}

impl Turns {
    pub(super) fn new() -> Self {
        Self {
            lane_count: 1.into(),
            free: Arc::new(Semaphore::new(AT_A_TIME)),
            last_begun: Instant::now().into(),
        }
    }

    pub(super) fn set_lane_count(&self, count: usize) {
        self.lane_count.store(count.max(1), Relaxed);
    }

    /// The bytes that a lane may hold without a turn.
    pub(super) fn share(&self) -> usize {
        FOR_ALL_SHARES / self.lane_count.load(Relaxed)
    }

    pub(super) async fn take(&self) -> Option<Turn> {
        let mut waiting = std::pin::pin!(self.free.clone().acquire_owned());
        loop {
            let begun = *lock(&self.last_begun);
            match tokio::time::timeout_at(begun + STUCK, &mut waiting).await {
                Ok(turn) => {
                    *lock(&self.last_begun) = Instant::now();
                    return turn.ok();
                }
                Err(_) if *lock(&self.last_begun) == begun => return None,
                Err(_) => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn lanes_that_never_end_their_turns_hold_up_no_other() {
        let (turns, mut stuck) = (Turns::new(), Vec::new());
        for _ in 0..AT_A_TIME {
            stuck.push(turns.take().await.unwrap());
        }
        assert!(turns.take().await.is_none());
        stuck.pop();
        assert!(turns.take().await.is_some());
    }
}
