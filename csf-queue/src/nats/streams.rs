//! Creating streams, and verifying that the existing ones cannot lose messages.

use super::api::{self, STREAM_NAME_IN_USE, SettingCheck, error_code};
use super::{DEFAULT_MAX_PAYLOAD_BYTES, Nats, version};
use crate::{QueueError, address};
use csf_core::internal::lock;
use serde_json::{Value, json};
use std::time::Duration;
use tokio::time::Instant;

/// Streams are verified regularly, since an operator may change one at any time.
const VERIFY_INTERVAL: Duration = Duration::from_secs(30);
/// On an old server, a limit that looks harmless evicts messages, so it must be noticed quickly.
const VERIFY_INTERVAL_ON_OLD_SERVER: Duration = Duration::from_secs(1);

fn retention(queue: &str) -> &'static str {
    if address::fans_out(queue) {
        "interest"
    } else {
        "workqueue"
    }
}

/// Raises a limit in a configuration if it is lower than `minimum`. Returns true if it was raised.
fn raise_limit(config: &mut Value, setting: &str, minimum: u64) -> bool {
    let is_too_low = config[setting]
        .as_u64()
        .is_some_and(|limit| limit < minimum);
    if is_too_low {
        config[setting] = minimum.into();
    }
    is_too_low
}

impl Nats {
    async fn evicts_at_max_bytes(&self) -> Result<bool, QueueError> {
        let server = self.context().await?.client().server_info();
        Ok(version::evicts_at_max_bytes(&server.version))
    }

    pub(super) async fn is_recently_verified(&self, queue: &str) -> Result<bool, QueueError> {
        let Some(age) = lock(&self.verified_streams)
            .get(queue)
            .map(Instant::elapsed)
        else {
            return Ok(false);
        };
        if age < VERIFY_INTERVAL_ON_OLD_SERVER {
            return Ok(true);
        }
        Ok(age < VERIFY_INTERVAL && !self.evicts_at_max_bytes().await?)
    }

    /// Creates the queue's stream if it is missing, and verifies it otherwise.
    pub(super) async fn ensure_stream(&self, queue: &str) -> Result<(), QueueError> {
        if self.is_recently_verified(queue).await? {
            return Ok(());
        }
        match self.stream_info(queue).await? {
            Some(mut info) => self.verify_stream(queue, info["config"].take()).await?,
            None => self.create_queue_stream(queue).await?,
        }
        lock(&self.verified_streams).insert(queue.into(), Instant::now());
        Ok(())
    }

    async fn create_queue_stream(&self, queue: &str) -> Result<(), QueueError> {
        // The stream is limited by count, since before server 2.10.5 a limit on bytes evicts
        // messages even under `discard: new`.
        let config = json!({
            "name": self.stream_name(queue),
            "subjects": [self.subject(queue)],
            "retention": retention(queue),
            "discard": "new",
            "storage": "file",
            "max_msgs": self.settings.max_messages,
            "num_replicas": self.settings.replicas,
        });
        match self.create_stream(queue, config).await {
            Err(QueueError::Unavailable { source, .. }) => Err(QueueError::NoStream {
                queue: queue.into(),
                source,
            }),
            outcome => outcome,
        }
    }

    /// Creates a stream. It is no error if another process has created the stream first.
    pub(super) async fn create_stream(&self, queue: &str, config: Value) -> Result<(), QueueError> {
        let endpoint = format!("STREAM.CREATE.{}", self.stream_name(queue));
        let response = self.request(&endpoint, config).await?;
        if error_code(&response) != Some(STREAM_NAME_IN_USE) {
            self.check_response(queue, response)?;
        }
        Ok(())
    }

    /// Refuses a stream that an operator has configured so that it would drop messages. Raises the
    /// limits of any other stream to those in the settings.
    async fn verify_stream(&self, queue: &str, config: Value) -> Result<(), QueueError> {
        let is_limited_below = |setting: &str, bound: u64| {
            api::limit(&config, setting).is_some_and(|limit| limit < bound)
        };
        let evicts_per_subject = is_limited_below("max_msgs_per_subject", u64::MAX)
            && config["discard_new_per_subject"] != true;
        let checks = [
            SettingCheck::equals(&config, "retention", retention(queue)),
            SettingCheck::equals(&config, "discard", "new"),
            SettingCheck::equals(&config, "storage", "file"),
            SettingCheck::no_max_age(&config),
            SettingCheck {
                setting: "max_msgs_per_subject",
                is_safe: !evicts_per_subject,
                required: "-1",
            },
            SettingCheck {
                setting: "max_msg_size",
                is_safe: !is_limited_below("max_msg_size", DEFAULT_MAX_PAYLOAD_BYTES as u64),
                required: "-1",
            },
            SettingCheck::is_off(&config, "no_ack"),
            SettingCheck {
                setting: "persist_mode",
                is_safe: config["persist_mode"] != "async",
                required: "default",
            },
        ];
        let owner = format!("stream {}", self.stream_name(queue));
        self.require_safe_settings(&owner, &config, &checks)?;
        self.raise_stream_limits(queue, config).await
    }

    /// Raises a stream's limits to those in the settings. A limit is never lowered, since that
    /// evicts messages.
    pub(super) async fn raise_stream_limits(
        &self,
        queue: &str,
        mut config: Value,
    ) -> Result<(), QueueError> {
        let mut is_changed = false;
        is_changed |= raise_limit(&mut config, "max_msgs", self.settings.max_messages.into());
        is_changed |= raise_limit(&mut config, "num_replicas", self.settings.replicas.into());
        let has_max_bytes = api::limit(&config, "max_bytes").is_some();
        if has_max_bytes && self.evicts_at_max_bytes().await? {
            tracing::warn!(
                queue,
                stream = self.stream_name(queue),
                "removing max_bytes from a stream, since a NATS server before 2.10.5 evicts \
                 messages at that limit"
            );
            config["max_bytes"] = (-1).into();
            is_changed = true;
        }
        if is_changed {
            self.stream_request("UPDATE", queue, config).await?;
        }
        Ok(())
    }

    /// Returns the address behind each stream that has the configured prefix.
    pub(super) async fn list_addresses(&self) -> Result<Vec<String>, QueueError> {
        let streams = self.list_names("STREAM.NAMES", "streams").await?;
        let prefix = self.stream_name("");
        let names = streams.iter().filter_map(|name| name.strip_prefix(&prefix));
        Ok(names.map(|name| name.replace('~', ".")).collect())
    }
}
