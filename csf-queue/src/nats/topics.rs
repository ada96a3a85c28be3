//! Topics and replies. A topic is a stream that keeps a message until each of its consumers has it.
//! A reply is a plain NATS message, since only a process that is waiting has any use for it.

use super::consumers::{CONSUMER, CONSUMER_NOT_FOUND};
use super::streams::{STREAM_NOT_FOUND, error_code};
use super::{Nats, incoming};
use crate::{Backlog, Message, QueueError, address};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use serde_json::{Value, json};

impl Nats {
    /// Its stream and its own name, as requests about it end.
    pub(super) fn consumer(&self, queue: &str) -> String {
        format!(
            "{}.{}",
            self.stream(queue),
            address::subscription(queue).map_or(CONSUMER, |parts| parts.client_id)
        )
    }

    pub(super) async fn delete_consumer(&self, name: &str) -> Result<(), QueueError> {
        self.forget(name);
        let answer = self
            .ask(
                format!("CONSUMER.DELETE.{}", self.consumer(name)),
                Value::Null,
            )
            .await?;
        let is_gone = matches!(
            error_code(&answer),
            Some(CONSUMER_NOT_FOUND | STREAM_NOT_FOUND)
        );
        if is_gone {
            Ok(())
        } else {
            self.accepted(name, answer).map(drop)
        }
    }

    pub(super) async fn subscription_names(&self, topic: &str) -> Result<Vec<String>, QueueError> {
        let clients = self
            .listed(
                &format!("CONSUMER.NAMES.{}", self.stream(topic)),
                "consumers",
            )
            .await?;
        Ok(clients
            .iter()
            .map(|client| format!("{topic}:{client}"))
            .collect())
    }

    /// The stream knows only the size and age of what any subscription still lacks.
    pub(super) async fn subscription_state(&self, name: &str) -> Result<Backlog, QueueError> {
        let info = self
            .ask(format!("CONSUMER.INFO.{}", self.consumer(name)), json!({}))
            .await?;
        let depth = ["num_pending", "num_ack_pending"]
            .iter()
            .filter_map(|count| info[count].as_u64())
            .sum();
        Ok(if depth == 0 {
            Backlog::default()
        } else {
            Backlog {
                depth,
                ..self.state(name).await?
            }
        })
    }

    /// With no word from the server on whether anything has taken it.
    pub(super) async fn publish_unconfirmed(
        &self,
        name: &str,
        message: &Message,
    ) -> Result<(), QueueError> {
        let mut headers = async_nats::HeaderMap::new();
        message
            .headers()
            .for_each(|(name, value)| headers.insert(name, value));
        message
            .id()
            .into_iter()
            .for_each(|id| headers.insert(async_nats::header::NATS_MESSAGE_ID, id));
        let client = self.context().await?.client();
        self.within(client.publish_with_headers(self.subject(name), headers, message.body.clone()))
            .await
    }

    pub(super) async fn listen_for_replies(
        &self,
        name: &str,
    ) -> Result<BoxStream<'static, Message>, QueueError> {
        let replies = self
            .within(self.context().await?.client().subscribe(self.subject(name)))
            .await?;
        Ok(replies
            .map(|reply| incoming(reply.headers.as_ref(), reply.payload))
            .boxed())
    }
}
