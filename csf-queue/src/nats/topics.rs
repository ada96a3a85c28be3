//! Topics and replies on NATS.
//!
//! A topic is a stream that keeps a message until each of its consumers has acknowledged it. A
//! reply is a plain NATS message, since only a process that is waiting has any use for it.

use super::Nats;
use super::convert::from_nats;
use crate::{Backlog, Message, QueueError, address};
use futures_util::StreamExt;
use futures_util::stream::BoxStream;

impl Nats {
    /// Returns the addresses of the subscriptions to all topics.
    pub(super) async fn list_subscriptions(&self) -> Result<Vec<String>, QueueError> {
        let mut topics = self.list_addresses().await?;
        topics.retain(|name| name.starts_with(address::TOPIC_PREFIX));
        let mut subscriptions = Vec::new();
        for topic in topics {
            let endpoint = format!("CONSUMER.NAMES.{}", self.stream_name(&topic));
            for client_id in self.list_names(&endpoint, "consumers").await? {
                subscriptions.push(format!("{topic}:{client_id}"));
            }
        }
        Ok(subscriptions)
    }

    /// Returns a subscription's backlog. Its size and age are those of the whole topic, since the
    /// server does not track them for each consumer.
    pub(super) async fn subscription_backlog(&self, name: &str) -> Result<Backlog, QueueError> {
        let info = self.consumer_info(name).await?;
        let undelivered = info["num_pending"].as_u64().unwrap_or(0);
        let unacknowledged = info["num_ack_pending"].as_u64().unwrap_or(0);
        let depth = undelivered + unacknowledged;
        if depth == 0 {
            return Ok(Backlog::default());
        }
        let topic_backlog = self.stream_backlog(name).await?;
        Ok(Backlog {
            depth,
            ..topic_backlog
        })
    }

    pub(super) async fn listen_for_replies(
        &self,
        inbox: &str,
    ) -> Result<BoxStream<'static, Message>, QueueError> {
        let client = self.context().await?.client();
        let subscriber = self
            .with_timeout(client.subscribe(self.subject(inbox)))
            .await?;
        let replies = subscriber.map(|reply| from_nats(reply.headers.as_ref(), reply.payload));
        Ok(replies.boxed())
    }
}
