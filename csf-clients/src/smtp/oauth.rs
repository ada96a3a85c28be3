//! The token for an XOAUTH2 login. It comes either from a file that another program keeps fresh, or
//! from a token endpoint in exchange for client credentials.

use crate::http::{Endpoint, body_up_to};
use crate::tls::TlsFiles;
use csf_core::internal::text::truncate;
use csf_core::settings::{OAuth2Settings, SmtpSettings};
use csf_core::{Secret, SettingsError, describe};
use reqwest::Method;
use serde_json::Value;
use std::time::{Duration, Instant};
use tokio::sync::Mutex;

const TOKEN_URL_KEY: &str = "smtp.oauth2.token_url";
const MAX_RESPONSE_BYTES: usize = 64 << 10;
const MAX_ERROR_CODE_BYTES: usize = 60;
/// The lifetime that is assumed if the token endpoint states none.
const DEFAULT_LIFETIME_SECONDS: u64 = 300;
const MAX_LIFETIME_SECONDS: u64 = 24 * 3600;

pub(super) enum TokenSource {
    File(OAuth2Settings),
    Issuer(Box<Issuer>),
}

/// A token endpoint, with the client credentials for it.
pub(super) struct Issuer {
    endpoint: Endpoint,
    client_id: String,
    client_secret: Secret,
    scope: Option<String>,
    cached: Mutex<Option<CachedToken>>,
}

struct CachedToken {
    token: Secret,
    renew_at: Instant,
}

impl TokenSource {
    pub(super) fn new(
        settings: &OAuth2Settings,
        smtp: &SmtpSettings,
    ) -> Result<Self, SettingsError> {
        let Some(url) = &settings.token_url else {
            return Ok(Self::File(settings.clone()));
        };
        let endpoint = token_endpoint(url, smtp)?;
        let client_secret = settings.client_secret()?;
        let Some((client_id, client_secret)) = settings.client_id.clone().zip(client_secret) else {
            let problem = "needs client_id and client_secret beside it";
            return Err(SettingsError::invalid(TOKEN_URL_KEY, problem));
        };
        Ok(Self::Issuer(Box::new(Issuer {
            endpoint,
            client_id,
            client_secret,
            scope: settings.scope.clone(),
            cached: Mutex::default(),
        })))
    }

    /// Returns the current token, or a description of why there is none.
    pub(super) async fn token(&self) -> Result<Secret, String> {
        let token = match self {
            Self::File(settings) => settings.token().map_err(|error| describe(&error))?,
            Self::Issuer(issuer) => Some(issuer.token().await?),
        };
        let text = token.as_ref().map_or("", |token| token.expose().trim());
        let is_one_word = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
        if !is_one_word {
            return Err("it must be one word, with nothing around it".into());
        }
        Ok(Secret::new(text))
    }

    /// Drops the cached token. Call this when the server refuses the token, which may have been
    /// revoked before it expired.
    pub(super) async fn invalidate(&self) {
        if let Self::Issuer(issuer) = self {
            *issuer.cached.lock().await = None;
        }
    }
}

fn token_endpoint(url: &str, smtp: &SmtpSettings) -> Result<Endpoint, SettingsError> {
    let content_type = "application/x-www-form-urlencoded";
    let tls_files = TlsFiles {
        ca_file: smtp.ca_file.clone(),
        ..TlsFiles::default()
    };
    let endpoint = Endpoint::new(url, content_type, [], &tls_files, smtp.timeout);
    let endpoint = endpoint.map_err(|setting| match setting.name {
        "url" => SettingsError::invalid(TOKEN_URL_KEY, setting.problem),
        _ => setting.in_section("smtp"),
    })?;
    // The client secret may travel in clear text only within this machine.
    let is_loopback = matches!(
        endpoint.url.host_str(),
        Some("localhost" | "127.0.0.1" | "[::1]")
    );
    if endpoint.url.scheme() != "https" && !is_loopback {
        let problem = "expected a URL that starts with https://";
        return Err(SettingsError::invalid(TOKEN_URL_KEY, problem));
    }
    Ok(endpoint)
}

impl Issuer {
    /// Returns the cached token, or a new one if the cached token is due for renewal.
    async fn token(&self) -> Result<Secret, String> {
        let mut cached = self.cached.lock().await;
        if let Some(cached) = &*cached
            && Instant::now() < cached.renew_at
        {
            return Ok(cached.token.clone());
        }
        let fresh = self.request_token().await?;
        let token = fresh.token.clone();
        *cached = Some(fresh);
        Ok(token)
    }

    async fn request_token(&self) -> Result<CachedToken, String> {
        let mut form = vec![
            ("grant_type", "client_credentials"),
            ("client_id", &self.client_id),
            ("client_secret", self.client_secret.expose()),
        ];
        if let Some(scope) = &self.scope {
            form.push(("scope", scope));
        }
        let requested_at = Instant::now();
        let no_answer = |error| self.endpoint.describe_error(error);
        let request = self.endpoint.request(Method::POST).form(&form);
        let mut response = request.send().await.map_err(no_answer)?;
        let body = body_up_to(&mut response, MAX_RESPONSE_BYTES)
            .await
            .map_err(no_answer)?;
        let json: Value = serde_json::from_slice(&body).unwrap_or_default();
        let status = response.status();
        if status.is_success()
            && let Some(token) = json["access_token"].as_str()
        {
            return Ok(CachedToken {
                token: Secret::new(token),
                renew_at: requested_at + lifetime(&json) * 4 / 5,
            });
        }
        // Only the error's code is reported, since its description might quote the client secret.
        let code = json["error"].as_str().unwrap_or("and no token");
        let code = truncate(code, MAX_ERROR_CODE_BYTES);
        let server = self.endpoint.url.origin().ascii_serialization();
        Err(format!("{server} answers {status} {code}"))
    }
}

/// Reads a token's lifetime from the endpoint's response. Some endpoints give it as a string.
fn lifetime(response: &Value) -> Duration {
    let seconds = match &response["expires_in"] {
        Value::String(text) => text.parse().ok(),
        number => number.as_u64(),
    };
    let seconds = seconds.unwrap_or(DEFAULT_LIFETIME_SECONDS);
    Duration::from_secs(seconds.min(MAX_LIFETIME_SECONDS))
}
