//! A form that fails for a reason that is not in it, such as an outage or a login that has ended,
//! is shown again.

use super::input::Input;
use super::view::{Field, Form, Page, Part, Refusal};
use axum::body::Bytes;
use axum::extract::{FromRequest, Request};
use axum::http::header::CONTENT_TYPE;
use axum::http::{Method, StatusCode};

/// The fields of a posted form, without its passwords. It stands among the extensions of its
/// request.
#[derive(Clone)]
pub(super) struct Unsent(Form);

impl Unsent {
    pub(super) async fn note(request: Request) -> Result<Request, Refusal> {
        let is_form = request
            .headers()
            .get(CONTENT_TYPE)
            .is_some_and(|kind| kind.as_bytes().starts_with(b"application/x-www-form"));
        if request.method() != Method::POST || !is_form || request.uri().path() == "/login" {
            return Ok(request);
        }
        let (mut head, body) = request.into_parts();
        let body = Bytes::from_request(Request::from_parts(head.clone(), body), &()).await;
        let body =
            body.map_err(|rejection| Refusal::new(rejection.status(), rejection.body_text()))?;
        let typed =
            Input::from_request(Request::from_parts(head.clone(), body.clone().into()), &())
                .await?;
        let field = |(name, text): (String, String)| match name.as_str() {
            _ if text.is_empty() => Field::hidden(&name, text),
            "key" | "row" | "seen" | "button" | "id" | "all" => Field::hidden(&name, text),
            _ => Field::new(
                if text.contains('\n') || text.len() > 60 {
                    "textarea"
                } else {
                    "text"
                },
                &name,
                name.trim_start_matches("cell."),
            )
            .value(text),
        };
        let fields = typed.0.into_iter().take(1000).map(|(name, text)| {
            if name == "password" {
                Field::new("password", name, "password")
            } else {
                field((name, text))
            }
        });
        if !body.is_empty() {
            head.extensions
                .insert(Self(Form::post(head.uri.path(), fields, "Send it again")));
        }
        Ok(Request::from_parts(head, body.into()))
    }

    pub(super) fn add_to(self, page: Page, status: StatusCode) -> Page {
        let is_worth_keeping = status.is_server_error()
            || [StatusCode::UNAUTHORIZED, StatusCode::NOT_FOUND].contains(&status);
        if is_worth_keeping && page.is_bare() {
            page.section("What you sent", [Part::Form(self.0)])
        } else {
            page
        }
    }
}
