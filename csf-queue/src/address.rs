//! Addresses: the names by which a back end knows queues, topics, subscriptions and reply inboxes.
//!
//! A queue's name has no colon, so no other address can be mistaken for a queue.
//!
//! | Address | Meaning |
//! |---|---|
//! | `Orders` | a queue |
//! | `topic:Prices` | a topic |
//! | `topic:Prices:billing` | the topic's durable subscription with the client id `billing` |
//! | `topic:Prices:=4f…` | a temporary subscription, which ends with its process |
//! | `reply:4f…` | a reply inbox, where one process waits for replies |

use std::time::Duration;

pub(crate) const TOPIC_PREFIX: &str = "topic:";
pub(crate) const REPLY_PREFIX: &str = "reply:";

/// A temporary subscription expires this long after the last receive from it.
pub(crate) const TEMPORARY_SUBSCRIPTION_TTL: Duration = Duration::from_secs(300);

const MAX_QUEUE_NAME_BYTES: usize = 200;

/// The two parts of a subscription's address.
pub(crate) struct SubscriptionAddress<'a> {
    /// The topic's address, with its prefix.
    pub(crate) topic: &'a str,
    pub(crate) client_id: &'a str,
}

pub(crate) fn is_queue_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-=".contains(&byte);
    let is_valid_part = |part: &str| !part.is_empty() && part.bytes().all(is_allowed);
    name.len() <= MAX_QUEUE_NAME_BYTES && name.split('.').all(is_valid_part)
}

pub(crate) fn unique_id() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

/// Returns true for every address but a queue's. Messages to such an address are received through
/// subscriptions.
pub(crate) fn fans_out(address: &str) -> bool {
    address.contains(':')
}

/// Splits the address of a subscription. Returns `None` for any other address.
pub(crate) fn subscription(address: &str) -> Option<SubscriptionAddress<'_>> {
    let (topic, client_id) = address.rsplit_once(':')?;
    fans_out(topic).then_some(SubscriptionAddress { topic, client_id })
}

/// Returns the address of a new temporary subscription to a topic.
pub(crate) fn temporary_subscription(topic: &str) -> String {
    format!("{topic}:={}", unique_id())
}

/// Returns the address of the one subscription through which the embedded queue reads a reply
/// inbox.
pub(crate) fn inbox_subscription(inbox: &str) -> String {
    format!("{inbox}:=")
}

/// Returns true if the address is that of a temporary subscription.
pub(crate) fn is_temporary(address: &str) -> bool {
    subscription(address).is_some_and(|parts| parts.client_id.starts_with('='))
}
