//! The names that a back end is given. A queue's has no colon, so the others cannot be mistaken for
//! one.
//!
//! | Name | Is |
//! |---|---|
//! | `Orders` | a queue |
//! | `topic:Prices` | a topic |
//! | `topic:Prices:billing` | its durable subscription with the client id `billing` |
//! | `topic:Prices:=4f…` | a subscription that ends with its process |
//! | `reply:4f…` | where one process waits for replies |

use std::time::Duration;

pub(crate) const TOPIC_PREFIX: &str = "topic:";
pub(crate) const REPLY_PREFIX: &str = "reply:";

/// How long a subscription that is not durable outlives the last receive from it.
pub(crate) const TEMPORARY_SUBSCRIPTION_TTL: Duration = Duration::from_secs(300);

const MAX_QUEUE_NAME_BYTES: usize = 200;

pub(crate) fn is_queue_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-=".contains(&byte);
    let is_valid_part = |part: &str| !part.is_empty() && part.bytes().all(is_allowed);
    name.len() <= MAX_QUEUE_NAME_BYTES && name.split('.').all(is_valid_part)
}

pub(crate) fn unique_id() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

/// Whether a message to it goes to its subscriptions.
pub(crate) fn fans_out(name: &str) -> bool {
    name.contains(':')
}

/// The topic and the client id, if it is a subscription.
pub(crate) fn subscription(name: &str) -> Option<(&str, &str)> {
    name.rsplit_once(':').filter(|(topic, _)| fans_out(topic))
}

pub(crate) fn temporary_subscription(topic: &str) -> String {
    format!("{topic}:={}", unique_id())
}

pub(crate) fn is_temporary(name: &str) -> bool {
    subscription(name).is_some_and(|(_, client)| client.starts_with('='))
}
