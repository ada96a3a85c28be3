//! What a request says in its query or its form, and addresses that say it again.

use super::view::Refusal;
use axum::extract::{Form, FromRequest, Request};
use csf_core::Timestamp;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// The query of a GET, or the form of a POST.
#[derive(Default)]
pub(super) struct Input(pub(super) Vec<(String, String)>);

impl<S: Send + Sync> FromRequest<S> for Input {
    type Rejection = Refusal;

    async fn from_request(request: Request, state: &S) -> Result<Self, Refusal> {
        // A form with nothing but a button has no body, and a program may then name no type for it.
        if !request.method().is_safe() && axum::body::HttpBody::is_end_stream(request.body()) {
            return Ok(Self::default());
        }
        let form = Form::from_request(request, state).await;
        form.map(|Form(fields)| Self(fields))
            .map_err(|rejection| Refusal::new(rejection.status(), rejection.body_text()))
    }
}

impl Input {
    pub(super) fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .filter(move |(known, _)| known == name)
            .map(|(_, value)| value.as_str())
    }

    /// As it was typed; empty if it is missing.
    pub(super) fn raw(&self, name: &str) -> &str {
        self.all(name).next().unwrap_or_default()
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        Some(self.raw(name).trim()).filter(|value| !value.is_empty())
    }

    pub(super) fn parsed<T>(
        &self,
        name: &str,
        expected: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>, String> {
        self.get(name)
            .map(|text| parse(text).ok_or_else(|| format!("the field “{name}” needs {expected}")))
            .transpose()
    }

    pub(super) fn code(&self) -> Result<Option<u32>, String> {
        self.parsed(
            "code",
            "a whole number",
            csf_core::internal::text::whole_number,
        )
    }

    /// As a browser's field for a date and time gives it, in UTC.
    pub(super) fn time(&self, name: &str) -> Result<Option<Timestamp>, String> {
        let parse = |text: &str| {
            ["", "Z", ":00Z", "T00:00:00Z"]
                .iter()
                .find_map(|missing| format!("{text}{missing}").parse().ok())
        };
        self.parsed(name, "a time such as 2026-01-02T03:04", parse)
    }

    /// The address of the same query with some fields replaced.
    pub(super) fn again(&self, path: &str, changes: &[(&str, &str)]) -> String {
        let is_kept =
            |name: &str| name != "done" && changes.iter().all(|(changed, _)| *changed != name);
        let kept = self
            .0
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
            .filter(|(name, _)| is_kept(name));
        address(path, kept.chain(changes.iter().copied()))
    }
}

pub(super) fn escaped(part: &str) -> String {
    utf8_percent_encode(part, ESCAPED).to_string()
}

/// Empty values are left out.
pub(super) fn address<'a>(
    path: &str,
    query: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> String {
    let pairs = query
        .into_iter()
        .filter(|(_, value)| !value.is_empty())
        .map(|(name, value)| format!("{}={}", escaped(name), escaped(value)));
    Some(pairs.collect::<Vec<_>>().join("&"))
        .filter(|query| !query.is_empty())
        .map_or_else(|| path.into(), |query| format!("{path}?{query}"))
}
