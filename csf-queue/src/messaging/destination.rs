use crate::{QueueError, address};
use csf_core::settings::QueueSettings;
use std::fmt;

/// Where messages go. It is written `queue:NAME` or `topic:NAME`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Destination {
    /// One receiver gets each message.
    Queue(String),
    /// Each subscription gets each message.
    Topic(String),
}

/// It leaves room for a client id and `.dead` in the name of a queue.
const LONGEST_NAME: usize = 128;
const LONGEST_CLIENT_ID: usize = 64;

impl Destination {
    pub(super) fn resolve(name: &str, settings: &QueueSettings) -> Result<Self, QueueError> {
        let invalid = |name: &str, rule| QueueError::InvalidName {
            name: csf_core::internal::text::cut(name, 200).into(),
            what: "a destination",
            rule,
        };
        let name = match name.trim() {
            "" => settings
                .default_destination
                .as_deref()
                .ok_or_else(|| invalid("", "give one, or set queue.default_destination"))?,
            name => name,
        };
        let name = settings
            .destinations
            .get(&name.to_lowercase())
            .map_or(name, String::as_str)
            .trim();
        let destination = match name
            .split_once(':')
            .map(|(kind, name)| (kind.to_ascii_lowercase(), name.trim()))
        {
            None => Self::Queue(name.into()),
            Some((kind, name)) if kind == "queue" => Self::Queue(name.into()),
            Some((kind, name)) if kind == "topic" => Self::Topic(name.into()),
            Some(_) => return Err(invalid(name, "write NAME, queue:NAME or topic:NAME")),
        };
        let is_valid = address::is_queue_name(destination.name())
            && (destination.name().len() <= LONGEST_NAME
                || matches!(&destination, Self::Queue(name) if name.ends_with(".dead")));
        is_valid.then_some(destination).ok_or_else(|| {
            invalid(
                name,
                "use up to 128 letters, digits, _ and -, with single dots between parts",
            )
        })
    }

    /// Without its kind.
    pub fn name(&self) -> &str {
        let (Self::Queue(name) | Self::Topic(name)) = self;
        name
    }

    pub(super) fn address(&self) -> String {
        match self {
            Self::Queue(name) => name.clone(),
            Self::Topic(name) => format!("{}{name}", address::TOPIC_PREFIX),
        }
    }

    pub(super) fn subscription(&self, client_id: &str) -> Result<String, QueueError> {
        let is_plain = client_id
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        let (name, what, rule) = match self {
            Self::Queue(name) => (
                name.as_str(),
                "subscribed to",
                "it is a queue; write topic:NAME",
            ),
            _ if is_plain && (1..=LONGEST_CLIENT_ID).contains(&client_id.len()) => {
                return Ok(format!("{}:{client_id}", self.address()));
            }
            _ => (
                client_id,
                "a client id",
                "use up to 64 letters, digits, _ and -",
            ),
        };
        Err(QueueError::InvalidName {
            name: csf_core::internal::text::cut(name, 200).into(),
            what,
            rule,
        })
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}:{}",
            if matches!(self, Self::Queue(_)) {
                "queue"
            } else {
                "topic"
            },
            self.name()
        )
    }
}
