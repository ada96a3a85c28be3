//! The token for an XOAUTH2 login: from a file that another program keeps fresh, or for client
//! credentials.

use crate::http::{Endpoint, body_up_to};
use csf_core::internal::text::cut;
use csf_core::settings::{OAuth2Settings, SmtpSettings};
use csf_core::{Secret, SettingsError, describe};
use reqwest::Method;
use serde_json::Value;
use std::time::{Duration, Instant};
use tokio::sync::Mutex;

const LONGEST_ANSWER: usize = 64 << 10;

pub(super) enum TokenSource {
    File(OAuth2Settings),
    Endpoint(Box<Issuer>),
}

pub(super) struct Issuer {
    endpoint: Endpoint,
    client_id: String,
    client_secret: Secret,
    scope: Option<String>,
    /// With when to ask for the next.
    current: Mutex<Option<(Secret, Instant)>>,
}

impl TokenSource {
    pub(super) fn new(
        settings: &OAuth2Settings,
        smtp: &SmtpSettings,
    ) -> Result<Self, SettingsError> {
        let Some(url) = &settings.token_url else {
            return Ok(Self::File(settings.clone()));
        };
        let endpoint = Endpoint::new(
            url,
            "application/x-www-form-urlencoded",
            [],
            smtp.ca_file.as_deref(),
            smtp.timeout,
        );
        let key = |what| {
            if what == "url" {
                "smtp.oauth2.token_url"
            } else {
                "smtp.ca_file"
            }
        };
        let endpoint =
            endpoint.map_err(|(what, problem)| SettingsError::invalid(key(what), problem))?;
        if endpoint.url.scheme() != "https"
            && !matches!(
                endpoint.url.host_str(),
                Some("localhost" | "127.0.0.1" | "[::1]")
            )
        {
            return Err(SettingsError::invalid(
                key("url"),
                "expected a URL that starts with https://",
            ));
        }
        let Some((client_id, client_secret)) =
            settings.client_id.clone().zip(settings.client_secret()?)
        else {
            return Err(SettingsError::invalid(
                "smtp.oauth2.token_url",
                "needs client_id and client_secret beside it",
            ));
        };
        Ok(Self::Endpoint(
            Issuer {
                endpoint,
                client_id,
                client_secret,
                scope: settings.scope.clone(),
                current: Mutex::default(),
            }
            .into(),
        ))
    }

    pub(super) async fn token(&self) -> Result<Secret, String> {
        let token = match self {
            Self::File(settings) => settings.token().map_err(|error| describe(&error))?,
            Self::Endpoint(endpoint) => {
                let mut current = endpoint.current.lock().await;
                if current
                    .as_ref()
                    .is_none_or(|(_, renew_at)| Instant::now() >= *renew_at)
                {
                    *current = Some(endpoint.ask().await?);
                }
                current.as_ref().map(|(token, _)| token.clone())
            }
        };
        let token = token.map(|token| Secret::new(token.expose().trim()));
        let is_one_word = |token: &Secret| {
            !token.expose().is_empty() && token.expose().bytes().all(|byte| byte.is_ascii_graphic())
        };
        token
            .filter(is_one_word)
            .ok_or_else(|| "it must be one word, with nothing around it".into())
    }

    /// After a refusal: the token may have been revoked before its time.
    pub(super) async fn forget(&self) {
        if let Self::Endpoint(endpoint) = self {
            *endpoint.current.lock().await = None;
        }
    }
}

impl Issuer {
    async fn ask(&self) -> Result<(Secret, Instant), String> {
        let mut form = vec![
            ("grant_type", "client_credentials"),
            ("client_id", &self.client_id),
            ("client_secret", self.client_secret.expose()),
        ];
        form.extend(self.scope.as_deref().map(|scope| ("scope", scope)));
        let (asked, failed) = (Instant::now(), |error| self.endpoint.no_answer(error));
        let mut response = self
            .endpoint
            .request(Method::POST)
            .form(&form)
            .send()
            .await
            .map_err(failed)?;
        let answer: Value = serde_json::from_slice(
            &body_up_to(&mut response, LONGEST_ANSWER)
                .await
                .map_err(failed)?,
        )
        .unwrap_or_default();
        let Some(token) = answer["access_token"]
            .as_str()
            .filter(|_| response.status().is_success())
        else {
            // Only the code: a description might quote what we sent.
            let code = cut(answer["error"].as_str().unwrap_or("and no token"), 60);
            return Err(format!(
                "{} answers {} {code}",
                self.endpoint.url.origin().ascii_serialization(),
                response.status()
            ));
        };
        // Some endpoints give it as a string.
        let seconds = answer["expires_in"]
            .as_u64()
            .or_else(|| answer["expires_in"].as_str()?.parse().ok());
        let life = Duration::from_secs(seconds.unwrap_or(300).min(24 * 3600));
        Ok((Secret::new(token), asked + life * 4 / 5))
    }
}
