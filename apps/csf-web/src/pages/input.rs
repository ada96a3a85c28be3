//! Reading the query or the form of a request.

use super::error::PageError;
use super::url;
use axum::body::HttpBody;
use axum::extract::{Form, FromRequest, Request};
use csf_core::Timestamp;
use csf_core::internal::text::whole_number;

/// The query of a GET, or the form of a POST.
#[derive(Default)]
pub(crate) struct Input {
    /// Each field's name and value, in the order of the request. A name may occur several times.
    pub(super) fields: Vec<(String, String)>,
}

impl<S: Send + Sync> FromRequest<S> for Input {
    type Rejection = PageError;

    async fn from_request(request: Request, state: &S) -> Result<Self, PageError> {
        // A form with nothing but a button has no body, and a script may then send no content type.
        if !request.method().is_safe() && request.body().is_end_stream() {
            return Ok(Self::default());
        }
        match Form::from_request(request, state).await {
            Ok(Form(fields)) => Ok(Self { fields }),
            Err(rejection) => Err(PageError::new(rejection.status(), rejection.body_text())),
        }
    }
}

impl Input {
    /// Returns each value of a field, as it was typed.
    pub(super) fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.fields
            .iter()
            .filter(move |(field, _)| field == name)
            .map(|(_, value)| value.as_str())
    }

    /// Returns a field as it was typed, or an empty text if it is missing.
    pub(super) fn raw(&self, name: &str) -> &str {
        self.all(name).next().unwrap_or_default()
    }

    /// Returns a field without surrounding whitespace, or `None` if it is missing or blank.
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        let value = self.raw(name).trim();
        if value.is_empty() { None } else { Some(value) }
    }

    /// Returns a field that a link has set, such as a page's position. An invalid value counts as
    /// missing.
    pub(super) fn number<T: std::str::FromStr>(&self, name: &str) -> Option<T> {
        self.get(name)?.parse().ok()
    }

    /// Parses a field that a person has typed. The error says that the field needs `expected`.
    pub(super) fn parse<T>(
        &self,
        name: &str,
        expected: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<Option<T>, PageError> {
        let Some(text) = self.get(name) else {
            return Ok(None);
        };
        match parse(text) {
            Some(value) => Ok(Some(value)),
            None => Err(PageError::invalid(format!(
                "the field “{name}” needs {expected}"
            ))),
        }
    }

    /// Returns the lines of a field that are not blank, without surrounding whitespace.
    pub(super) fn lines(&self, name: &str) -> impl Iterator<Item = &str> {
        let lines = self.all(name).flat_map(str::lines);
        lines.map(str::trim).filter(|line| !line.is_empty())
    }

    /// Parses the field `labels`, which has a name and a value on each line.
    pub(super) fn labels(&self) -> Result<Vec<(&str, &str)>, PageError> {
        let mut labels = Vec::new();
        for line in self.lines("labels") {
            let Some((name, value)) = line.split_once('=') else {
                return Err(PageError::invalid(
                    "each label needs a name and a value, such as env=prod",
                ));
            };
            labels.push((name.trim(), value.trim()));
        }
        Ok(labels)
    }

    /// Parses the message code in the field `code`.
    pub(super) fn code(&self) -> Result<Option<u32>, PageError> {
        self.parse("code", "a whole number", whole_number)
    }

    /// Parses a time in UTC. Its end may be missing, as in a browser's `datetime-local` field.
    pub(super) fn time(&self, name: &str) -> Result<Option<Timestamp>, PageError> {
        let parse = |text: &str| {
            ["", "Z", ":00Z", "T00:00:00Z"]
                .iter()
                .find_map(|missing| format!("{text}{missing}").parse().ok())
        };
        self.parse(name, "a time such as 2026-01-02T03:04", parse)
    }

    /// Returns the URL of `path` with this query, in which `changes` replace some fields. The field
    /// `done` is dropped, so that a confirmation is shown only once.
    pub(super) fn url_with(&self, path: &str, changes: &[(&str, &str)]) -> String {
        let mut query = Vec::new();
        for (name, value) in &self.fields {
            let is_changed = changes.iter().any(|(changed, _)| changed == name);
            if name != "done" && !is_changed {
                query.push((name.as_str(), value.as_str()));
            }
        }
        query.extend(changes);
        url::with_query(path, query)
    }
}
