//! What every outgoing HTTP request shares. No error here names more of a URL than its host.

use csf_core::internal::text::cut;
use csf_core::{Secret, describe};
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Certificate, Client, Method, RequestBuilder, Response, Url};
use std::path::Path;
use std::time::Duration;

const LONGEST_REPLY: usize = 16 << 10;

/// One URL with its headers. No redirect from it is followed.
pub struct Endpoint {
    /// All but its origin may be secret.
    pub url: Url,
    client: Client,
    headers: HeaderMap,
    /// What a server might quote back in its reply.
    secrets: Vec<Secret>,
}

fn authorities(file: &Path) -> Result<Vec<Certificate>, String> {
    let found = Certificate::from_pem_bundle(
        &std::fs::read(file).map_err(|error| format!("{}: {error}", file.display()))?,
    );
    found
        .ok()
        .filter(|found| !found.is_empty())
        .ok_or_else(|| format!("{} holds no PEM certificate", file.display()))
}

impl Endpoint {
    /// An error says which of `url`, `headers` and `ca_file` is wrong, and why.
    pub fn new(
        url: &str,
        content_type: &str,
        own_headers: impl IntoIterator<Item = (String, Secret)>,
        ca_file: Option<&Path>,
        timeout: Duration,
    ) -> Result<Self, (&'static str, String)> {
        let url = Url::parse(url.trim())
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or((
            "url",
            "expected a URL that starts with https:// or http://".into(),
        ))?;
        let of_url = url.path().split('/').chain(
            url.query()
                .into_iter()
                .flat_map(|query| query.split(['&', '='])),
        );
        let (mut secrets, mut headers) = (
            Vec::from_iter(of_url.chain(url.password()).map(Secret::new)),
            HeaderMap::new(),
        );
        for (name, value) in [(CONTENT_TYPE.to_string(), Secret::new(content_type))]
            .into_iter()
            .chain(own_headers)
        {
            let header = HeaderName::try_from(&name)
                .ok()
                .zip(HeaderValue::try_from(value.expose().trim()).ok());
            let (name, mut checked) = header.ok_or_else(|| {
                (
                    "headers",
                    format!("{name:?} or its value cannot be a header"),
                )
            })?;
            checked.set_sensitive(true);
            secrets.extend(
                value
                    .expose()
                    .split(' ')
                    .filter(|_| name != CONTENT_TYPE)
                    .map(Secret::new),
            );
            headers.insert(name, checked);
        }
        secrets.retain(|secret| secret.expose().len() >= 6);
        let client = Client::builder()
            .redirect(reqwest::redirect::Policy::none())
            .timeout(timeout)
            .user_agent(concat!("csf/", env!("CARGO_PKG_VERSION")));
        let client = ca_file.map_or(Ok(Vec::new()), authorities).and_then(|own| {
            client
                .tls_certs_merge(own)
                .build()
                .map_err(|error| describe(&error))
        });
        Ok(Self {
            client: client.map_err(|problem| ("ca_file", problem))?,
            url,
            headers,
            secrets,
        })
    }

    /// A request with the headers, and no body yet.
    pub fn request(&self, method: Method) -> RequestBuilder {
        self.client
            .request(method, self.url.clone())
            .headers(self.headers.clone())
    }

    /// Why no answer came.
    pub fn no_answer(&self, error: reqwest::Error) -> String {
        let place = self.url.origin().ascii_serialization();
        match std::iter::successors(std::error::Error::source(&error), |cause| cause.source())
            .last()
        {
            _ if error.is_timeout() => format!("{place} does not answer in time"),
            Some(cause) => format!("{place}: {cause}"),
            None => format!("{place}: {}", error.without_url()),
        }
    }

    /// The status and the start of the body, for people.
    pub async fn reply(&self, mut response: Response) -> String {
        let status = response.status();
        if status.is_redirection() {
            return format!("{status}; redirects are not followed, so mend the URL");
        }
        let said = String::from_utf8_lossy(
            &body_up_to(&mut response, LONGEST_REPLY)
                .await
                .unwrap_or_default(),
        )
        .into_owned();
        let said = self.secrets.iter().fold(said, |said, secret| {
            said.replace(secret.expose(), Secret::MASK)
        });
        format!("{status} {}", cut(said.trim(), 200))
            .trim_end()
            .into()
    }
}

/// The body, or more than `limit` bytes of it if it is longer.
pub async fn body_up_to(response: &mut Response, limit: usize) -> reqwest::Result<Vec<u8>> {
    let mut body = Vec::new();
    while body.len() <= limit
        && let Some(chunk) = response.chunk().await?
    {
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}
