//! `POST /api/v1/events`.

use super::caller::Caller;
use super::state::ApiState;
use crate::posted_events::PostedEvents;
use crate::problem::Problem;
use crate::tokens::Scope;
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{Request, State};
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::Response;
use csf_core::internal::text::{decode_unicode, detect_unicode};
use csf_core::{ErrorKind, Fault};
use csf_message_handling::{Batch, Event, EventId, MessageHandlingError, Outcome};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::borrow::Cow;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

const MAX_EVENTS: usize = 10_000;
/// How far the fast path for arrays looks for the end of an event.
const MAX_FAST_PATH_BYTES: usize = 4096;
/// The typical sizes only serve to reserve memory.
const TYPICAL_EVENT_BYTES: usize = 128;
const TYPICAL_REPLY_BYTES: usize = 72;

/// What the caller is told about one event.
#[derive(Serialize)]
#[serde(tag = "outcome", rename_all = "lowercase")]
enum Reply {
    Accepted { id: EventId },
    Filtered { reason: String },
    Rejected { reason: String },
}

impl Reply {
    /// An invalid event gets a reply of its own, while any other error fails the whole request.
    fn from_outcome(outcome: Result<Outcome, MessageHandlingError>) -> Result<Self, Problem> {
        match outcome {
            Ok(Outcome::Filtered(reason)) => Ok(Self::Filtered {
                reason: reason.to_string(),
            }),
            Ok(outcome) => match outcome.id() {
                Some(id) => Ok(Self::Accepted { id }),
                None => Err(Problem::unavailable("the event has no id")),
            },
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(Self::Rejected {
                reason: error.to_string(),
            }),
            Err(error) => Err(Problem::from_error(error)),
        }
    }

    fn is_rejected(&self) -> bool {
        matches!(self, Self::Rejected { .. })
    }

    fn write_json(&self, json: &mut Vec<u8>) {
        // Writing to a `Vec` cannot fail.
        let _ = match self {
            // The most common reply has nothing to escape, so it skips serde.
            Self::Accepted { id } => write!(json, r#"{{"outcome":"accepted","id":"{id}"}}"#),
            other => serde_json::to_writer(json, other).map_err(Into::into),
        };
    }

    fn count_in(&self, posted: &PostedEvents) {
        let counter = match self {
            Self::Accepted { .. } => &posted.accepted,
            Self::Filtered { .. } => &posted.filtered,
            Self::Rejected { .. } => &posted.rejected,
        };
        counter.fetch_add(1, Relaxed);
    }
}

/// Raises one object, an array or JSON Lines.
///
/// The format is detected from the body, since `curl -d` labels every body as a form. The content
/// type is needed only to have a single line treated as JSON Lines.
pub(super) async fn raise(
    State(state): State<Arc<ApiState>>,
    caller: Caller,
    request: Request,
) -> Result<Response, Problem> {
    caller.require(Scope::Raise)?;
    let (Parts { headers, .. }, body) = request.into_parts();
    let body = read_body(body, state.settings.http.max_body_mib).await?;
    let body = to_utf8(&body);
    let body = body.trim_ascii();
    let is_declared_json_lines = declares_json_lines(&headers);
    let mut posted = PostedBatch {
        batch: state.handler.batch(),
        replies: Vec::with_capacity(body.len().min(1 << 20) / TYPICAL_EVENT_BYTES),
    };
    if !is_declared_json_lines && let Some(items) = body.strip_prefix(b"[") {
        posted.add_array(items)?;
    } else if is_declared_json_lines || looks_like_json_lines(body) {
        for line in non_empty_lines(body) {
            posted.add(line)?;
        }
    } else {
        return raise_one(&state, body).await;
    }
    let PostedBatch { batch, replies } = posted;
    batch.commit().await.map_err(Problem::from_error)?;
    for reply in &replies {
        reply.count_in(&state.posted);
    }
    if let Some(Reply::Rejected { reason }) = replies.first()
        && replies.iter().all(Reply::is_rejected)
    {
        let detail = format!("no event can be used; of the first: {reason}");
        return Err(Problem::bad_request(detail));
    }
    Ok(accepted(json_array(&replies)))
}

/// Raises a single event. A batch of one would take a frame for itself, while this way the events
/// of many connections share a frame.
async fn raise_one(state: &ApiState, json: &[u8]) -> Result<Response, Problem> {
    let outcome = match Event::from_json(json) {
        Ok(event) => state.handler.raise(event).await,
        Err(error) => Err(error),
    };
    let reply = Reply::from_outcome(outcome)?;
    reply.count_in(&state.posted);
    if let Reply::Rejected { reason } = reply {
        return Err(Problem::bad_request(reason));
    }
    let mut json = Vec::with_capacity(TYPICAL_REPLY_BYTES);
    reply.write_json(&mut json);
    Ok(accepted(json))
}

async fn read_body(body: Body, limit_mib: u16) -> Result<Bytes, Problem> {
    let limit_bytes = usize::from(limit_mib) << 20;
    let too_large = || {
        let detail = format!("the body is larger than the limit of {limit_mib} MiB");
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail)
    };
    if body.size_hint().lower() > limit_bytes as u64 {
        return Err(too_large());
    }
    match Limited::new(body, limit_bytes).collect().await {
        Ok(collected) => Ok(collected.to_bytes()),
        Err(error) if error.is::<LengthLimitError>() => Err(too_large()),
        Err(_) => Err(Problem::bad_request("the body is cut short")),
    }
}

