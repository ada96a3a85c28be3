//! The parts that all outgoing HTTP requests share. A URL may hold secrets, so an error names only
//! its scheme, host and port.

use csf_core::internal::text::truncate;
use csf_core::{Secret, describe};
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Certificate, Client, Method, RequestBuilder, Response, Url};
use std::error::Error;
use std::path::Path;
use std::time::Duration;

/// How much of a response's body is read in order to describe the response.
const MAX_READ_BODY_BYTES: usize = 16 << 10;
/// How much of a response's body the description quotes.
const MAX_QUOTED_BODY_BYTES: usize = 200;
/// Shorter parts of the URL and the headers are not masked, since they would match ordinary words.
const MIN_SECRET_BYTES: usize = 6;

/// One of the arguments of [`Endpoint::new`] is wrong.
#[derive(Debug)]
pub struct InvalidSetting {
    /// `url`, `headers` or `ca_file`.
    pub name: &'static str,
    /// What is wrong with the value.
    pub problem: String,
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
    /// - `ca_file` if the file cannot be read or has no certificate, or if TLS cannot be set up.
    pub fn new(
        url: &str,
        content_type: &str,
        extra_headers: impl IntoIterator<Item = (String, Secret)>,
        ca_file: Option<&Path>,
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
        let client =
            build_client(ca_file, timeout).map_err(|problem| invalid("ca_file", problem))?;
        Ok(Self {
            url,
            client,
            headers,
            secrets,
        })
    }

    /// Starts a request that has the endpoint's headers, and no body yet.
    pub fn request(&self, method: Method) -> RequestBuilder {
        self.client
            .request(method, self.url.clone())
            .headers(self.headers.clone())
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
        let status = response.status();
        if status.is_redirection() {
            return format!("{status}; redirects are not followed, so fix the URL");
        }
        let body = body_up_to(&mut response, MAX_READ_BODY_BYTES).await;
        let mut text = String::from_utf8_lossy(&body.unwrap_or_default()).into_owned();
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

fn build_client(ca_file: Option<&Path>, timeout: Duration) -> Result<Client, String> {
    let ca_certificates = match ca_file {
        Some(file) => read_ca_certificates(file)?,
        None => Vec::new(),
    };
    Client::builder()
        .redirect(reqwest::redirect::Policy::none())
        .timeout(timeout)
        .user_agent(concat!("csf/", env!("CARGO_PKG_VERSION")))
        .tls_certs_merge(ca_certificates)
        .build()
        .map_err(|error| describe(&error))
}

fn read_ca_certificates(file: &Path) -> Result<Vec<Certificate>, String> {
    let pem = std::fs::read(file).map_err(|error| format!("{}: {error}", file.display()))?;
    match Certificate::from_pem_bundle(&pem) {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(format!("{} holds no PEM certificate", file.display())),
    }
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
