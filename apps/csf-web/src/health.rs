//! `/healthz` and `/readyz`.

use crate::problem::Problem;
use crate::server::App;
use axum::extract::State;
use csf_notification::internal::{QueueState, Queues};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::Mutex;

const FRESH: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(3);

/// `None` while the queues cannot be reached.
type Listing = Option<Arc<[QueueState]>>;

/// What waits in the queues. Anybody may ask, so callers share each look at them.
pub(crate) struct Backlogs {
    queues: Queues,
    last: Mutex<Option<(Instant, Listing)>>,
}

impl Backlogs {
    pub(crate) fn new(queues: Queues) -> Self {
        Self {
            queues,
            last: Mutex::default(),
        }
    }

    pub(crate) async fn get(&self) -> Listing {
        let mut last = self.last.lock().await;
        if last
            .as_ref()
            .is_none_or(|(taken, _)| taken.elapsed() > FRESH)
        {
            let states = tokio::time::timeout(PATIENCE, self.queues.list())
                .await
                .ok()
                .and_then(Result::ok);
            *last = Some((Instant::now(), states.map(Into::into)));
        }
        last.as_ref()?.1.clone()
    }
}

pub(crate) async fn alive() -> &'static str {
    "ok\n"
}

pub(crate) async fn ready(State(shared): App) -> Result<&'static str, Problem> {
    if !shared.monitor.is_working() {
        return Err(Problem::unavailable(
            "the notifier has not read its tables yet, or is stopping",
        ));
    }
    shared
        .backlogs
        .get()
        .await
        .map(|_| "ok\n")
        .ok_or_else(|| Problem::unavailable("the queue cannot be reached"))
}
