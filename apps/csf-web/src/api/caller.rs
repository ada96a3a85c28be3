//! Authenticating a request by its bearer token.

use super::state::ApiState;
use crate::problem::Problem;
use crate::tokens::{LookupError, Scope};
use axum::extract::FromRequestParts;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use std::sync::Arc;

/// The sender of a request with a valid token.
pub(super) struct Caller {
    scopes: Vec<Scope>,
}

impl Caller {
    pub(super) async fn with_token(state: &ApiState, token: &str) -> Result<Self, Problem> {
        match state.tokens.scopes(token).await {
            Ok(scopes) => Ok(Self { scopes }),
            Err(LookupError::Unknown) => {
                Err(unauthorized("the token is unknown, or has been revoked"))
            }
            Err(LookupError::Unavailable) => Err(Problem::unavailable(
                "the token is not known so far, and the tokens cannot be read now",
            )),
        }
    }

    pub(super) fn has(&self, scope: Scope) -> bool {
        self.scopes.contains(&scope)
    }

    pub(super) fn require(&self, scope: Scope) -> Result<(), Problem> {
        if self.has(scope) {
            return Ok(());
        }
        let detail = format!("this needs a token with the scope {scope}");
        Err(Problem::new(StatusCode::FORBIDDEN, detail))
    }
}

fn unauthorized(detail: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, detail)
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let header = headers.get(AUTHORIZATION)?.to_str().ok()?;
    let (scheme, token) = header.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

impl FromRequestParts<Arc<ApiState>> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &Arc<ApiState>) -> Result<Self, Problem> {
        let Some(token) = bearer_token(&parts.headers) else {
            return Err(unauthorized(
                "send the header `Authorization: Bearer TOKEN`; `csf token create` makes a token",
            ));
        };
        Self::with_token(state, token).await
    }
}
