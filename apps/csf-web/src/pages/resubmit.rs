//! Keeps what was typed when a post fails for a reason outside the form, such as an outage or an
//! expired login. The error page then shows the form again.

use super::input::Input;
use super::view::{Field, Form, Page, PageError, Part};
use axum::body::Bytes;
use axum::extract::{FromRequest, Request};
use axum::http::header::CONTENT_TYPE;
use axum::http::{Method, StatusCode};

const MAX_FIELDS: usize = 1000;
/// A longer value is shown in a text area.
const MAX_SINGLE_LINE_BYTES: usize = 60;
/// The fields that our forms fill in themselves.
const HIDDEN_FIELDS: [&str; 6] = ["key", "row", "seen", "button", "id", "all"];

/// A copy of a posted form without its passwords. It is kept in the extensions of the request.
#[derive(Clone)]
pub(super) struct ResubmitForm {
    form: Form,
}

impl ResubmitForm {
    /// Adds a copy of the form to a request that posts one. Other requests stay as they are.
    pub(super) async fn attach(request: Request) -> Result<Request, PageError> {
        let is_form = request
            .headers()
            .get(CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().starts_with(b"application/x-www-form"));
        if request.method() != Method::POST || !is_form || request.uri().path() == "/login" {
            return Ok(request);
        }
        let (mut head, body) = request.into_parts();
        // The extractor applies the limit on the body's size, which it finds in the head.
        let body = Bytes::from_request(Request::from_parts(head.clone(), body), &())
            .await
            .map_err(|rejection| PageError::new(rejection.status(), rejection.body_text()))?;
        let copy = Request::from_parts(head.clone(), body.clone().into());
        let input = Input::from_request(copy, &()).await?;
        if !body.is_empty() {
            let posted = input.fields.into_iter().take(MAX_FIELDS);
            let fields = posted.map(|(name, value)| field(&name, value));
            let form = Form::post(head.uri.path(), fields, "Send it again");
            head.extensions.insert(Self { form });
        }
        Ok(Request::from_parts(head, body.into()))
    }

    /// Adds the form to a page that has only an error, if sending the form again may help.
    pub(super) fn add_to_error_page(self, page: Page, status: StatusCode) -> Page {
        let is_worth_keeping = status.is_server_error()
            || status == StatusCode::UNAUTHORIZED
            || status == StatusCode::NOT_FOUND;
        if is_worth_keeping && !page.has_sections() {
            page.section("What you sent", [Part::Form(self.form)])
        } else {
            page
        }
    }
}

fn field(name: &str, value: String) -> Field {
    if name == "password" {
        return Field::new("password", name, "password");
    }
    if value.is_empty() || HIDDEN_FIELDS.contains(&name) {
        return Field::hidden(name, value);
    }
    let is_long = value.contains('\n') || value.len() > MAX_SINGLE_LINE_BYTES;
    let kind = if is_long { "textarea" } else { "text" };
    let label = name.trim_start_matches("cell.");
    Field::new(kind, name, label).value(value)
}
