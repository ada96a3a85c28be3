//! `POST /api/v1/events`.

use super::Caller;
use crate::problem::Problem;
use crate::server::{App, Shared};
use crate::tokens::Scope;
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{Request, State};
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode};
use axum::response::Response;
use csf_core::{ErrorKind, Fault};
use csf_message_handling::{Batch, Event, EventId, MessageHandlingError, Outcome};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use std::borrow::Cow;
use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const MOST_EVENTS: usize = 10_000;
const LONGEST_GUESS: usize = 4096;
const USUAL_REPLY: usize = 72;

#[derive(Serialize)]
#[serde(tag = "outcome", rename_all = "lowercase")]
enum Reply {
    Accepted { id: EventId },
    Filtered { reason: String },
    Rejected { reason: String },
}

impl Reply {
    /// The usual reply has nothing to escape, and is written without looking for it. Memory refuses
    /// no write.
    fn write(&self, json: &mut Vec<u8>) {
        let _ = match self {
            Self::Accepted { id } => write!(json, r#"{{"outcome":"accepted","id":"{id}"}}"#),
            other => serde_json::to_writer(json, other).map_err(Into::into),
        };
    }

    fn of(outcome: Result<Outcome, MessageHandlingError>) -> Result<Self, Problem> {
        match outcome {
            Ok(Outcome::Filtered(reason)) => Ok(Self::Filtered {
                reason: reason.to_string(),
            }),
            Ok(outcome) => outcome
                .id()
                .map(|id| Self::Accepted { id })
                .ok_or_else(|| Problem::unavailable("the event has no id")),
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(Self::Rejected {
                reason: error.to_string(),
            }),
            Err(error) => Err(Problem::of(error)),
        }
    }
}

/// The events that have been posted.
#[derive(Default)]
pub(crate) struct Raised {
    accepted: AtomicU64,
    pub(crate) filtered: AtomicU64,
    rejected: AtomicU64,
}

impl Raised {
    pub(crate) fn by_outcome(&self) -> [(&str, &AtomicU64); 3] {
        [
            ("accepted", &self.accepted),
            ("filtered", &self.filtered),
            ("rejected", &self.rejected),
        ]
    }

    fn count(&self, reply: &Reply) {
        match reply {
            Reply::Accepted { .. } => &self.accepted,
            Reply::Filtered { .. } => &self.filtered,
            Reply::Rejected { .. } => &self.rejected,
        }
        .fetch_add(1, Relaxed);
    }
}

async fn read(body: Body, limit_mib: u16) -> Result<Bytes, Problem> {
    let limit = usize::from(limit_mib) << 20;
    let too_large = || {
        Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is larger than the limit of {limit_mib} MiB"),
        )
    };
    if body.size_hint().lower() > limit as u64 {
        return Err(too_large());
    }
    let failed = |error: csf_core::Cause| {
        if error.is::<LengthLimitError>() {
            too_large()
        } else {
            Problem::bad_request("the body is cut short")
        }
    };
    Ok(Limited::new(body, limit)
        .collect()
        .await
        .map_err(failed)?
        .to_bytes())
}

/// Other bytes that are not UTF-8 stay as they are, so that they reject their own line alone.
fn as_utf8(body: &[u8]) -> Cow<'_, [u8]> {
    match csf_core::internal::text::announced_encoding(body)
        .and_then(|_| csf_core::internal::text::decode_unicode(body))
    {
        Some(text) => text.into_owned().into_bytes().into(),
        None => body.into(),
    }
}

