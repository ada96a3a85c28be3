//! A short-lived cache of what waits in the queues.

use csf_notification::internal::{QueueState, Queues};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::Mutex;

const CACHE_LIFETIME: Duration = Duration::from_millis(500);
const LIST_TIMEOUT: Duration = Duration::from_secs(3);

/// Lists the queues. `/readyz` and `/metrics` need no token, so callers share each listing
/// instead of each putting load on the queues.
pub(crate) struct Backlogs {
    queues: Queues,
    cached: Mutex<Option<Listing>>,
}

struct Listing {
    taken_at: Instant,
    /// `None` if the queues could not be reached.
    states: Option<Arc<[QueueState]>>,
}

impl Backlogs {
    pub(crate) fn new(queues: Queues) -> Self {
        Self {
            queues,
            cached: Mutex::default(),
        }
    }

    /// Returns the state of each queue, or `None` while the queues cannot be reached.
    pub(crate) async fn get(&self) -> Option<Arc<[QueueState]>> {
        let mut cached = self.cached.lock().await;
        if let Some(listing) = cached.as_ref()
            && listing.taken_at.elapsed() <= CACHE_LIFETIME
        {
            return listing.states.clone();
        }
        let states = match tokio::time::timeout(LIST_TIMEOUT, self.queues.list()).await {
            Ok(Ok(states)) => Some(Arc::from(states)),
            Ok(Err(_)) | Err(_) => None,
        };
        *cached = Some(Listing {
            taken_at: Instant::now(),
            states: states.clone(),
        });
        states
    }
}
