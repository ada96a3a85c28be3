//! Counting, reading and deleting the messages of a stream without receiving them.

use super::api::STREAM_NOT_FOUND;
use super::convert::from_nats;
use super::{MAX_IN_FLIGHT, Nats};
use crate::{Backlog, Limits, QueueError, Queued};
use async_nats::jetstream::stream::{RawMessageError, RawMessageErrorKind, Stream};
use csf_core::Timestamp;
use futures_util::future::try_join_all;
use serde_json::json;
use std::time::SystemTime;

/// A deletion that fails with one of these phrases found the message already gone.
const ALREADY_DELETED_PHRASES: [&str; 3] = ["not found", "no message found", "EOF"];

/// Returns true if a read failed only because the message or its stream does not exist.
pub(super) fn is_not_found(error: &RawMessageError) -> bool {
    match error.kind() {
        RawMessageErrorKind::NoMessageFound => true,
        RawMessageErrorKind::JetStream(error) => error.error_code().0 == STREAM_NOT_FOUND,
        _ => false,
    }
}

impl Nats {
    pub(super) async fn stream_backlog(&self, queue: &str) -> Result<Backlog, QueueError> {
        let info = self.stream_info(queue).await?.unwrap_or_default();
        // When there is no leader, a replica responds, and its state may be out of date.
        let is_replicated = info["cluster"].is_object() && info["config"]["num_replicas"] != 1;
        let has_leader = info["cluster"]["leader"].is_string();
        if is_replicated && !has_leader {
            let stream = self.stream_name(queue);
            return Err(self.unavailable(format!("stream {stream} has no leader")));
        }
        let state = &info["state"];
        let depth = state["messages"].as_u64().unwrap_or(0);
        let oldest = match state["first_ts"].as_str() {
            Some(time) if depth > 0 => time.parse().ok(),
            _ => None,
        };
        Ok(Backlog {
            depth,
            bytes: state["bytes"].as_u64().unwrap_or(0),
            oldest,
        })
    }

    /// Returns a handle to a queue's stream, or `None` if the stream is missing or empty.
    ///
    /// Every read must start here, since server 2.9 crashes when it is asked for a message of a
    /// stream that it is still creating.
    pub(super) async fn non_empty_stream(
        &self,
        queue: &str,
    ) -> Result<Option<Stream<()>>, QueueError> {
        if self.stream_backlog(queue).await?.depth == 0 {
            return Ok(None);
        }
        let context = self.context().await?;
        let stream = context.get_stream_no_info(self.stream_name(queue));
        self.with_timeout(stream).await.map(Some)
    }

    pub(super) async fn read_after(
        &self,
        queue: &str,
        after: u64,
        limits: Limits,
    ) -> Result<Vec<Queued>, QueueError> {
        let Some(stream) = self.non_empty_stream(queue).await? else {
            return Ok(Vec::new());
        };
        let mut messages: Vec<Queued> = Vec::new();
        let mut bytes = 0;
        while messages.len() < limits.messages {
            let last_sequence = messages.last().map_or(after, Queued::sequence);
            let read_next = async {
                let subject = self.subject(queue);
                let start = last_sequence.saturating_add(1);
                match stream
                    .get_first_raw_message_by_subject(subject, start)
                    .await
                {
                    Err(error) if is_not_found(&error) => Ok(None),
                    outcome => outcome.map(Some),
                }
            };
            let Some(stored) = self.with_timeout(read_next).await? else {
                break;
            };
            bytes += stored.payload.len();
            if bytes > limits.bytes && !messages.is_empty() {
                break;
            }
            messages.push(Queued {
                sequence: stored.sequence,
                time: Timestamp::from(SystemTime::from(stored.time)),
                message: from_nats(Some(&stored.headers), stored.payload),
            });
        }
        Ok(messages)
    }

    pub(super) async fn delete_messages(
        &self,
        queue: &str,
        sequences: &[u64],
    ) -> Result<(), QueueError> {
        for batch in sequences.chunks(MAX_IN_FLIGHT) {
            let deletions = batch
                .iter()
                .map(|sequence| self.delete_message(queue, *sequence));
            try_join_all(deletions).await?;
        }
        Ok(())
    }

    async fn delete_message(&self, queue: &str, sequence: u64) -> Result<(), QueueError> {
        let endpoint = format!("STREAM.MSG.DELETE.{}", self.stream_name(queue));
        let body = json!({"seq": sequence, "no_erase": true});
        let response = self.request(&endpoint, body).await?;
        let reason = response["error"]["description"]
            .as_str()
            .unwrap_or_default();
        let is_already_deleted = ALREADY_DELETED_PHRASES
            .iter()
            .any(|phrase| reason.contains(phrase));
        if !is_already_deleted {
            self.check_response(queue, response)?;
        }
        Ok(())
    }

    /// Deletes every message of a queue, and returns how many there were.
    pub(super) async fn purge_stream(&self, queue: &str) -> Result<u64, QueueError> {
        let response = self.stream_request("PURGE", queue, json!({})).await?;
        let purged = response.and_then(|response| response["purged"].as_u64());
        Ok(purged.unwrap_or(0))
    }
}