/// The body says what it is, since `curl -d` calls everything a form. Only one line needs the
/// header to be a list.
pub(super) async fn raise(
    State(shared): App,
    caller: Caller,
    request: Request,
) -> Result<Response, Problem> {
    caller.require(Scope::Raise)?;
    let (Parts { headers, .. }, body) = request.into_parts();
    let body = read(body, shared.settings.http.max_body_mib).await?;
    let body = as_utf8(&body);
    let media_type = headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default();
    let (body, says_lines) = (
        body.trim_ascii(),
        ["ndjson", "jsonl"]
            .iter()
            .any(|name| media_type.contains(name)),
    );
    let lines = || {
        body.split(|byte| matches!(byte, b'\n' | b'\r'))
            .filter(|line| !line.trim_ascii().is_empty())
    };
    let mut batch = Replies {
        batch: shared.handler.batch(),
        all: Vec::with_capacity(body.len().min(1 << 20) / 128),
    };
    if let Some(items) = body.strip_prefix(b"[").filter(|_| !says_lines) {
        batch.add_array(items)?;
    } else if says_lines
        || lines().nth(1).is_some() && serde_json::from_slice::<IgnoredAny>(body).is_err()
    {
        lines().try_for_each(|line| batch.add(line))?;
    } else {
        return raise_one(&shared, body).await;
    }
    let Replies {
        batch,
        all: replies,
    } = batch;
    batch.commit().await.map_err(Problem::of)?;
    replies.iter().for_each(|reply| shared.raised.count(reply));
    match replies.first() {
        Some(Reply::Rejected { reason })
            if replies
                .iter()
                .all(|reply| matches!(reply, Reply::Rejected { .. })) =>
        {
            Err(Problem::bad_request(format!(
                "no event can be used; of the first: {reason}"
            )))
        }
        _ => Ok(accepted(as_json(&replies))),
    }
}

/// Not as a batch of one, so that the events of many connections share a frame.
async fn raise_one(shared: &Shared, json: &[u8]) -> Result<Response, Problem> {
    let reply = Reply::of(async { shared.handler.raise(Event::from_json(json)?).await }.await)?;
    shared.raised.count(&reply);
    match reply {
        Reply::Rejected { reason } => Err(Problem::bad_request(reason)),
        reply => {
            let mut json = Vec::with_capacity(USUAL_REPLY);
            reply.write(&mut json);
            Ok(accepted(json))
        }
    }
}

fn as_json(replies: &[Reply]) -> Vec<u8> {
    let mut json = Vec::with_capacity(USUAL_REPLY * replies.len());
    json.push(b'[');
    for (position, reply) in replies.iter().enumerate() {
        json.extend((position > 0).then_some(b','));
        reply.write(&mut json);
    }
    json.push(b']');
    json
}

fn accepted(json: Vec<u8>) -> Response {
    let mut response = Response::new(json.into());
    *response.status_mut() = StatusCode::ACCEPTED;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

struct Replies {
    batch: Batch,
    all: Vec<Reply>,
}

impl Replies {
    fn add(&mut self, json: &[u8]) -> Result<(), Problem> {
        let outcome = self.batch.add_json(json);
        self.note(outcome)
    }

    fn note(&mut self, outcome: Result<Outcome, MessageHandlingError>) -> Result<(), Problem> {
        if self.all.len() == MOST_EVENTS {
            return Err(Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "the body has more than the limit of 10,000 events; none was accepted",
            ));
        }
        Reply::of(outcome).map(|reply| self.all.push(reply))
    }

    /// `rest` is what follows the opening bracket. An event mostly ends at its first closing brace,
    /// and if that much reads as one, it does. Only otherwise is the array read twice.
    fn add_array(&mut self, mut rest: &[u8]) -> Result<(), Problem> {
        while rest.trim_ascii_start() != b"]" || !self.all.is_empty() {
            let invalid = |number: usize| {
                Problem::bad_request(format!(
                    "the array is not valid JSON at item {number}; no event was accepted"
                ))
            };
            let guess =
                memchr::memchr(b'}', &rest[..rest.len().min(LONGEST_GUESS)]).map(|at| at + 1);
            let length = match guess.map(|length| (length, self.batch.add_json(&rest[..length]))) {
                Some((length, Ok(outcome))) => self.note(Ok(outcome)).map(|()| length)?,
                _ => {
                    let item =
                        <&RawValue>::deserialize(&mut serde_json::Deserializer::from_slice(rest));
                    let length = item.map_err(|_| invalid(self.all.len() + 1))?.get().len()
                        + rest.len()
                        - rest.trim_ascii_start().len();
                    self.add(&rest[..length]).map(|()| length)?
                }
            };
            match rest[length..].trim_ascii_start() {
                [b',', more @ ..] => rest = more,
                b"]" => break,
                _ => return Err(invalid(self.all.len())),
            }
        }
        Ok(())
    }
}
