//! The targets `http://` and `https://`.

use super::Failure;
use crate::Completion;
use crate::files::Files;
use crate::profile::{Params, Profile, ServiceType};
use csf_clients::internal::{Endpoint, body_up_to};
use csf_core::{Cause, Secret};
use reqwest::Method;
use std::time::Duration;

const ALLOWED_PARAMS: &[&str] = &[
    "method",
    "content_type",
    "ca_file",
    "header.",
    "header_file.",
];
/// The HTTP client needs no time limit, because the call has one.
const NO_TIMEOUT: Duration = Duration::from_secs(u32::MAX as u64);

pub(super) struct Http {
    endpoint: Endpoint,
    method: Method,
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
        let ca_file = params
            .get("ca_file")
            .map(|name| files.unrecorded_path(name));
        let content_type = params
            .get("content_type")
            .unwrap_or("application/octet-stream");
        let endpoint = Endpoint::new(url, content_type, headers, ca_file.as_deref(), NO_TIMEOUT)
            .map_err(|setting| format!("{}: {}", setting.name, setting.problem))?;
        Ok(Self { endpoint, method })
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
        let no_answer = |error| Failure::unavailable(self.endpoint.describe_error(error));
        let mut request = self.endpoint.request(self.method.clone());
        if service_type != ServiceType::Receive {
            request = request.body(payload);
        }
        let mut response = request.send().await.map_err(no_answer)?;
        match response.status().as_u16() {
            200..300 if service_type == ServiceType::Send => Ok(Completion::new(0)),
            200..300 => {
                let body = body_up_to(&mut response, max_bytes).await;
                let body = body.map_err(no_answer)?;
                if body.len() > max_bytes {
                    return Err(Failure::reply_too_large(max_bytes));
                }
                Ok(Completion::new(0).with_reply(body))
            }
            408 | 429 | 500.. => Err(Failure::unavailable(
                self.endpoint.describe_response(response).await,
            )),
            _ => Err(Failure::refused(
                self.endpoint.describe_response(response).await,
            )),
        }
    }
}
