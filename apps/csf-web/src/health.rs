//! `/healthz` and `/readyz`.

use crate::backlogs::Backlogs;
use crate::problem::Problem;
use axum::Router;
use axum::extract::State;
use axum::routing::get;
use csf_notification::internal::Monitor;
use std::sync::Arc;

/// What the health checks look at.
pub(crate) struct HealthState {
    pub(crate) monitor: Monitor,
    pub(crate) backlogs: Arc<Backlogs>,
}

pub(crate) fn routes(state: HealthState) -> Router {
    Router::new()
        .route("/healthz", get(alive))
        .route("/readyz", get(ready))
        .with_state(Arc::new(state))
}

async fn alive() -> &'static str {
    "ok\n"
}

async fn ready(State(state): State<Arc<HealthState>>) -> Result<&'static str, Problem> {
    if !state.monitor.is_working() {
        return Err(Problem::unavailable(
            "the notifier has not read its tables yet, or is stopping",
        ));
    }
    if state.backlogs.get().await.is_none() {
        return Err(Problem::unavailable("the queue cannot be reached"));
    }
    Ok("ok\n")
}
