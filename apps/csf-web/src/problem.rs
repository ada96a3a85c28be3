//! Errors as `application/problem+json` (RFC 9457).

use axum::extract::rejection::PathRejection;
use axum::http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use csf_core::{ErrorKind, Fault, describe};
use serde_json::json;

#[derive(Debug)]
pub(crate) struct Problem {
    pub(crate) status: StatusCode,
    pub(crate) detail: String,
}

impl Problem {
    pub(crate) fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self {
            status,
            detail: detail.into(),
        }
    }

    pub(crate) fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub(crate) fn not_found(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, detail)
    }

    pub(crate) fn unavailable(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, detail)
    }

    /// Converts the error of a component. A server-side error names hosts and files, so its text
    /// goes to the log, and the caller gets a general message.
    pub(crate) fn from_error(error: impl Fault) -> Self {
        let problem = match error.kind() {
            ErrorKind::InvalidInput => return Self::bad_request(describe(&error)),
            ErrorKind::NotFound => return Self::not_found(describe(&error)),
            ErrorKind::Full => return Self::unavailable("the queue is full; try again later"),
            ErrorKind::Unavailable => {
                Self::unavailable("a queue or database cannot be reached; try again later")
            }
            _ => Self::new(
                StatusCode::INTERNAL_SERVER_ERROR,
                "the installation has a fault, which the notifier's log names",
            ),
        };
        tracing::error!(error = describe(&error), "cannot answer a request");
        problem
    }
}

impl From<PathRejection> for Problem {
    fn from(rejection: PathRejection) -> Self {
        Self::bad_request(rejection.body_text())
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let Self { status, detail } = self;
        let body = json!({
            "type": "about:blank",
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "detail": detail,
        });
        let content_type = [(CONTENT_TYPE, "application/problem+json")];
        let mut response = (status, content_type, body.to_string()).into_response();
        let headers = response.headers_mut();
        if status == StatusCode::UNAUTHORIZED {
            headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        } else if status == StatusCode::SERVICE_UNAVAILABLE {
            headers.insert(RETRY_AFTER, HeaderValue::from_static("5"));
        }
        response
    }
}
