//! `/api/v1`. `openapi.json` beside this file describes it, and a test holds the two together.

mod events;
mod lookups;

pub(crate) use events::Raised;

use crate::problem::Problem;
use crate::server::Shared;
use crate::tokens::{Scope, Unknown};
use axum::Router;
use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, CONTENT_TYPE};
use axum::http::request::Parts;
use axum::routing::{get, post};
use std::sync::Arc;

pub(crate) fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/api/v1/events", post(events::raise))
        .route("/api/v1/events/{id}", get(lookups::history))
        .route(
            "/api/v1/decode/{table}/{column}/{key}",
            get(lookups::decode),
        )
        .route("/api/v1/params/{kind}/{key}", get(lookups::params))
        .route(
            "/api/v1/openapi.json",
            get(async || {
                (
                    [(CONTENT_TYPE, "application/json")],
                    include_str!("openapi.json"),
                )
            }),
        )
}

/// Whoever has sent a valid token, with its scopes.
struct Caller(Vec<Scope>);

impl Caller {
    fn require(&self, scope: Scope) -> Result<(), Problem> {
        let refused = || {
            Problem::new(
                StatusCode::FORBIDDEN,
                format!("this needs a token with the scope {scope}"),
            )
        };
        self.0.contains(&scope).then_some(()).ok_or_else(refused)
    }
}

impl FromRequestParts<Arc<Shared>> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Result<Self, Problem> {
        let unknown = |detail| Problem::new(StatusCode::UNAUTHORIZED, detail);
        let header = parts
            .headers
            .get(AUTHORIZATION)
            .and_then(|header| header.to_str().ok()?.split_once(' '));
        let Some((_, token)) = header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        else {
            return Err(unknown(
                "send the header `Authorization: Bearer TOKEN`; `csf token create` makes a token",
            ));
        };
        match shared.tokens.scopes(token.trim()).await {
            Ok(scopes) => Ok(Self(scopes)),
            Err(Unknown::Certainly) => Err(unknown("the token is unknown, or has been revoked")),
            Err(Unknown::SoFar) => Err(Problem::unavailable(
                "the token is not known so far, and the tokens cannot be read now",
            )),
        }
    }
}
