use crate::QueueError;
use bytes::Bytes;
use csf_core::Timestamp;
use std::collections::BTreeMap;

/// A body, with an optional id and headers. Cloning it does not copy the body.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Message {
    pub(crate) id: Option<String>,
    pub(crate) headers: BTreeMap<String, String>,
    pub(crate) body: Bytes,
    pub(crate) is_transient: bool,
    /// Whether it may take the room that a full back end keeps for draining.
    pub(crate) may_use_reserve: bool,
}

impl Message {
    /// The header that says what the body is.
    pub const CONTENT_TYPE: &str = "Content-Type";
    /// The header that says where a reply goes.
    pub const REPLY_TO: &str = "Reply-To";
    /// The header that a reply shares with its request.
    pub const CORRELATION_ID: &str = "Correlation-Id";

    /// A message with this body.
    pub fn new(body: impl Into<Vec<u8>>) -> Self {
        Self {
            body: body.into().into(),
            ..Self::default()
        }
    }

    /// Gives it an id, so that a send whose outcome is unknown can be repeated. A repeat is dropped
    /// for two minutes, and by the embedded queue also while the first is still queued.
    pub fn with_id(self, id: impl Into<String>) -> Self {
        Self {
            id: Some(id.into()),
            ..self
        }
    }

    /// Makes it not persistent: sending waits for no disk and no answer from NATS. A power cut can
    /// then lose it, and on NATS so can a lost connection or a full queue.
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

    /// Its id, if it has one.
    pub fn id(&self) -> Option<&str> {
        self.id.as_deref()
    }

    /// The value of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    /// All headers, by name.
    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        self.headers
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// Its body.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// Its body, with no copy where nothing else shares it.
    pub fn into_body(self) -> Vec<u8> {
        self.body.into()
    }

    /// What NATS counts against its payload limit, rounded up.
    pub(crate) fn size(&self) -> usize {
        let headers: usize = self
            .headers()
            .map(|(name, value)| name.len() + value.len() + 4)
            .sum();
        self.body.len() + headers + self.id().map_or(0, str::len) + 32
    }

    /// Holds both back ends to what a NATS header can carry unchanged.
    pub(crate) fn validate(&self) -> Result<(), QueueError> {
        if let size @ 65_500.. = self.size() - self.body.len() {
            let (name, rule) = (format!("{size} bytes"), "JetStream takes less than 64 KiB");
            return Err(QueueError::InvalidName {
                name,
                what: "a message's headers",
                rule,
            });
        }
        let invalid = |name: &str, what, rule| {
            Err(QueueError::InvalidName {
                name: name.into(),
                what,
                rule,
            })
        };
        for name in self.headers.keys() {
            let is_token = !name.is_empty()
                && name
                    .bytes()
                    .all(|byte| byte.is_ascii_graphic() && byte != b':');
            if !is_token || name.to_ascii_lowercase().starts_with("nats-") {
                return invalid(
                    name,
                    "a header's name",
                    "use ASCII with no space or colon, and not the prefix Nats-",
                );
            }
        }
        match self
            .headers
            .values()
            .chain(&self.id)
            .find(|text| text.contains(char::is_control) || text.trim() != *text)
        {
            Some(text) => invalid(
                text,
                "an id or a header's value",
                "leave out control characters and padding",
            ),
            None => Ok(()),
        }
    }
}

/// A message as it lies in a queue.
#[derive(Debug, Clone)]
pub struct Queued {
    pub(crate) sequence: u64,
    pub(crate) time: Timestamp,
    pub(crate) message: Message,
}

impl Queued {
    /// Its place in the queue. A later message has a greater one.
    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    /// When the queue stored it.
    pub fn time(&self) -> Timestamp {
        self.time
    }

    /// What was sent.
    pub fn message(&self) -> &Message {
        &self.message
    }
}
