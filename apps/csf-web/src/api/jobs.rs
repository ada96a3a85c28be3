//! The routes that do what `csf job` does.

use super::caller::Caller;
use super::lookups::UncheckedPath;
use super::state::ApiState;
use crate::problem::Problem;
use crate::tokens::Scope;
use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use csf_core::describe;
use csf_jobs::internal::{JobView, JobWithRuns};
use csf_site::internal::AuditEntry;
use std::sync::Arc;

fn require_reader(caller: &Caller) -> Result<(), Problem> {
    if caller.has(Scope::Jobs) {
        Ok(())
    } else {
        caller.require(Scope::Read)
    }
}

pub(super) async fn list(
    State(state): State<Arc<ApiState>>,
    caller: Caller,
) -> Result<Json<Vec<JobView>>, Problem> {
    require_reader(&caller)?;
    state
        .jobs
        .list()
        .await
        .map(Json)
        .map_err(Problem::from_error)
}

pub(super) async fn show(
    State(state): State<Arc<ApiState>>,
    caller: Caller,
    name: UncheckedPath<String>,
) -> Result<Json<JobWithRuns>, Problem> {
    require_reader(&caller)?;
    state
        .jobs
        .show(&name?)
        .await
        .map(Json)
        .map_err(Problem::from_error)
}

pub(super) async fn pause(
    State(state): State<Arc<ApiState>>,
    caller: Caller,
    name: UncheckedPath<String>,
) -> Result<Json<JobView>, Problem> {
    set_paused(&state, &caller, name, true).await
}

pub(super) async fn resume(
    State(state): State<Arc<ApiState>>,
    caller: Caller,
    name: UncheckedPath<String>,
) -> Result<Json<JobView>, Problem> {
    set_paused(&state, &caller, name, false).await
}

async fn set_paused(
    state: &ApiState,
    caller: &Caller,
    name: UncheckedPath<String>,
    is_paused: bool,
) -> Result<Json<JobView>, Problem> {
    caller.require(Scope::Jobs)?;
    let job = state
        .jobs
        .set_paused(&name?, is_paused)
        .await
        .map_err(Problem::from_error)?;
    let verb = if is_paused { "paused" } else { "resumed" };
    audit(state, &format!("{verb} job {}", job.name)).await;
    Ok(Json(job))
}

pub(super) async fn remove(
    State(state): State<Arc<ApiState>>,
    caller: Caller,
    name: UncheckedPath<String>,
) -> Result<StatusCode, Problem> {
    caller.require(Scope::Jobs)?;
    let name = name?.0;
    state
        .jobs
        .remove(&name)
        .await
        .map_err(Problem::from_error)?;
    audit(&state, &format!("removed job {name}")).await;
    Ok(StatusCode::NO_CONTENT)
}

async fn audit(state: &ApiState, detail: &str) {
    let entry = AuditEntry {
        user: "the HTTP API",
        subject: "jobs",
        detail,
    };
    if let Err(error) = entry.record(&state.settings, &state.datasources).await {
        tracing::error!(
            detail,
            error = describe(&error),
            "the audit trail lacks a change"
        );
    }
}
