//! `/api/v1`. The file `openapi.json` beside this one describes it, and a test checks that the two
//! agree.

mod caller;
mod events;
mod jobs;
mod lookups;
mod ping;
mod state;

pub(crate) use state::ApiState;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use std::sync::Arc;

pub(crate) fn routes(state: ApiState) -> Router {
    Router::new()
        .route("/api/v1/events", post(events::raise))
        .route("/api/v1/events/{id}", get(lookups::history))
        .route(
            "/api/v1/decode/{table}/{column}/{key}",
            get(lookups::decode),
        )
        .route("/api/v1/params/{kind}/{key}", get(lookups::params))
        .route("/api/v1/jobs", get(jobs::list))
        .route("/api/v1/jobs/{name}", get(jobs::show).delete(jobs::remove))
        .route("/api/v1/jobs/{name}/pause", post(jobs::pause))
        .route("/api/v1/jobs/{name}/resume", post(jobs::resume))
        .route(
            "/ping/{token}/{*rest}",
            get(ping::take).post(ping::take).put(ping::take),
        )
        .route("/api/v1/openapi.json", get(openapi))
        .with_state(Arc::new(state))
}

async fn openapi() -> impl IntoResponse {
    let headers = [(CONTENT_TYPE, "application/json")];
    (headers, include_str!("openapi.json"))
}
