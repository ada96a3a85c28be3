//! The targets `http://` and `https://`.

use super::Failure;
use super::csrf::Csrf;
use super::soap::fault_reason;
use crate::Completion;
use crate::files::Files;
use crate::profile::{Params, Profile, ServiceType, decode};
use csf_clients::internal::{Endpoint, StatusKind, body_up_to};
use csf_core::{Cause, Secret};
use reqwest::{Method, Response};
use std::time::Duration;

const ALLOWED_PARAMS: &[&str] = &[
    "method",
    "content_type",
    "ca_file",
    "cert_file",
    "key_file",
    "csrf",
    "header.",
    "header_file.",
];
/// The HTTP client needs no time limit, because the call has one.
const NO_TIMEOUT: Duration = Duration::from_secs(u32::MAX as u64);

/// How much of a refusal is read. A SOAP fault may come with a long stack trace.
const MAX_REFUSAL_BYTES: usize = 1 << 20;

pub(super) struct Http {
    endpoint: Endpoint,
    method: Method,
    csrf: Option<Csrf>,
}

/// Returns the names and values from the parameters `header.NAME` and `header_file.NAME`.
fn read_headers(params: &Params, files: &Files) -> Result<Vec<(String, Secret)>, Cause> {
    let mut headers = Vec::new();
    for (param, value) in params.all() {
        let Some((prefix, name)) = param.split_once('.') else {
            continue;
        };
        let value = if prefix.eq_ignore_ascii_case("header") {
            Secret::new(value)
        } else {
            files.read_secret(value)?
        };
        headers.push((name.into(), value));
    }
    Ok(headers)
}

impl Http {
    pub(super) fn new(url: &str, profile: &Profile, files: &Files) -> Result<Self, Cause> {
        let params = &profile.params;
        params.allow_only(ALLOWED_PARAMS)?;
        let default_method = match profile.service_type {
            ServiceType::Receive => "GET",
            ServiceType::Send | ServiceType::Request => "POST",
        };
        let method = params.get("method").unwrap_or(default_method);
        let Ok(method) = method.to_ascii_uppercase().parse() else {
            return Err("the Param method is no HTTP method".into());
        };
        let headers = read_headers(params, files)?;
        let content_type = params
            .get("content_type")
            .unwrap_or("application/octet-stream");
        let endpoint = Endpoint::new(
            url,
            content_type,
            headers,
            &files.for_tls(params),
            NO_TIMEOUT,
        )?;
        let csrf = Csrf::new(params.get("csrf").unwrap_or("false"), &endpoint.url)?;
        Ok(Self {
            endpoint,
            method,
            csrf,
        })
    }

    /// Returns the scheme, host and port of the URL. The other parts may be secret.
    pub(super) fn origin(&self) -> String {
        self.endpoint.url.origin().ascii_serialization()
    }

    pub(super) async fn exchange(
        &self,
        service_type: ServiceType,
        payload: Vec<u8>,
        max_bytes: usize,
    ) -> Result<Completion, Failure> {
        let mut response = match &self.csrf {
            Some(csrf) => csrf.send(&self.endpoint, &self.method, payload).await,
            None => {
                self.endpoint
                    .request_with_body(self.method.clone(), payload)
                    .send()
                    .await
            }
        }
        .map_err(|error| self.no_answer(error))?;
        if !response.status().is_success() {
            return Err(self.refusal(response).await);
        }
        if service_type == ServiceType::Send {
            return Ok(Completion::new(0));
        }
        let body = body_up_to(&mut response, max_bytes).await;
        let body = body.map_err(|error| self.no_answer(error))?;
        if body.len() > max_bytes {
            return Err(Failure::reply_too_large(max_bytes));
        }
        Ok(Completion::new(0).with_reply(body))
    }

    fn no_answer(&self, error: reqwest::Error) -> Failure {
        Failure::unavailable(self.endpoint.describe_error(error))
    }

    /// Describes a response that is not a success. It is final only if the payload is at fault.
    async fn refusal(&self, mut response: Response) -> Failure {
        let status = response.status();
        let body = body_up_to(&mut response, MAX_REFUSAL_BYTES)
            .await
            .unwrap_or_default();
        let body = decode(&body);
        let problem = self
            .endpoint
            .describe_status(status, &fault_reason(&body).unwrap_or(body));
        match StatusKind::of(status) {
            StatusKind::Refused => Failure::refused(problem),
            _ => Failure::unavailable(problem),
        }
    }
}
