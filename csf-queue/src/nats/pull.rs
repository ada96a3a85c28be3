//! Receiving by single pull requests. Nothing is prefetched, since a lease would run out while its
//! message sat in the client's buffer.

use super::convert::from_nats;
use super::{Nats, REQUEST_TIMEOUT};
use crate::backend::{Leased, Receipt};
use crate::{Limits, QueueError, Queued};
use async_nats::{StatusCode, jetstream};
use csf_core::Timestamp;
use futures_util::StreamExt;
use serde_json::{Value, json};
use std::time::{Duration, SystemTime};
use tokio::time::Instant;

const MIN_PULL_WAIT: Duration = Duration::from_millis(1);
/// A pull request is silently lost when its server goes down, so no request may wait long.
const MAX_PULL_WAIT: Duration = Duration::from_secs(4);
/// How long to wait for a response that should already have arrived.
const GRACE_PERIOD: Duration = Duration::from_secs(2);

/// The result of one pull request.
#[derive(Default)]
struct Pulled {
    messages: Vec<Leased>,
    /// True if the next message was larger than what was left of the request's `max_bytes`.
    is_next_too_large: bool,
}

/// Reads from a status message how many of the requested messages the server will not send.
fn unsent_count(status: &async_nats::Message) -> Option<usize> {
    let count = status.headers.as_ref()?.get("Nats-Pending-Messages")?;
    count.as_str().parse().ok()
}

impl Nats {
    /// Leases the messages that are ready. If there are none, waits up to `wait` for one.
    pub(super) async fn pull_or_wait(
        &self,
        queue: &str,
        limits: Limits,
        wait: Duration,
    ) -> Result<Vec<Leased>, QueueError> {
        let deadline = Instant::now() + wait;
        let consumer = self.ensure_consumer(queue).await?;
        let request = json!({
            "batch": limits.messages.min(consumer.max_batch),
            "max_bytes": limits.bytes.min(consumer.max_bytes),
            "no_wait": true,
        });
        let mut pulled = self.pull(queue, request, REQUEST_TIMEOUT).await?;
        if pulled.messages.is_empty() && pulled.is_next_too_large {
            // A receive returns the first message however large it is.
            let request = json!({"batch": 1, "no_wait": true});
            pulled = self.pull(queue, request, REQUEST_TIMEOUT).await?;
        }
        while pulled.messages.is_empty() && Instant::now() < deadline {
            let wait = (deadline - Instant::now())
                .clamp(MIN_PULL_WAIT, MAX_PULL_WAIT)
                .min(consumer.max_wait);
            // A request for more than one message would hold the first back until it expired.
            let request = json!({"batch": 1, "expires": wait.as_nanos() as u64});
            pulled = self.pull(queue, request, wait + GRACE_PERIOD).await?;
        }
        pulled.messages.sort_by_key(|leased| leased.queued.sequence);
        Ok(pulled.messages)
    }

    /// Sends one pull request, and collects the messages that the server sends for it.
    async fn pull(
        &self,
        queue: &str,
        request: Value,
        first_response_timeout: Duration,
    ) -> Result<Pulled, QueueError> {
        let context = self.context().await?;
        let client = context.client();
        let inbox = client.new_inbox();
        let mut responses = self.with_timeout(client.subscribe(inbox.clone())).await?;
        let subject = format!("$JS.API.CONSUMER.MSG.NEXT.{}", self.consumer_path(queue));
        let publish = client.publish_with_reply(subject, inbox, request.to_string().into());
        self.with_timeout(publish).await?;

        let mut pulled = Pulled::default();
        let mut problem = None;
        // A status does not always end the request. A replicated consumer sends a status at once,
        // but sends the messages that precede it only once its replicas know of them.
        let mut expected = request["batch"].as_u64().unwrap_or(1) as usize;
        while pulled.messages.len() < expected {
            let timeout = if pulled.messages.is_empty() {
                first_response_timeout
            } else {
                GRACE_PERIOD
            };
            let Ok(Some(message)) = tokio::time::timeout(timeout, responses.next()).await else {
                problem = Some("its consumer does not answer".to_owned());
                break;
            };
            let description = message.description.as_deref().unwrap_or_default();
            match message.status {
                None | Some(StatusCode::OK) => {
                    let context = context.clone();
                    let leased = self.to_leased(jetstream::Message { message, context })?;
                    pulled.messages.push(leased);
                }
                Some(StatusCode::NOT_FOUND | StatusCode::TIMEOUT) => break,
                Some(_) if description.contains("Exceeds MaxBytes") => {
                    let unsent = unsent_count(&message).unwrap_or(expected);
                    expected = expected.saturating_sub(unsent);
                    pulled.is_next_too_large = true;
                }
                Some(_) if description.contains("Batch Completed") => {}
                Some(status) => {
                    problem = Some(format!("its consumer answers {status} {description}"));
                    break;
                }
            }
        }
        // Messages that have arrived are already leased, so they are returned despite a problem.
        match problem {
            Some(problem) if pulled.messages.is_empty() => Err(self.unavailable(problem)),
            _ => Ok(pulled),
        }
    }

    fn to_leased(&self, delivered: jetstream::Message) -> Result<Leased, QueueError> {
        let info = delivered.info().map_err(|error| self.unavailable(error))?;
        let sequence = info.stream_sequence;
        let attempt = u32::try_from(info.delivered).unwrap_or(u32::MAX);
        let time = Timestamp::from(SystemTime::from(info.published));
        let message = delivered.message;
        Ok(Leased {
            queued: Queued {
                sequence,
                time,
                message: from_nats(message.headers.as_ref(), message.payload),
            },
            receipt: Receipt {
                sequence,
                attempt,
                reply_to: message.reply,
                ..Receipt::default()
            },
        })
    }
}
