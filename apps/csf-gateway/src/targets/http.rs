use super::Failure;
use crate::Completion;
use crate::files::Files;
use crate::profile::{Profile, Type};
use csf_clients::internal::{Endpoint, body_up_to};
use csf_core::{Cause, ErrorKind};
use reqwest::Method;
use std::time::Duration;

pub(super) struct Http {
    endpoint: Endpoint,
    method: Method,
}

impl Http {
    pub(super) fn new(url: &str, profile: &Profile, files: &Files) -> Result<Self, Cause> {
        let params = &profile.params;
        params.allow_only(&[
            "method",
            "content_type",
            "ca_file",
            "header.",
            "header_file.",
        ])?;
        let usual = if profile.kind == Type::Receive {
            "GET"
        } else {
            "POST"
        };
        let method = params
            .get("method")
            .unwrap_or(usual)
            .to_ascii_uppercase()
            .parse()
            .map_err(|_| "the Param method is no HTTP method")?;
        let mut headers = Vec::new();
        for (name, value) in params.all() {
            match name.split_once('.') {
                Some((kind, name)) if kind.eq_ignore_ascii_case("header") => {
                    headers.push((name.into(), csf_core::Secret::new(value)))
                }
                Some((_, name)) => headers.push((name.into(), files.read_secret(value)?)),
                None => {}
            }
        }
        let (ca_file, content_type) = (
            params
                .get("ca_file")
                .map(|name| files.unrecorded_path(name)),
            params.get("content_type"),
        );
        // The call has its own time-out.
        let endpoint = Endpoint::new(
            url,
            content_type.unwrap_or("application/octet-stream"),
            headers,
            ca_file.as_deref(),
            Duration::from_secs(u32::MAX.into()),
        );
        Ok(Self {
            endpoint: endpoint.map_err(|(what, problem)| format!("{what}: {problem}"))?,
            method,
        })
    }

    pub(super) fn origin(&self) -> String {
        self.endpoint.url.origin().ascii_serialization()
    }

    pub(super) async fn exchange(
        &self,
        kind: Type,
        payload: Vec<u8>,
        limit: usize,
    ) -> Result<Completion, Failure> {
        let (request, no_answer) = (self.endpoint.request(self.method.clone()), |error| {
            Failure::unavailable(self.endpoint.no_answer(error))
        });
        let mut response = if kind == Type::Receive {
            request
        } else {
            request.body(payload)
        }
        .send()
        .await
        .map_err(no_answer)?;
        match response.status().as_u16() {
            200..300 if kind == Type::Send => Ok(Completion::new(0)),
            200..300 => match body_up_to(&mut response, limit).await.map_err(no_answer)? {
                body if body.len() > limit => Err(Failure::too_large(limit)),
                body => Ok(Completion::new(0).with_reply(body)),
            },
            408 | 429 | 500.. => Err(Failure::unavailable(self.endpoint.reply(response).await)),
            _ => Err(Failure(
                ErrorKind::Refused,
                self.endpoint.reply(response).await.into(),
            )),
        }
    }
}
