//! Errors that are shown as a page, or as a banner on one.

use crate::problem::Problem;
use axum::http::StatusCode;
use csf_core::{Fault, describe};

/// Why a request for a page was not carried out.
pub(crate) struct PageError {
    pub(super) status: StatusCode,
    detail: String,
}

impl PageError {
    pub(crate) fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self {
            status,
            detail: detail.into(),
        }
    }

    /// Rejects what was typed.
    pub(crate) fn invalid(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub(crate) fn not_found(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, detail)
    }

    pub(crate) fn internal(error: impl ToString) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
    }

    /// Returns the title of a page that shows only this error.
    pub(super) fn title(&self) -> &'static str {
        match self.status {
            StatusCode::NOT_FOUND => "Not found",
            StatusCode::UNAUTHORIZED => "Signed out",
            StatusCode::FORBIDDEN => "Not allowed",
            status if status.is_server_error() => "Something is wrong on our side",
            _ => "That did not work",
        }
    }

    /// Returns the detail as a sentence. The first word is capitalized only if it is all lower-case
    /// letters, so that the name of a table keeps its spelling.
    pub(super) fn into_sentence(self) -> String {
        let mut text = self.detail;
        let first_word = text.split(' ').next().unwrap_or_default();
        if !first_word.is_empty() && first_word.bytes().all(|byte| byte.is_ascii_lowercase()) {
            text[..1].make_ascii_uppercase();
        }
        if !text.ends_with(['.', '?']) {
            text.push('.');
        }
        text
    }
}

/// Hides the cause of a server-side error, as the API does. The console uses [`ShowCause`] instead.
impl<E: Fault> From<E> for PageError {
    fn from(error: E) -> Self {
        let Problem { status, detail } = Problem::from_error(error);
        Self { status, detail }
    }
}

/// Converts errors for the console, whose users are operators and may see the cause of any error.
pub(crate) trait ShowCause<T> {
    fn show_cause(self) -> Result<T, PageError>;
}

impl<T, E: Fault> ShowCause<T> for Result<T, E> {
    fn show_cause(self) -> Result<T, PageError> {
        self.map_err(|error| {
            let detail = describe(&error);
            PageError::new(Problem::from_error(error).status, detail)
        })
    }
}
