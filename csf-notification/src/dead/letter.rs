//! One dead letter, and how it is stored.

use crate::addressed::{Address, delivery_id};
use base64::Engine;
use csf_core::Timestamp;
use csf_core::internal::{FrameId, Origin};
use csf_message_handling::internal::EventRef;
use csf_message_handling::internal::{NoticeExt, encode};
use csf_message_handling::{EventId, Lane, Notice};
use csf_queue::internal::{Frame, FrameError, FrameKind, FrameWriter};
use csf_queue::{Message, Queued};
use serde::{Deserialize, Serialize, Serializer};
use serde_json::value::RawValue;
use xxhash_rust::xxh3::xxh3_128;

/// A larger message is kept as several letters, so that each fits a frame.
const MAX_PART_BYTES: usize = 900 << 10;

/// The first record of a dead letter's frame; the second is its content. New fields go at the end.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Header {
    time: Timestamp,
    error: String,
    attempts: u32,
    event: Option<EventRef>,
    lane: Option<Lane>,
    destination: Option<String>,
    pub(super) address: Option<Address>,
    pub(super) content: Content,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) enum Content {
    Notice,
    /// A message that could not be read, from this queue.
    Bytes(String),
    /// A part of a message that is too large for one letter.
    Part,
}

/// A delivery that failed for good, or a message that could not be read.
///
/// It serializes as an object with `id`, `time`, `event_id`, `code`, `transport`, `distribution`,
/// `destination`, `recipient`, `error`, `attempts`, and either `event` or `bytes` (Base64).
#[derive(Debug, Clone)]
pub struct DeadLetter {
    sequence: u64,
    pub(super) key: Origin,
    pub(super) header: Header,
    pub(super) content: Vec<u8>,
}

impl DeadLetter {
    pub(crate) fn failed(
        lane: &Lane,
        destination: Option<&str>,
        address: Option<&Address>,
        notice: &Notice<'_>,
        error: &str,
        attempts: u32,
    ) -> Self {
        let header = Header {
            time: Timestamp::now(),
            error: error.into(),
            attempts,
            event: Some(EventRef {
                id: notice.id(),
                code: notice.code(),
            }),
            lane: Some(lane.clone()),
            destination: destination.map(String::from),
            address: address.cloned(),
            content: Content::Notice,
        };
        let mut content = Vec::new();
        notice.encode(&mut content);
        Self {
            sequence: 0,
            key: delivery_id(
                lane,
                notice,
                address.map(|address| address.recipient.as_str()),
            ),
            header,
            content,
        }
    }

    /// `key` tells this dead letter from every other. It is the same if the letter is written again
    /// after a crash.
    pub(crate) fn unreadable(
        queue: &str,
        key: u128,
        event: Option<EventRef>,
        bytes: &[u8],
        error: &str,
    ) -> Vec<Self> {
        let parts = bytes.len().div_ceil(MAX_PART_BYTES).max(1);
        let letter = |part: usize| {
            let (content, error) = match parts {
                1 => (Content::Bytes(queue.into()), error.into()),
                _ => (
                    Content::Part,
                    format!("{error} (part {} of {parts})", part + 1),
                ),
            };
            let time = Timestamp::now();
            let header = Header {
                time,
                error,
                attempts: 1,
                event,
                lane: None,
                destination: None,
                address: None,
                content,
            };
            let content = bytes
                .chunks(MAX_PART_BYTES)
                .nth(part)
                .unwrap_or_default()
                .into();
            Self {
                sequence: 0,
                key: FrameId::from_hash(key).after(part as u64),
                header,
                content,
            }
        };
        (0..parts).map(letter).collect()
    }

    pub(crate) fn malformed(
        queue: &str,
        lane: &Lane,
        queued: &Queued,
        error: &FrameError,
    ) -> Vec<Self> {
        let key = xxh3_128(
            format!(
                "{queue} {} {}",
                queued.sequence(),
                queued.time().as_micros()
            )
            .as_bytes(),
        );
        let mut letters = Self::unreadable(
            queue,
            key,
            None,
            queued.message().body(),
            &error.to_string(),
        );
        letters
            .iter_mut()
            .for_each(|letter| letter.header.lane = Some(lane.clone()));
        letters
    }

    pub(super) fn message(&self) -> Message {
        let mut frame = FrameWriter::default();
        frame.push(|out| encode(&self.header, out));
        frame.push(|out| out.extend_from_slice(&self.content));
        frame.finish(FrameKind::DeadLetter, self.key)
    }

    /// Returns the letter's message. If that is larger than `limit`, it returns the letter in
    /// parts.
    pub(super) fn messages_within(&self, limit: usize) -> Vec<Message> {
        let whole = self.message();
        // The rest is for the message's id and headers.
        if whole.body().len() + 256 <= limit {
            return vec![whole];
        }
        let parts = self.content.chunks((limit / 2).max(1));
        let count = parts.len();
        let message = |(number, part): (usize, &[u8])| {
            let error = format!("{} (part {} of {count})", self.header.error, number + 1);
            let address = self.header.address.as_ref().map(Address::alone);
            let header = Header {
                error,
                address,
                content: Content::Part,
                ..self.header.clone()
            };
            let key = FrameId::from_hash(xxh3_128(
                format!("{:?} {number} {count}", self.key).as_bytes(),
            ));
            Self {
                sequence: 0,
                key,
                header,
                content: part.into(),
            }
            .message()
        };
        parts.enumerate().map(message).collect()
    }

