//! The one durable consumer of each queue and subscription.

use super::Nats;
use super::streams::error_code;
use crate::backend::LEASE_DURATION;
use crate::{QueueError, address};
use csf_core::internal::lock;
use serde_json::{Value, json};
use std::time::Duration;
use tokio::time::Instant;

pub(super) const CONSUMER: &str = "csf";
pub(super) const CONSUMER_NOT_FOUND: u64 = 10014;

const CONSUMER_CHECK: Duration = Duration::from_secs(30);

/// A consumer that was found sound, with what it allows one pull request. A server or an operator
/// may set these.
#[derive(Clone, Copy)]
pub(super) struct Checked {
    at: Instant,
    pub(super) max_batch: usize,
    pub(super) max_bytes: usize,
    pub(super) max_wait: Duration,
}

impl Checked {
    fn new(config: &Value) -> Self {
        let limit = |setting: &str| config[setting].as_u64().filter(|limit| *limit > 0);
        let size = |setting| {
            limit(setting)
                .and_then(|limit| limit.try_into().ok())
                .unwrap_or(usize::MAX)
        };
        Self {
            at: Instant::now(),
            max_batch: size("max_batch"),
            max_bytes: size("max_bytes"),
            max_wait: limit("max_expires").map_or(Duration::MAX, Duration::from_nanos),
        }
    }
}

impl Nats {
    pub(super) async fn ensure_consumer(&self, queue: &str) -> Result<Checked, QueueError> {
        if let Some(checked) = lock(&self.consumers)
            .get(queue)
            .filter(|checked| checked.at.elapsed() < CONSUMER_CHECK)
        {
            return Ok(*checked);
        }
        self.ensure_stream(queue).await?;
        let (consumer, subscription) = (self.consumer(queue), address::subscription(queue));
        let mut answer = self
            .ask(format!("CONSUMER.INFO.{consumer}"), json!({}))
            .await?;
        let is_replaced = subscription.is_none() && self.strands_messages(queue, &answer).await?;
        if is_replaced {
            self.ask(format!("CONSUMER.DELETE.{consumer}"), Value::Null)
                .await?;
        }
        if is_replaced || error_code(&answer) == Some(CONSUMER_NOT_FOUND) {
            // No limit on deliveries, past which a message would just sit there, nor on pending
            // ones, among which those that wait for a retry count.
            let config = json!({
                "durable_name": subscription.map_or(CONSUMER, |parts| parts.client_id),
                // What a topic holds already is other subscriptions' backlog.
                "deliver_policy": if subscription.is_some() { "new" } else { "all" },
                "inactive_threshold": if address::is_temporary(queue) { address::TEMPORARY_SUBSCRIPTION_TTL.as_nanos() as u64 } else { 0 },
                "ack_policy": "explicit",
                "ack_wait": LEASE_DURATION.as_nanos() as u64,
                "max_deliver": -1,
                "max_ack_pending": -1,
            });
            let request = format!("CONSUMER.DURABLE.CREATE.{consumer}");
            answer = self
                .ask(
                    request,
                    json!({"stream_name": self.stream(queue), "config": config}),
                )
                .await?;
            if let Some(start) = answer["delivered"]["stream_seq"]
                .as_u64()
                .filter(|_| subscription.is_some())
            {
                lock(&self.subscription_offset).insert(queue.into(), start);
            }
        }
        let config = self.accepted(queue, answer)?["config"].take();
        let checks = [
            ("ack_policy", config["ack_policy"] == "explicit", "explicit"),
            (
                "max_deliver",
                config["max_deliver"].as_u64().unwrap_or(0) == 0,
                "-1",
            ),
            ("headers_only", config["headers_only"] != true, "false"),
        ];
        self.require(&format!("consumer {consumer}"), &config, &checks)?;
        let checked = Checked::new(&config);
        self.lift_limits(queue, config).await?;
        lock(&self.consumers).insert(queue.into(), checked);
        Ok(checked)
    }

    /// An operator's consumer may stop at a number of pending messages, or end a lease before we
    /// renew it. If the server refuses the change, the consumer still works for the most part.
    async fn lift_limits(&self, queue: &str, mut config: Value) -> Result<(), QueueError> {
        let lease = LEASE_DURATION.as_nanos() as u64;
        let ack_wait = config["ack_wait"].as_u64().unwrap_or(lease);
        if ack_wait >= lease && config["max_ack_pending"].as_u64().unwrap_or(0) == 0 {
            return Ok(());
        }
        config["ack_wait"] = ack_wait.max(lease).into();
        config["max_ack_pending"] = (-1).into();
        let request = format!("CONSUMER.DURABLE.CREATE.{}", self.consumer(queue));
        self.ask(
            request,
            json!({"stream_name": self.stream(queue), "config": config}),
        )
        .await
        .map(drop)
    }

    /// After a crash, a 2.9 server can keep messages that its consumer counts as acknowledged, and
    /// never offer them again. Nobody can tell whether they were handled, so a new consumer must
    /// deliver them.
    async fn strands_messages(&self, queue: &str, consumer: &Value) -> Result<bool, QueueError> {
        let Some(floor @ 1..) = consumer["ack_floor"]["stream_seq"].as_u64() else {
            return Ok(false);
        };
        // Twice, since a message leaves its stream a moment after its acknowledgement.
        for pause in [Duration::ZERO, Duration::from_secs(2)] {
            tokio::time::sleep(pause).await;
            let info = self
                .ask_stream("INFO", queue, json!({}))
                .await?
                .unwrap_or_default();
            if info["state"]["messages"] == 0
                || info["state"]["first_seq"]
                    .as_u64()
                    .is_none_or(|first| first > floor)
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
