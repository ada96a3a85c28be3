//! Messages, as they are sent and as they are stored.

use crate::QueueError;
use bytes::Bytes;
use csf_core::Timestamp;
use std::collections::BTreeMap;

/// The id and the headers of a message must together be smaller than this, since JetStream limits
/// them to 64 KiB.
const HEADER_LIMIT_BYTES: usize = 65_500;

/// A body with an optional id and headers. Cloning a message does not copy the body.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Message {
    pub(crate) id: Option<String>,
    pub(crate) headers: BTreeMap<String, String>,
    pub(crate) body: Bytes,
    pub(crate) is_transient: bool,
    /// Whether the message may use the space that a full back end keeps for draining.
    pub(crate) may_use_reserve: bool,
}

impl Message {
    /// The header that says what the body is.
    pub const CONTENT_TYPE: &str = "Content-Type";
    /// The header that says where a reply goes.
    pub const REPLY_TO: &str = "Reply-To";
    /// The header that a reply shares with its request.
    pub const CORRELATION_ID: &str = "Correlation-Id";

    /// Creates a message with this body.
    pub fn new(body: impl Into<Vec<u8>>) -> Self {
        Self {
            body: body.into().into(),
            ..Self::default()
        }
    }

    /// Sets the id, so that a send with an unknown outcome can safely be repeated. The queue drops
    /// duplicates for two minutes. The embedded queue also drops them for as long as the first
    /// message is queued.
    pub fn with_id(self, id: impl Into<String>) -> Self {
        Self {
            id: Some(id.into()),
            ..self
        }
    }

    /// Makes the message transient: a send waits neither for the disk nor for NATS to confirm it. A
    /// power cut can then lose the message. On NATS, a lost connection or a full queue can lose it
    /// too.
    pub fn transient(self) -> Self {
        Self {
            is_transient: true,
            ..self
        }
    }

    /// Adds a header.
    pub fn with_header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.insert(name.into(), value.into());
        self
    }

    /// Returns the message's id, if it has one.
    pub fn id(&self) -> Option<&str> {
        self.id.as_deref()
    }

    /// Returns the value of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    /// Returns the name and value of each header, sorted by name.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.headers
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// Returns the body.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// Returns the body. It is copied only if something else shares it.
    pub fn into_body(self) -> Vec<u8> {
        self.body.into()
    }

    /// Returns the number of bytes that NATS counts against its payload limit, rounded up.
    pub(crate) fn size(&self) -> usize {
        let headers: usize = self
            .headers()
            .map(|(name, value)| name.len() + value.len() + 4)
            .sum();
        self.body.len() + headers + self.id().map_or(0, str::len) + 32
    }

    /// Checks that the message's [`size`](Self::size) is at most `limit` bytes.
    pub(crate) fn check_size(&self, limit: usize) -> Result<(), QueueError> {
        let size = self.size();
        if size > limit {
            return Err(QueueError::TooLarge { size, limit });
        }
        Ok(())
    }

    /// Checks that NATS headers can carry the id and the headers unchanged. The embedded queue
    /// follows the same rules, so that both back ends behave alike.
    pub(crate) fn validate(&self) -> Result<(), QueueError> {
        let header_bytes = self.size() - self.body.len();
        if header_bytes >= HEADER_LIMIT_BYTES {
            return Err(QueueError::InvalidName {
                name: format!("{header_bytes} bytes"),
                what: "a message's headers",
                rule: "JetStream takes less than 64 KiB",
            });
        }
        for name in self.headers.keys() {
            if !is_header_name(name) {
                return Err(QueueError::InvalidName {
                    name: name.clone(),
                    what: "a header's name",
                    rule: "use ASCII with no space or colon, and not the prefix Nats-",
                });
            }
        }
        for value in self.headers.values().chain(&self.id) {
            if !is_header_value(value) {
                return Err(QueueError::InvalidName {
                    name: value.clone(),
                    what: "an id or a header's value",
                    rule: "leave out control characters and padding",
                });
            }
        }
        Ok(())
    }
}

fn is_header_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_graphic() && byte != b':';
    !name.is_empty()
        && name.bytes().all(is_allowed)
        && !name.to_ascii_lowercase().starts_with("nats-")
}

fn is_header_value(value: &str) -> bool {
    !value.contains(char::is_control) && value.trim() == value
}

/// A message as it is stored in a queue.
#[derive(Debug, Clone)]
pub struct Queued {
    pub(crate) sequence: u64,
    pub(crate) time: Timestamp,
    pub(crate) message: Message,
}

impl Queued {
    /// Returns the message's sequence number. A later message has a greater number.
    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    /// Returns the time at which the queue stored the message.
    pub fn time(&self) -> Timestamp {
        self.time
    }

    /// Returns the message that was sent.
    pub fn message(&self) -> &Message {
        &self.message
    }
}
