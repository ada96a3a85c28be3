//! The one durable consumer that each queue and each subscription has.

use super::Nats;
use super::api::{self, CONSUMER_NOT_FOUND, STREAM_NOT_FOUND, SettingCheck, error_code};
use crate::QueueError;
use crate::address::{self, TEMPORARY_SUBSCRIPTION_TTL};
use crate::backend::LEASE_DURATION;
use csf_core::internal::lock;
use serde_json::{Value, json};
use std::time::Duration;
use tokio::time::Instant;

const QUEUE_CONSUMER_NAME: &str = "csf";
const LEASE_NANOS: u64 = LEASE_DURATION.as_nanos() as u64;

/// Consumers are verified regularly, since an operator may change one at any time.
const VERIFY_INTERVAL: Duration = Duration::from_secs(30);
/// An acknowledged message normally leaves its stream well within this time.
const REMOVAL_GRACE_PERIOD: Duration = Duration::from_secs(2);

/// A consumer whose settings are safe, with its limits on one pull request. The server or an
/// operator may have set those limits.
#[derive(Clone, Copy)]
pub(super) struct VerifiedConsumer {
    verified_at: Instant,
    pub(super) max_batch: usize,
    pub(super) max_bytes: usize,
    pub(super) max_wait: Duration,
}

impl VerifiedConsumer {
    fn new(config: &Value) -> Self {
        let size_limit = |setting| {
            api::limit(config, setting)
                .and_then(|limit| limit.try_into().ok())
                .unwrap_or(usize::MAX)
        };
        Self {
            verified_at: Instant::now(),
            max_batch: size_limit("max_batch"),
            max_bytes: size_limit("max_bytes"),
            max_wait: api::limit(config, "max_expires").map_or(Duration::MAX, Duration::from_nanos),
        }
    }
}

/// Returns the consumer's name, which for a subscription is its client id.
fn consumer_name(queue: &str) -> &str {
    address::subscription(queue).map_or(QUEUE_CONSUMER_NAME, |parts| parts.client_id)
}

impl Nats {
    /// Returns `STREAM.CONSUMER`, with which the subject of each request about a consumer ends.
    pub(super) fn consumer_path(&self, queue: &str) -> String {
        format!("{}.{}", self.stream_name(queue), consumer_name(queue))
    }

    /// Returns the server's description of a consumer, or its error response.
    pub(super) async fn consumer_info(&self, queue: &str) -> Result<Value, QueueError> {
        let endpoint = format!("CONSUMER.INFO.{}", self.consumer_path(queue));
        self.request(&endpoint, json!({})).await
    }

    /// Creates the queue's stream and consumer if they are missing, and verifies them.
    pub(super) async fn ensure_consumer(
        &self,
        queue: &str,
    ) -> Result<VerifiedConsumer, QueueError> {
        if let Some(consumer) = lock(&self.verified_consumers).get(queue)
            && consumer.verified_at.elapsed() < VERIFY_INTERVAL
        {
            return Ok(*consumer);
        }
        self.ensure_stream(queue).await?;
        let mut info = self.consumer_info(queue).await?;
        let is_queue = address::subscription(queue).is_none();
        let must_replace = is_queue && self.has_stranded_messages(queue, &info).await?;
        if must_replace {
            self.request_consumer_deletion(queue).await?;
        }
        if must_replace || error_code(&info) == Some(CONSUMER_NOT_FOUND) {
            info = self.create_consumer(queue).await?;
        }
        let config = self.check_response(queue, info)?["config"].take();
        let checks = [
            SettingCheck::equals(&config, "ack_policy", "explicit"),
            SettingCheck {
                setting: "max_deliver",
                is_safe: api::limit(&config, "max_deliver").is_none(),
                required: "-1",
            },
            SettingCheck::is_off(&config, "headers_only"),
        ];
        let owner = format!("consumer {}", self.consumer_path(queue));
        self.require_safe_settings(&owner, &config, &checks)?;
        let consumer = VerifiedConsumer::new(&config);
        self.raise_consumer_limits(queue, config).await?;
        lock(&self.verified_consumers).insert(queue.into(), consumer);
        Ok(consumer)
    }

