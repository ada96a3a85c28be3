//! Resolving the name that an application gives to a queue or a topic.

use crate::{QueueError, address};
use csf_core::internal::text::truncate;
use csf_core::settings::QueueSettings;
use std::fmt;

/// A queue or a topic. It is written as `queue:NAME` or `topic:NAME`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Destination {
    /// One receiver gets each message.
    Queue(String),
    /// Each subscription gets each message.
    Topic(String),
}

/// This limit leaves room for a client id and `.dead` in the name of the dead letter queue.
const MAX_NAME_BYTES: usize = 128;
const MAX_CLIENT_ID_BYTES: usize = 64;
/// An error quotes at most this much of an invalid name.
const MAX_QUOTED_NAME_BYTES: usize = 200;

fn invalid_name(name: &str, what: &'static str, rule: &'static str) -> QueueError {
    QueueError::InvalidName {
        name: truncate(name, MAX_QUOTED_NAME_BYTES).into(),
        what,
        rule,
    }
}

fn is_client_id(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    (1..=MAX_CLIENT_ID_BYTES).contains(&text.len()) && text.bytes().all(is_allowed)
}

impl Destination {
    /// Resolves a name, which may be empty or a key of `queue.destinations`.
    pub(super) fn resolve(name: &str, settings: &QueueSettings) -> Result<Self, QueueError> {
        let mut name = name.trim();
        if name.is_empty() {
            let Some(default) = &settings.default_destination else {
                let rule = "give one, or set queue.default_destination";
                return Err(invalid_name("", "a destination", rule));
            };
            name = default;
        }
        if let Some(target) = settings.destinations.get(&name.to_lowercase()) {
            name = target;
        }
        Self::parse(name.trim())
    }

    /// Parses `NAME`, `queue:NAME` or `topic:NAME`.
    fn parse(text: &str) -> Result<Self, QueueError> {
        let invalid = |rule| invalid_name(text, "a destination", rule);
        let (kind, name) = text.split_once(':').unwrap_or(("queue", text));
        let destination = match kind.to_ascii_lowercase().as_str() {
            "queue" => Self::Queue(name.trim().into()),
            "topic" => Self::Topic(name.trim().into()),
            _ => return Err(invalid("write NAME, queue:NAME or topic:NAME")),
        };
        if !destination.has_valid_name() {
            let rule = "use up to 128 letters, digits, _ and -, with single dots between parts";
            return Err(invalid(rule));
        }
        Ok(destination)
    }

    fn has_valid_name(&self) -> bool {
        // A dead letter queue may use the room that `MAX_NAME_BYTES` leaves for it.
        let is_dead_letter_queue = matches!(self, Self::Queue(name) if name.ends_with(".dead"));
        let is_short_enough = self.name().len() <= MAX_NAME_BYTES || is_dead_letter_queue;
        address::is_queue_name(self.name()) && is_short_enough
    }

    /// Returns the name, without `queue:` or `topic:`.
    pub fn name(&self) -> &str {
        match self {
            Self::Queue(name) | Self::Topic(name) => name,
        }
    }

    pub(super) fn address(&self) -> String {
        match self {
            Self::Queue(name) => name.clone(),
            Self::Topic(name) => format!("{}{name}", address::TOPIC_PREFIX),
        }
    }

    /// Returns the address of this topic's durable subscription with the given client id.
    pub(super) fn subscription_address(&self, client_id: &str) -> Result<String, QueueError> {
        if let Self::Queue(name) = self {
            let rule = "it is a queue; write topic:NAME";
            return Err(invalid_name(name, "subscribed to", rule));
        }
        if !is_client_id(client_id) {
            let rule = "use up to 64 letters, digits, _ and -";
            return Err(invalid_name(client_id, "a client id", rule));
        }
        Ok(format!("{}:{client_id}", self.address()))
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Queue(name) => write!(f, "queue:{name}"),
            Self::Topic(name) => write!(f, "topic:{name}"),
        }
    }
}
