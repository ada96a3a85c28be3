//! The parts that all outgoing HTTP requests share. A URL may hold secrets, so an error names only
//! its scheme, host and port.

use crate::error::InvalidSetting;
use crate::tls::TlsFiles;
use csf_core::internal::text::truncate;
use csf_core::{Secret, describe};
use reqwest::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Client, Method, RequestBuilder, Response, StatusCode, Url};
use std::error::Error;
use std::time::Duration;

/// How much of a response's body is read in order to describe the response.
const MAX_READ_BODY_BYTES: usize = 16 << 10;
/// How much of a response's body the description quotes.
const MAX_QUOTED_BODY_BYTES: usize = 300;
/// Shorter parts of the URL and the headers are not masked, since they would match ordinary words.
const MIN_SECRET_BYTES: usize = 6;

/// What a response's status says about a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StatusKind {
    /// The receiver has taken the request.
    Success,
    /// The receiver does not want this request's body.
    Refused,
    /// This request may work later, and others may work now.
    Temporary,
    /// The receiver wants requests to come more slowly.
    Throttled,
    /// The URL, the login or something on the way is wrong, whatever the body is.
    Down,
}

impl StatusKind {
    /// Classifies a status.
    pub fn of(status: StatusCode) -> Self {
        match status.as_u16() {
            200..300 => Self::Success,
            400 | 409 | 410 | 413 | 422 => Self::Refused,
            408 | 425 | 500.. => Self::Temporary,
            429 => Self::Throttled,
            _ => Self::Down,
        }
    }
}

/// One URL with the headers for requests to it. Redirects are not followed.
pub struct Endpoint {
    /// The URL. Everything but its scheme, host and port may be secret.
    pub url: Url,
    client: Client,
    headers: HeaderMap,
    /// The parts of the URL and the headers that are masked if a server quotes them in a response.
    secrets: Vec<Secret>,
}

impl Endpoint {
    /// Checks the arguments, and builds a client. It does not connect yet.
    ///
    /// # Errors
    ///
    /// The error names the setting that is wrong:
    ///
    /// - `url` if the URL is not an HTTP or HTTPS URL.
    /// - `headers` if a name or a value cannot be sent in a header.
    /// - `ca_file`, `cert_file` or `key_file` if that file cannot be used.
    pub fn new(
        url: &str,
        content_type: &str,
        extra_headers: impl IntoIterator<Item = (String, Secret)>,
        tls_files: &TlsFiles,
        timeout: Duration,
    ) -> Result<Self, InvalidSetting> {
        let invalid = |name, problem| InvalidSetting { name, problem };
        let url = parse_url(url).map_err(|problem| invalid("url", problem))?;
        let mut secrets = url_secrets(&url);
        let mut headers = HeaderMap::new();
        let content_type_header = (CONTENT_TYPE.to_string(), Secret::new(content_type));
        for (name, value) in std::iter::once(content_type_header).chain(extra_headers) {
            let bad_header = || {
                invalid(
                    "headers",
                    format!("{name:?} or its value cannot be a header"),
                )
            };
            let header_name = HeaderName::try_from(&name).map_err(|_| bad_header())?;
            let mut header_value =
                HeaderValue::try_from(value.expose().trim()).map_err(|_| bad_header())?;
            header_value.set_sensitive(true);
            if header_name != CONTENT_TYPE {
                secrets.extend(value.expose().split(' ').map(Secret::new));
            }
            headers.insert(header_name, header_value);
        }
        secrets.retain(|secret| secret.expose().len() >= MIN_SECRET_BYTES);
        let client = Client::builder()
            .redirect(reqwest::redirect::Policy::none())
            .timeout(timeout)
            .user_agent(concat!("csf/", env!("CARGO_PKG_VERSION")))
            .tls_backend_preconfigured(tls_files.config()?)
            .build()
            .map_err(|error| invalid("url", describe(&error)))?;
        Ok(Self {
            url,
            client,
            headers,
            secrets,
        })
    }

