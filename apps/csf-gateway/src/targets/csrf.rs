//! The CSRF token that SAP's OData services want with each write.
//!
//! A GET with `X-CSRF-Token: Fetch` gets a token, which is valid only with the cookies of that
//! answer. When the session has ended, a write gets 403 and `X-CSRF-Token: Required`.

use csf_clients::internal::Endpoint;
use csf_core::internal::text::flag;
use reqwest::header::{COOKIE, HeaderMap, HeaderValue, SET_COOKIE};
use reqwest::{Method, Response, StatusCode, Url};
use tokio::sync::Mutex;

const TOKEN_HEADER: &str = "x-csrf-token";

pub(super) struct Csrf {
    token_url: Url,
    /// The headers with the token and the cookies.
    session: Mutex<Option<HeaderMap>>,
}

impl Csrf {
    /// Reads the parameter `csrf`, which is a flag or the place that gives tokens.
    pub(super) fn new(param: &str, target: &Url) -> Result<Option<Self>, &'static str> {
        let token_url = match flag(param) {
            Some(false) => return Ok(None),
            Some(true) => Some(target.clone()),
            None if param.contains('/') => target.join(param).ok(),
            None => None,
        };
        // The request has the target's login, so it must go to no other server.
        match token_url.filter(|url| url.origin() == target.origin()) {
            Some(token_url) => Ok(Some(Self {
                token_url,
                session: Mutex::default(),
            })),
            None => Err("the Param csrf is true, false, or a path on the target's server"),
        }
    }

    /// Sends a request with a token, and once more with a new token if that one has expired.
    pub(super) async fn send(
        &self,
        endpoint: &Endpoint,
        method: &Method,
        body: Vec<u8>,
    ) -> reqwest::Result<Response> {
        let mut expired = None;
        loop {
            let mut cached = self.session.lock().await;
            if cached.is_none() || *cached == expired {
                let request = endpoint.request_to(Method::GET, self.token_url.clone());
                let response = request.header(TOKEN_HEADER, "Fetch").send().await?;
                *cached = session_headers(response.headers());
                // The write would fail too, and this answer says why.
                if cached.is_none() && !response.status().is_success() {
                    return Ok(response);
                }
            }
            let session = cached.clone().unwrap_or_default();
            drop(cached);
            let request = endpoint.request_with_body(method.clone(), body.clone());
            let response = request.headers(session.clone()).send().await?;
            if response.status() != StatusCode::FORBIDDEN || expired.is_some() {
                return Ok(response);
            }
            expired = Some(session);
        }
    }
}

fn session_headers(answer: &HeaderMap) -> Option<HeaderMap> {
    let mut headers = HeaderMap::new();
    headers.insert(TOKEN_HEADER, answer.get(TOKEN_HEADER)?.clone());
    let cookies = answer
        .get_all(SET_COOKIE)
        .iter()
        .filter_map(|cookie| cookie.to_str().ok()?.split(';').next());
    let cookies = Vec::from_iter(cookies).join("; ");
    if !cookies.is_empty() {
        headers.insert(COOKIE, HeaderValue::try_from(cookies).ok()?);
    }
    headers
        .values_mut()
        .for_each(|value| value.set_sensitive(true));
    Some(headers)
}