    /// Creates a consumer, and returns the server's description of it, or its error response.
    async fn create_consumer(&self, queue: &str) -> Result<Value, QueueError> {
        let is_subscription = address::subscription(queue).is_some();
        // The messages that a topic already holds are the backlog of other subscriptions.
        let deliver_policy = if is_subscription { "new" } else { "all" };
        let inactive_nanos = if address::is_temporary(queue) {
            TEMPORARY_SUBSCRIPTION_TTL.as_nanos() as u64
        } else {
            0
        };
        let config = json!({
            "durable_name": consumer_name(queue),
            "deliver_policy": deliver_policy,
            "inactive_threshold": inactive_nanos,
            "ack_policy": "explicit",
            "ack_wait": LEASE_NANOS,
            // A message that passed a limit on deliveries would stay in the stream undelivered.
            "max_deliver": -1,
            // Messages that wait for a retry would count against a limit on pending messages.
            "max_ack_pending": -1,
        });
        let info = self.put_consumer(queue, config).await?;
        if is_subscription && let Some(offset) = info["delivered"]["stream_seq"].as_u64() {
            lock(&self.subscription_offsets).insert(queue.into(), offset);
        }
        Ok(info)
    }

    /// Creates or updates a consumer, and returns the server's response.
    async fn put_consumer(&self, queue: &str, config: Value) -> Result<Value, QueueError> {
        let endpoint = format!("CONSUMER.DURABLE.CREATE.{}", self.consumer_path(queue));
        let body = json!({"stream_name": self.stream_name(queue), "config": config});
        self.request(&endpoint, body).await
    }

    /// Deletes a consumer. It is no error if the consumer or its stream does not exist.
    pub(super) async fn delete_consumer(&self, queue: &str) -> Result<(), QueueError> {
        self.invalidate(queue);
        let response = self.request_consumer_deletion(queue).await?;
        let is_missing = matches!(
            error_code(&response),
            Some(CONSUMER_NOT_FOUND | STREAM_NOT_FOUND)
        );
        if !is_missing {
            self.check_response(queue, response)?;
        }
        Ok(())
    }

    async fn request_consumer_deletion(&self, queue: &str) -> Result<Value, QueueError> {
        let endpoint = format!("CONSUMER.DELETE.{}", self.consumer_path(queue));
        self.request(&endpoint, Value::Null).await
    }

    /// Raises the limits of a consumer that an operator has configured.
    ///
    /// Such a consumer may stop at a number of pending messages, or end a lease before it is
    /// renewed. If the server refuses the change, the consumer still mostly works, so a refusal is
    /// ignored.
    async fn raise_consumer_limits(
        &self,
        queue: &str,
        mut config: Value,
    ) -> Result<(), QueueError> {
        let ack_wait = config["ack_wait"].as_u64().unwrap_or(LEASE_NANOS);
        let limits_pending = api::limit(&config, "max_ack_pending").is_some();
        if ack_wait < LEASE_NANOS || limits_pending {
            config["ack_wait"] = ack_wait.max(LEASE_NANOS).into();
            config["max_ack_pending"] = (-1).into();
            self.put_consumer(queue, config).await?;
        }
        Ok(())
    }

    /// Returns true if the stream holds messages that its consumer counts as acknowledged.
    ///
    /// Server 2.9 can be in that state after a crash, and then never delivers those messages again.
    /// Nobody can tell whether they were handled, so a new consumer must deliver them.
    async fn has_stranded_messages(
        &self,
        queue: &str,
        consumer: &Value,
    ) -> Result<bool, QueueError> {
        let ack_floor = consumer["ack_floor"]["stream_seq"].as_u64().unwrap_or(0);
        if ack_floor == 0 {
            return Ok(false);
        }
        // The check runs twice, since a message leaves its stream a moment after it is
        // acknowledged.
        for pause in [Duration::ZERO, REMOVAL_GRACE_PERIOD] {
            tokio::time::sleep(pause).await;
            let info = self.stream_info(queue).await?.unwrap_or_default();
            let is_empty = info["state"]["messages"] == 0;
            let first_sequence = info["state"]["first_seq"].as_u64();
            if is_empty || first_sequence.is_none_or(|first| first > ack_floor) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