    /// A message that cannot be decoded becomes a letter that holds its bytes and says why.
    pub(super) fn decode(queued: &Queued) -> Self {
        let sequence = queued.sequence();
        let body = queued.message().body();
        let letter = Frame::decode_as(FrameKind::DeadLetter, body).and_then(|frame| {
            let mut records = frame.records();
            let header = records
                .next()
                .and_then(|record| postcard::from_bytes(record).ok());
            let (header, content) = header.zip(records.next()).ok_or(FrameError::Newer)?;
            Ok(Self {
                sequence,
                key: frame.id(),
                header,
                content: content.into(),
            })
        });
        letter.unwrap_or_else(|error| {
            let time = queued.time();
            let error = error.to_string();
            let content = Content::Part;
            let header = Header {
                time,
                error,
                attempts: 0,
                event: None,
                lane: None,
                destination: None,
                address: None,
                content,
            };
            Self {
                sequence,
                key: FrameId::from_hash(0),
                header,
                content: body.into(),
            }
        })
    }

    /// Returns the letter's number among the dead letters.
    pub fn id(&self) -> u64 {
        self.sequence
    }

    /// Returns when the delivery became a dead letter.
    pub fn time(&self) -> Timestamp {
        self.header.time
    }

    /// Returns the event's id, if the message could be read that far.
    pub fn event_id(&self) -> Option<EventId> {
        self.header.event.map(|event| event.id)
    }

    /// Returns the event's message code, if the message could be read that far.
    pub fn code(&self) -> Option<u32> {
        self.header.event.map(|event| event.code)
    }

    /// Returns the lane in which the delivery failed, or `None` if the event never reached a lane.
    pub fn lane(&self) -> Option<&Lane> {
        self.header.lane.as_ref()
    }

    /// Returns the lane's destination at the time, if it had one.
    pub fn destination(&self) -> Option<&str> {
        self.header.destination.as_deref()
    }

    /// Returns the recipient for whom the delivery failed, if the transport has recipients.
    pub fn recipient(&self) -> Option<&str> {
        self.header
            .address
            .as_ref()
            .map(|address| address.recipient.as_str())
    }

    /// Returns the last error.
    pub fn error(&self) -> &str {
        &self.header.error
    }

    /// Returns how often the delivery was tried.
    pub fn attempts(&self) -> u32 {
        self.header.attempts
    }

    /// Returns the whole event, if it had been formatted.
    pub fn notice(&self) -> Option<Notice<'_>> {
        Notice::decode(&self.content).filter(|_| matches!(self.header.content, Content::Notice))
    }

    /// Returns the message as it came, if it could not be read.
    pub fn bytes(&self) -> Option<&[u8]> {
        (!matches!(self.header.content, Content::Notice)).then_some(&self.content)
    }

    pub(super) fn lane_name(&self) -> String {
        self.lane().map_or("the formatter".into(), Lane::to_string)
    }

    /// Says where the delivery failed: the lane, and the recipient or the destination.
    pub(super) fn place(&self) -> String {
        match self.recipient().or(self.destination()) {
            Some(recipient) => format!("{} to {recipient}", self.lane_name()),
            None => self.lane_name(),
        }
    }
}

impl Serialize for DeadLetter {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Json<'a> {
            #[serde(skip_serializing_if = "Option::is_none")]
            id: Option<u64>,
            time: Timestamp,
            event_id: Option<EventId>,
            code: Option<u32>,
            transport: Option<&'a str>,
            distribution: Option<&'a str>,
            destination: Option<&'a str>,
            recipient: Option<&'a str>,
            error: &'a str,
            attempts: u32,
            #[serde(skip_serializing_if = "Option::is_none")]
            event: Option<Box<RawValue>>,
            #[serde(skip_serializing_if = "Option::is_none")]
            bytes: Option<String>,
        }
        let event = self.notice().and_then(|notice| {
            let mut json = String::new();
            notice.write_json(&mut json);
            RawValue::from_string(json).ok()
        });
        Json {
            id: Some(self.sequence).filter(|sequence| *sequence > 0),
            time: self.time(),
            event_id: self.event_id(),
            code: self.code(),
            transport: self.lane().map(Lane::transport),
            distribution: self.lane().map(Lane::distribution),
            destination: self.destination(),
            recipient: self.recipient(),
            error: self.error(),
            attempts: self.attempts(),
            event,
            bytes: self
                .bytes()
                .map(|bytes| base64::engine::general_purpose::STANDARD.encode(bytes)),
        }
        .serialize(serializer)
    }
}
