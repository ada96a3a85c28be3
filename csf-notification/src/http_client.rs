//! What every outgoing HTTP request shares. No error here names more of a URL than its host.

use csf_core::{SettingsError, describe};
use reqwest::{Certificate, Client, Response, Url};
use std::path::Path;
use std::time::Duration;

/// A client that follows no redirect. `key` names the setting of `ca_file`.
pub(crate) fn client(key: &str, ca_file: Option<&Path>, timeout: Duration) -> Result<Client, SettingsError> {
    let authorities = ca_file.map(|file| {
        let invalid = |problem: String| SettingsError::invalid(key, format!("{}: {problem}", file.display()));
        let found = Certificate::from_pem_bundle(&std::fs::read(file).map_err(|error| invalid(error.to_string()))?);
        found.ok().filter(|found| !found.is_empty()).ok_or_else(|| invalid("it holds no PEM certificate".into()))
    });
    let builder = Client::builder().redirect(reqwest::redirect::Policy::none()).timeout(timeout);
    let builder = builder.user_agent(concat!("csf/", env!("CARGO_PKG_VERSION")));
    let built = builder.tls_certs_merge(authorities.transpose()?.unwrap_or_default()).build();
    built.map_err(|error| SettingsError::invalid(key, describe(&error)))
}

/// `None` unless it is an HTTP or HTTPS URL.
pub(crate) fn parse_url(text: &str) -> Option<Url> {
    Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}

/// Why no answer came.
pub(crate) fn no_answer(url: &Url, error: reqwest::Error) -> String {
    let place = url.origin().ascii_serialization();
    match std::iter::successors(std::error::Error::source(&error), |cause| cause.source()).last() {
        _ if error.is_timeout() => format!("{place} does not answer in time"),
        Some(cause) => format!("{place}: {cause}"),
        None => format!("{place}: {}", error.without_url()),
    }
}

/// The body, or more than `limit` bytes of it if it is longer.
pub(crate) async fn body_up_to(response: &mut Response, limit: usize) -> reqwest::Result<Vec<u8>> {
    let mut body = Vec::new();
    while body.len() <= limit
        && let Some(chunk) = response.chunk().await?
    {
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}