/// Converts a body that announces its Unicode encoding to UTF-8. Any other body stays as it is, so
/// that invalid UTF-8 rejects only the line that it is in.
fn to_utf8(body: &[u8]) -> Cow<'_, [u8]> {
    if detect_unicode(body).is_some()
        && let Some(text) = decode_unicode(body)
    {
        return Cow::Owned(text.into_owned().into_bytes());
    }
    Cow::Borrowed(body)
}

fn declares_json_lines(headers: &HeaderMap) -> bool {
    let media_type = headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok());
    media_type.is_some_and(|name| name.contains("ndjson") || name.contains("jsonl"))
}

/// Returns true if the body has several lines, and is not one JSON value that spans them.
fn looks_like_json_lines(body: &[u8]) -> bool {
    non_empty_lines(body).nth(1).is_some() && serde_json::from_slice::<IgnoredAny>(body).is_err()
}

fn non_empty_lines(body: &[u8]) -> impl Iterator<Item = &[u8]> {
    body.split(|byte| matches!(byte, b'\n' | b'\r'))
        .filter(|line| !line.trim_ascii().is_empty())
}

fn json_array(replies: &[Reply]) -> Vec<u8> {
    let mut json = Vec::with_capacity(TYPICAL_REPLY_BYTES * replies.len());
    json.push(b'[');
    for (position, reply) in replies.iter().enumerate() {
        if position > 0 {
            json.push(b',');
        }
        reply.write_json(&mut json);
    }
    json.push(b']');
    json
}

fn accepted(json: Vec<u8>) -> Response {
    let mut response = Response::new(json.into());
    *response.status_mut() = StatusCode::ACCEPTED;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

/// The events of one request, with a reply for each.
struct PostedBatch {
    batch: Batch,
    replies: Vec<Reply>,
}

impl PostedBatch {
    fn add(&mut self, json: &[u8]) -> Result<(), Problem> {
        let outcome = self.batch.add_json(json);
        self.push_reply(outcome)
    }

    fn push_reply(
        &mut self,
        outcome: Result<Outcome, MessageHandlingError>,
    ) -> Result<(), Problem> {
        if self.replies.len() == MAX_EVENTS {
            return Err(Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "the body has more than the limit of 10,000 events; none was accepted",
            ));
        }
        self.replies.push(Reply::from_outcome(outcome)?);
        Ok(())
    }

    /// Adds the items of an array. `rest` is what follows the opening bracket.
    fn add_array(&mut self, mut rest: &[u8]) -> Result<(), Problem> {
        if rest.trim_ascii_start() == b"]" {
            return Ok(());
        }
        loop {
            let length = self.add_first_item(rest)?;
            match rest[length..].trim_ascii_start() {
                [b',', more @ ..] => rest = more,
                b"]" => return Ok(()),
                _ => return Err(invalid_array(self.replies.len())),
            }
        }
    }

    /// Adds the item at the start of `items`, and returns how many bytes it takes up.
    fn add_first_item(&mut self, items: &[u8]) -> Result<usize, Problem> {
        // The fast path: most events end at their first closing brace. If the bytes up to there
        // parse as an event, they are the whole item.
        let window = &items[..items.len().min(MAX_FAST_PATH_BYTES)];
        if let Some(brace) = memchr::memchr(b'}', window)
            && let Ok(outcome) = self.batch.add_json(&items[..=brace])
        {
            self.push_reply(Ok(outcome))?;
            return Ok(brace + 1);
        }
        // Any other item is parsed once to find its end, and again as an event.
        let mut parser = serde_json::Deserializer::from_slice(items);
        let Ok(item) = <&RawValue>::deserialize(&mut parser) else {
            return Err(invalid_array(self.replies.len() + 1));
        };
        let leading_whitespace = items.len() - items.trim_ascii_start().len();
        let length = leading_whitespace + item.get().len();
        self.add(&items[..length])?;
        Ok(length)
    }
}

fn invalid_array(item_number: usize) -> Problem {
    Problem::bad_request(format!(
        "the array is not valid JSON at item {item_number}; no event was accepted"
    ))
}
