//! Requests to the JetStream API, and the meaning of its errors.
//!
//! Requests and responses are plain JSON, so that an update keeps any setting that a newer server
//! or an operator has added to a stream.

use super::Nats;
use crate::QueueError;
use serde_json::{Value, json};

pub(super) const CONSUMER_NOT_FOUND: u64 = 10014;
pub(super) const STREAM_NAME_IN_USE: u64 = 10058;
pub(super) const STREAM_NOT_FOUND: u64 = 10059;

/// An error with one of these phrases needs an operator. "max bytes set" comes from an account with
/// `max_bytes_required`, whose streams an operator must create.
const MISCONFIGURED_PHRASES: [&str; 4] =
    ["not enabled", "not supported", "overlap", "max bytes set"];

/// An error with one of these phrases means that there is no room. The server's limits and a full
/// disk share their error codes with other failures, so only the text tells them apart.
const FULL_PHRASES: [&str; 5] = [
    "maximum messages",
    "maximum bytes",
    "insufficient",
    "resource limits",
    "no space",
];

/// This ends the reason of an error when the whole store is full, and not only one stream.
const STORE_FULL_HINT: &str =
    "all queues share the server's max_file_store and the account's storage";

/// Returns true if the description of a server error says that there is no room.
pub(super) fn means_full(description: &str) -> bool {
    FULL_PHRASES
        .iter()
        .any(|phrase| description.contains(phrase))
}

pub(super) fn full_error(queue: &str, mut reason: String) -> QueueError {
    if reason.contains("insufficient") || reason.contains("resource limits") {
        reason = format!("{reason}; {STORE_FULL_HINT}");
    }
    QueueError::Full {
        queue: queue.into(),
        reason,
    }
}

/// Returns true if the whole store is full, so that freeing space in any stream would help.
pub(super) fn is_store_full(error: &QueueError) -> bool {
    matches!(error, QueueError::Full { reason, .. } if reason.ends_with(STORE_FULL_HINT))
}

/// Returns the JetStream error code of a response, or `None` if the request succeeded.
pub(super) fn error_code(response: &Value) -> Option<u64> {
    let error = response.get("error")?;
    Some(error["err_code"].as_u64().unwrap_or(0))
}

/// Reads a limit from a configuration. Returns `None` for 0 and -1, which both mean no limit.
pub(super) fn limit(config: &Value, setting: &str) -> Option<u64> {
    config[setting].as_u64().filter(|limit| *limit > 0)
}

/// The check of one setting of a stream or a consumer.
pub(super) struct SettingCheck {
    pub(super) setting: &'static str,
    /// False if the setting's current value can lose messages.
    pub(super) is_safe: bool,
    /// The value that the error message asks for.
    pub(super) required: &'static str,
}

impl SettingCheck {
    /// Checks that a setting has exactly this text as its value.
    pub(super) fn equals(config: &Value, setting: &'static str, required: &'static str) -> Self {
        Self {
            setting,
            is_safe: config[setting] == required,
            required,
        }
    }

    /// Checks that a flag is not set.
    pub(super) fn is_off(config: &Value, setting: &'static str) -> Self {
        Self {
            setting,
            is_safe: config[setting] != true,
            required: "false",
        }
    }

    /// Checks that a stream does not expire its messages.
    pub(super) fn no_max_age(config: &Value) -> Self {
        Self {
            setting: "max_age",
            is_safe: config["max_age"] == 0,
            required: "0",
        }
    }
}

impl Nats {
    /// Sends a request, and returns the server's response even if that reports an error.
    pub(super) async fn request(&self, endpoint: &str, body: Value) -> Result<Value, QueueError> {
        let client = self.context().await?.client();
        // An endpoint that takes no body refuses any body, even the text `null`.
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        let request = client.request(format!("$JS.API.{endpoint}"), body.into());
        let response = self.with_timeout(request).await?;
        serde_json::from_slice(&response.payload).map_err(|error| self.unavailable(error))
    }

    /// Turns a response that reports an error into a [`QueueError`], and returns any other.
    pub(super) fn check_response(&self, queue: &str, response: Value) -> Result<Value, QueueError> {
        let Some(error) = response.get("error") else {
            return Ok(response);
        };
        let reason = error["description"].as_str().unwrap_or_default().to_owned();
        if means_full(&reason) {
            return Err(full_error(queue, reason));
        }
        if MISCONFIGURED_PHRASES
            .iter()
            .any(|phrase| reason.contains(phrase))
        {
            return Err(QueueError::misconfigured(&self.url, reason));
        }
        Err(self.unavailable(reason))
    }

    /// Returns the limits and the usage of the account that CSF is logged in to.
    pub(super) async fn account_info(&self) -> Result<Value, QueueError> {
        let response = self.request("INFO", Value::Null).await?;
        self.check_response("", response)
    }

    /// Sends a request about a queue's stream. Returns `None` if the queue has no stream.
    pub(super) async fn stream_request(
        &self,
        action: &str,
        queue: &str,
        body: Value,
    ) -> Result<Option<Value>, QueueError> {
        let endpoint = format!("STREAM.{action}.{}", self.stream_name(queue));
        let response = self.request(&endpoint, body).await?;
        if error_code(&response) == Some(STREAM_NOT_FOUND) {
            return Ok(None);
        }
        self.check_response(queue, response).map(Some)
    }

    /// Returns the configuration and the state of a queue's stream, if the queue has a stream.
    pub(super) async fn stream_info(&self, queue: &str) -> Result<Option<Value>, QueueError> {
        self.stream_request("INFO", queue, json!({})).await
    }

    /// Requests every page of a list, and returns the names that the pages have under `field`.
    pub(super) async fn list_names(
        &self,
        endpoint: &str,
        field: &str,
    ) -> Result<Vec<String>, QueueError> {
        let mut names = Vec::new();
        loop {
            let offset = names.len();
            let response = self.request(endpoint, json!({"offset": offset})).await?;
            let page = self.check_response("", response)?;
            if let Some(entries) = page[field].as_array() {
                names.extend(entries.iter().filter_map(Value::as_str).map(String::from));
            }
            let is_page_empty = names.len() == offset;
            let total = page["total"].as_u64().unwrap_or(0);
            if is_page_empty || names.len() as u64 >= total {
                return Ok(names);
            }
        }
    }

    /// Fails on the first check that has found an unsafe setting. `owner` names the stream or the
    /// consumer that `config` belongs to.
    pub(super) fn require_safe_settings(
        &self,
        owner: &str,
        config: &Value,
        checks: &[SettingCheck],
    ) -> Result<(), QueueError> {
        let Some(failed) = checks.iter().find(|check| !check.is_safe) else {
            return Ok(());
        };
        let problem = format!(
            "{owner} has {} {}, which can lose messages; it must be {}",
            failed.setting, config[failed.setting], failed.required
        );
        Err(QueueError::misconfigured(&self.url, problem))
    }
}
