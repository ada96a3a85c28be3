//! `/ping/TOKEN/NAME`, in the protocol of Healthchecks. The path holds a secret, so no answer and
//! no log line quotes it.

use super::caller::Caller;
use super::state::ApiState;
use crate::problem::Problem;
use crate::tokens::Scope;
use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::response::IntoResponse;
use csf_core::internal::text::flag;
use csf_jobs::internal::{Kind, MAX_OUTPUT_BYTES, Report, check_name};
use http_body_util::BodyExt;
use serde::Deserialize;
use std::sync::Arc;
use std::time::Duration;

/// Healthchecks has the same limit. The rest of a longer body is ignored.
const MAX_BODY_BYTES: usize = 100_000;
/// If the database takes longer to say whether the job exists, the ping is accepted.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Deserialize)]
pub(super) struct Options {
    rid: Option<String>,
    create: Option<String>,
}

/// Makes the report for what follows the token, such as `load/start`.
fn report_for(path: &str) -> Result<Report, Problem> {
    let path = path.trim_end_matches('/');
    let (name, signal) = path.rsplit_once('/').unwrap_or((path, "0"));
    check_name(name).map_err(Problem::from_error)?;
    let mut report = Report::new(name, Kind::Failure);
    match (signal, signal.parse::<u8>()) {
        ("start", _) => report.kind = Kind::Start,
        ("log", _) => report.kind = Kind::Log,
        ("fail", _) => report.detail = "it has reported a failure".into(),
        (_, Ok(0)) => report.kind = Kind::Success,
        (_, Ok(status)) => report.detail = format!("exit status {status}"),
        _ => {
            return Err(Problem::bad_request(
                "after the job's name comes start, fail, log, or an exit status from 0 to 255",
            ));
        }
    }
    Ok(report)
}

/// Returns the end of the part of a body that is read. A body that breaks off is no reason to lose
/// the ping.
async fn end_of(mut body: Body) -> Vec<u8> {
    let mut bytes = Vec::new();
    while bytes.len() < MAX_BODY_BYTES
        && let Some(Ok(frame)) = body.frame().await
    {
        bytes.extend(frame.into_data().unwrap_or_default());
    }
    bytes.truncate(MAX_BODY_BYTES);
    bytes.split_off(bytes.len().saturating_sub(MAX_OUTPUT_BYTES))
}

pub(super) async fn take(
    State(state): State<Arc<ApiState>>,
    path: Result<Path<(String, String)>, PathRejection>,
    options: Result<Query<Options>, QueryRejection>,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    let Path((token, rest)) = path.map_err(|_| Problem::bad_request("the path is not UTF-8"))?;
    Caller::with_token(&state, &token)
        .await?
        .require(Scope::Ping)?;
    let Query(options) = options.map_err(|_| Problem::bad_request("the query cannot be read"))?;
    let mut report = report_for(&rest)?;
    if let Some(rid) = options.rid.filter(|rid| !rid.is_empty()) {
        let run = rid
            .parse()
            .map_err(|_| Problem::bad_request("rid must be a UUID"))?;
        // A log entry is kept beside its run, and must not take the run's place.
        report.run = Some(run).filter(|_| report.kind != Kind::Log);
    }
    report.set_output(&end_of(body).await);

    let exists = tokio::time::timeout(LOOKUP_TIMEOUT, state.jobs.exists(&report.job)).await;
    let is_new = matches!(exists, Ok(Ok(false)));
    if is_new && options.create.as_deref().and_then(flag) != Some(true) {
        return Err(Problem::not_found(
            "there is no such job; add it to the site file, or add ?create=1",
        ));
    }
    state
        .job_reports
        .send(&report)
        .await
        .map_err(Problem::from_error)?;
    let headers = [
        ("ping-body-limit", MAX_BODY_BYTES.to_string()),
        ("cache-control", "no-store".into()),
    ];
    if !is_new {
        return Ok((StatusCode::OK, headers, "OK"));
    }
    // The next ping may come before a notifier has read this one.
    state
        .jobs
        .register(&report.job)
        .await
        .map_err(Problem::from_error)?;
    Ok((StatusCode::CREATED, headers, "Created"))
}
