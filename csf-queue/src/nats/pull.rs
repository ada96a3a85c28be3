//! Receiving by single pull requests. Nothing is prefetched, since a lease would run out in the
//! client's buffer.

use super::{Nats, TIMEOUT, incoming};
use crate::backend::{Leased, Receipt};
use crate::{Limits, QueueError, Queued};
use async_nats::{StatusCode, jetstream};
use csf_core::Timestamp;
use futures_util::StreamExt;
use serde_json::{Value, json};
use std::time::Duration;
use tokio::time::Instant;

/// A pull is lost without a word when its server goes, so none may last long.
const LONGEST_PULL: Duration = Duration::from_secs(4);
const GRACE: Duration = Duration::from_secs(2);

impl Nats {
    pub(super) async fn take(
        &self,
        queue: &str,
        limits: Limits,
        wait: Duration,
    ) -> Result<Vec<Leased>, QueueError> {
        let deadline = Instant::now() + wait;
        let consumer = self.ensure_consumer(queue).await?;
        let batch = limits.messages.min(consumer.max_batch);
        let ready = json!({"batch": batch, "max_bytes": limits.bytes.min(consumer.max_bytes), "no_wait": true});
        let (mut received, is_too_large) = self.pull(queue, ready, TIMEOUT).await?;
        if received.is_empty() && is_too_large {
            received = self
                .pull(queue, json!({"batch": 1, "no_wait": true}), TIMEOUT)
                .await?
                .0;
        }
        // A request for more than one would hold the first back until it expired.
        while received.is_empty() && Instant::now() < deadline {
            let wait = (deadline - Instant::now())
                .clamp(Duration::from_millis(1), LONGEST_PULL)
                .min(consumer.max_wait);
            received = self
                .pull(
                    queue,
                    json!({"batch": 1, "expires": wait.as_nanos() as u64}),
                    wait + GRACE,
                )
                .await?
                .0;
        }
        received.sort_by_key(|leased| leased.queued.sequence);
        Ok(received)
    }

    /// Also says whether the next message was larger than what was left of `max_bytes`.
    async fn pull(
        &self,
        queue: &str,
        request: Value,
        patience: Duration,
    ) -> Result<(Vec<Leased>, bool), QueueError> {
        let context = self.context().await?;
        let client = context.client();
        let inbox = client.new_inbox();
        let mut answers = self.within(client.subscribe(inbox.clone())).await?;
        let subject = format!("$JS.API.CONSUMER.MSG.NEXT.{}", self.consumer(queue));
        self.within(client.publish_with_reply(subject, inbox, request.to_string().into()))
            .await?;
        let (mut received, mut is_too_large) = (Vec::new(), false);
        // A replicated consumer sends a status at once, and the messages before it only once its
        // replicas know of them.
        let mut expected = request["batch"].as_u64().unwrap_or(1) as usize;
        while received.len() < expected {
            let patience = if received.is_empty() { patience } else { GRACE };
            let problem = match tokio::time::timeout(patience, answers.next()).await {
                Ok(Some(message)) => match (
                    message.status,
                    message.description.as_deref().unwrap_or_default(),
                ) {
                    (None | Some(StatusCode::OK), _) => {
                        received.push(self.received(jetstream::Message {
                            message,
                            context: context.clone(),
                        })?);
                        continue;
                    }
                    (Some(StatusCode::NOT_FOUND | StatusCode::TIMEOUT), _) => break,
                    (_, description) if description.contains("Exceeds MaxBytes") => {
                        let unsent = message.headers.as_ref().and_then(|headers| {
                            headers.get("Nats-Pending-Messages")?.as_str().parse().ok()
                        });
                        (expected, is_too_large) =
                            (expected.saturating_sub(unsent.unwrap_or(expected)), true);
                        continue;
                    }
                    (_, description) if description.contains("Batch Completed") => continue,
                    (Some(status), description) => {
                        format!("its consumer answers {status} {description}")
                    }
                },
                Ok(None) | Err(_) => "its consumer does not answer".into(),
            };
            if received.is_empty() {
                return Err(self.unavailable(problem));
            }
            break;
        }
        Ok((received, is_too_large))
    }

    fn received(&self, message: jetstream::Message) -> Result<Leased, QueueError> {
        let info = message.info().map_err(|error| self.unavailable(error))?;
        let (sequence, attempt) = (
            info.stream_sequence,
            u32::try_from(info.delivered).unwrap_or(u32::MAX),
        );
        let time = Timestamp::from(std::time::SystemTime::from(info.published));
        let async_nats::Message {
            headers,
            payload,
            reply,
            ..
        } = message.message;
        let queued = Queued {
            sequence,
            time,
            message: incoming(headers.as_ref(), payload),
        };
        Ok(Leased {
            queued,
            receipt: Receipt {
                sequence,
                attempt,
                reply_to: reply,
                ..Receipt::default()
            },
        })
    }
}
