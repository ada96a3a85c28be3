//! How the lanes share the memory for their batches.
//!
//! Each lane may always hold a small batch. But a batch costs its file two syncs however small it
//! is, so busy lanes take turns at holding a large one. Their backlog grows to fill it while they
//! wait.

use csf_core::internal::lock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

/// The memory for the small batches of all lanes together.
const SHARED_BYTES: usize = 16 << 20;
/// A smaller batch than this is not worth waiting for a permit.
pub(super) const MIN_LARGE_BATCH_BYTES: usize = 256 << 10;
const MAX_LARGE_BATCHES: usize = 8;
/// If no permit has been given for this long, its holders are stuck, and the other lanes go on
/// without one.
const STUCK_AFTER: Duration = Duration::from_millis(250);

/// The right to hold a large batch.
pub(super) type Permit = OwnedSemaphorePermit;

pub(super) struct MemoryBudget {
    lane_count: AtomicUsize,
    permits: Arc<Semaphore>,
    last_granted_at: Mutex<Instant>,
}

impl MemoryBudget {
    pub(super) fn new() -> Self {
        Self {
            lane_count: 1.into(),
            permits: Arc::new(Semaphore::new(MAX_LARGE_BATCHES)),
            last_granted_at: Instant::now().into(),
        }
    }

    pub(super) fn set_lane_count(&self, count: usize) {
        self.lane_count.store(count.max(1), Relaxed);
    }

    /// Returns how much a lane may hold without a permit.
    pub(super) fn bytes_per_lane(&self) -> usize {
        SHARED_BYTES / self.lane_count.load(Relaxed)
    }

    /// Waits for a permit, and returns `None` if the lanes that hold the permits are stuck.
    pub(super) async fn acquire(&self) -> Option<Permit> {
        let mut waiting = std::pin::pin!(self.permits.clone().acquire_owned());
        loop {
            let granted_at = *lock(&self.last_granted_at);
            match tokio::time::timeout_at(granted_at + STUCK_AFTER, &mut waiting).await {
                Ok(permit) => {
                    *lock(&self.last_granted_at) = Instant::now();
                    return permit.ok();
                }
                Err(_) if *lock(&self.last_granted_at) == granted_at => return None,
                Err(_) => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn lanes_that_never_return_their_permits_hold_up_no_other() {
        let budget = MemoryBudget::new();
        let mut stuck = Vec::new();
        for _ in 0..MAX_LARGE_BATCHES {
            stuck.push(budget.acquire().await.unwrap());
        }
        assert!(budget.acquire().await.is_none());
        stuck.pop();
        assert!(budget.acquire().await.is_some());
    }
}