    /// Masks one more secret if a server quotes it, such as a key in the body of the requests.
    pub fn mask(&mut self, secret: &Secret) {
        if secret.expose().len() >= MIN_SECRET_BYTES {
            self.secrets.push(secret.clone());
        }
    }

    /// Starts a request that has the endpoint's headers, and no body yet.
    pub fn request(&self, method: Method) -> RequestBuilder {
        self.request_to(method, self.url.clone())
    }

    /// Does the same for another URL, which must have the same origin.
    pub fn request_to(&self, method: Method, url: Url) -> RequestBuilder {
        self.client
            .request(method, url)
            .headers(self.headers.clone())
    }

    /// Starts a request with a body. An empty body gets a `Content-Length` too, without which some
    /// servers answer 411.
    pub fn request_with_body(&self, method: Method, body: Vec<u8>) -> RequestBuilder {
        let needs_length = body.is_empty() && ![Method::GET, Method::HEAD].contains(&method);
        let request = self.request(method).body(body);
        if needs_length {
            request.header(CONTENT_LENGTH, 0)
        } else {
            request
        }
    }

    /// Connects as a request would, and sends none, since any request might set something off.
    ///
    /// # Errors
    ///
    /// The error says which server or proxy cannot be reached.
    pub async fn probe(&self) -> Result<(), String> {
        crate::proxy::reach(&self.url).await
    }

    /// Describes why a request got no response, without revealing the secret parts of the URL.
    pub fn describe_error(&self, error: reqwest::Error) -> String {
        let server = self.url.origin().ascii_serialization();
        if error.is_timeout() {
            return format!("{server} does not answer in time");
        }
        let root_cause = std::iter::successors(error.source(), |&cause| cause.source()).last();
        match root_cause {
            Some(cause) => format!("{server}: {cause}"),
            None => format!("{server}: {}", error.without_url()),
        }
    }

    /// Describes a response for people, by its status and the start of its body. Secrets are
    /// masked.
    pub async fn describe_response(&self, mut response: Response) -> String {
        let body = body_up_to(&mut response, MAX_READ_BODY_BYTES).await;
        self.describe_status(
            response.status(),
            &String::from_utf8_lossy(&body.unwrap_or_default()),
        )
    }

    /// Does the same with a text that the caller has taken from the body.
    pub fn describe_status(&self, status: StatusCode, text: &str) -> String {
        if status.is_redirection() {
            return format!("{status}; redirects are not followed, so fix the URL");
        }
        let mut text = text.to_owned();
        for secret in &self.secrets {
            text = text.replace(secret.expose(), Secret::MASK);
        }
        let excerpt = truncate(text.trim(), MAX_QUOTED_BODY_BYTES);
        format!("{status} {excerpt}").trim_end().into()
    }
}

fn parse_url(text: &str) -> Result<Url, String> {
    match Url::parse(text.trim()) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        _ => Err("expected a URL that starts with https:// or http://".into()),
    }
}

/// Returns each part of a URL that could be a secret.
fn url_secrets(url: &Url) -> Vec<Secret> {
    let mut secrets: Vec<Secret> = url.path().split('/').map(Secret::new).collect();
    if let Some(query) = url.query() {
        secrets.extend(query.split(['&', '=']).map(Secret::new));
    }
    if let Some(password) = url.password() {
        secrets.push(Secret::new(password));
    }
    secrets
}

/// Reads a response's body, and stops once it has more than `limit` bytes. A result that is longer
/// than `limit` may therefore be incomplete.
///
/// # Errors
///
/// Fails if the connection breaks or times out while the body is being read.
pub async fn body_up_to(response: &mut Response, limit: usize) -> reqwest::Result<Vec<u8>> {
    let mut body = Vec::new();
    while body.len() <= limit
        && let Some(chunk) = response.chunk().await?
    {
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}
