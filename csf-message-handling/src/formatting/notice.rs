use super::Digest;
use super::notice_record::NoticeRecord;
use crate::extras::Extras;
use crate::{Event, EventId, Labels, params};
use csf_core::Timestamp;
use csf_core::internal::Origin;
use csf_core::internal::text::truncate;
use std::borrow::Cow;

/// How the text of a resolving event starts.
pub const RESOLVED_PREFIX: &str = "Resolved: ";

// How much of these fields a digest keeps of one of its events.
const MAX_DIGEST_EVENT_TYPE_BYTES: usize = 100;
const MAX_DIGEST_SOURCE_BYTES: usize = 200;
const MAX_DIGEST_LABELS_BYTES: usize = 500;

/// A formatted event, as a transport gets it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Notice<'a>(pub(crate) NoticeRecord<'a>);

impl<'a> Notice<'a> {
    /// Returns the event's id, which is the same on every attempt.
    pub fn id(&self) -> EventId {
        self.0.id
    }

    /// Returns when the event happened.
    pub fn time(&self) -> Timestamp {
        self.0.time
    }

    /// Returns the event's message code.
    pub fn code(&self) -> u32 {
        self.0.code
    }

    /// Returns the name of the event's severity.
    pub fn severity(&self) -> &'a str {
        self.0.severity
    }

    /// Returns the number of the event's severity.
    pub fn severity_code(&self) -> u32 {
        self.0.severity_code
    }

    /// Returns the name of the event's class.
    pub fn class(&self) -> &'a str {
        self.0.class
    }

    /// Returns the number of the event's class.
    pub fn class_code(&self) -> u32 {
        self.0.class_code
    }

    /// Returns the summary if this notice is a digest of several events. In that case
    /// [`id`](Self::id) is the id of the digest, not that of one of its events.
    pub fn digest(&self) -> Option<Digest> {
        self.0.digest
    }

    /// Returns how many events the notice stands for. That is 1 unless it is a digest.
    pub fn count(&self) -> u64 {
        self.0.digest.map_or(1, |digest| digest.count)
    }

    /// Returns the rule or operation that raised the event, or an empty string if none was given.
    pub fn event_type(&self) -> &'a str {
        self.0.event_type
    }

    /// Returns the project that raised the event, or an empty string if none was given.
    pub fn source(&self) -> &'a str {
        self.0.source
    }

    /// Returns the event's parameters, as the application wrote them.
    pub fn params(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        params::unpack(self.0.params).map(|param| param.text)
    }

    /// Returns the event's labels.
    pub fn labels(&self) -> Labels<'a> {
        self.0.extras.labels()
    }

    /// Returns the name of the problem that the event is about. Unless the event has a key of its
    /// own, that is its code and its source, as in `0004:orders/import`.
    pub fn key(&self) -> Cow<'a, str> {
        match self.0.extras.key {
            "" => format!("{:04}:{}", self.0.code, self.0.source).into(),
            key => key.into(),
        }
    }

    /// Returns true if the event says that its problem is over.
    pub fn is_resolved(&self) -> bool {
        self.0.extras.is_resolved
    }

    /// Returns when the problem began, if the event says so.
    pub fn since(&self) -> Option<Timestamp> {
        self.0.extras.since
    }

    /// Returns the template with the parameters filled in. Users wrote this text, so it may hold
    /// any character.
    pub fn text(&self) -> &'a str {
        self.0.text
    }
}

/// What the other CSF crates need of [`Notice`] beyond its public API.
pub trait NoticeExt<'a>: Sized {
    /// Reads a record of a frame. Returns `None` if the record is damaged.
    fn decode(record: &'a [u8]) -> Option<Self>;

    /// Creates a notice that no application raised, for testing a destination.
    fn for_test_delivery(text: &'a str) -> Self;

    /// Creates an approximation of the notice that `event` would become. It has enough to find out
    /// whether a silence or a digest would hold the event back.
    fn sample(event: &'a Event, serial: u64, text: &'a str) -> Self;

    /// Appends the short record that a digest keeps of one of its events. The record has no text
    /// and no parameters, and its event type, source and labels are shortened.
    fn encode_without_text(&self, out: &mut Vec<u8>);

    /// Turns this notice into a digest that has the same code, severity, class and source.
    fn into_digest(self, digest: Digest, id: EventId, origin: Origin, text: &'a str) -> Self;

    /// Returns the key that the event was raised with, or `None` if it has the default key.
    fn own_key(&self) -> Option<&'a str>;

    /// Returns the text without the `Resolved: ` of a resolving event.
    fn problem_text(&self) -> &'a str;

    /// Returns the notice with the mark of a resolved problem. Its text stays as it is.
    fn marked_resolved(self) -> Self;

    /// Returns how often the notice has been moved to a fallback lane.
    fn fallbacks(&self) -> u8;

    /// Returns the notice as it enters a fallback lane: routed now, and not replayed yet.
    fn for_fallback_lane(self) -> Self;

    /// Appends the notice as a record of a frame.
    fn encode(&self, out: &mut Vec<u8>);

    /// Returns the origin, which names the event's producer and its serial number there.
    fn origin(&self) -> Origin;

    /// Returns when the notice entered its lane. The time until the lane gives up counts from then.
    fn routed_at(&self) -> Timestamp;

    /// Returns how often an operator has replayed the notice. Queue ids include this number, or the
    /// broker would drop a replay as a duplicate.
    fn replays(&self) -> u32;

    /// Returns the same notice with one more replay counted.
    fn replayed(self) -> Self;
}

impl<'a> NoticeExt<'a> for Notice<'a> {
    #[inline]
    fn decode(record: &'a [u8]) -> Option<Self> {
        NoticeRecord::decode(record).map(Self)
    }

    fn for_test_delivery(text: &'a str) -> Self {
        let now = Timestamp::now();
        Self(NoticeRecord {
            origin: Origin {
                producer: crate::id::random_producer(),
                serial: 0,
            },
            id: EventId::generate_at(now),
            time: now,
            routed_at: now,
            replays: 0,
            code: 0,
            severity_code: 0,
            class_code: 0,
            severity: "Test",
            class: "CSF",
            event_type: "test",
            source: "csf",
            params: "",
            text,
            fallbacks: 0,
            digest: None,
            extras: Extras::default(),
        })
    }

    fn sample(event: &'a Event, serial: u64, text: &'a str) -> Self {
        let Self(defaults) = Self::for_test_delivery(text);
        Self(NoticeRecord {
            origin: Origin {
                producer: 0,
                serial,
            },
            time: event.time.unwrap_or(defaults.time),
            routed_at: event.time.unwrap_or(defaults.time),
            code: event.code,
            source: &event.source,
            extras: event.extras(),
            ..defaults
        })
    }

    fn encode_without_text(&self, out: &mut Vec<u8>) {
        let labels = self.labels().shortened(MAX_DIGEST_LABELS_BYTES);
        let record = NoticeRecord {
            extras: Extras {
                labels: labels.borrowed().packed,
                ..self.0.extras
            },
            event_type: &truncate(self.0.event_type, MAX_DIGEST_EVENT_TYPE_BYTES),
            source: &truncate(self.0.source, MAX_DIGEST_SOURCE_BYTES),
            params: "",
            text: "",
            ..self.0
        };
        record.encode(out);
    }

    fn into_digest(self, digest: Digest, id: EventId, origin: Origin, text: &'a str) -> Self {
        Self(NoticeRecord {
            digest: Some(digest),
            id,
            origin,
            text,
            time: digest.last,
            routed_at: Timestamp::now(),
            ..self.0
        })
    }

    fn own_key(&self) -> Option<&'a str> {
        Some(self.0.extras.key).filter(|key| !key.is_empty())
    }

    fn problem_text(&self) -> &'a str {
        match self.0.text.strip_prefix(RESOLVED_PREFIX) {
            Some(text) if self.is_resolved() => text,
            _ => self.0.text,
        }
    }

    fn marked_resolved(mut self) -> Self {
        self.0.extras.is_resolved = true;
        self
    }

    fn fallbacks(&self) -> u8 {
        self.0.fallbacks
    }

    fn for_fallback_lane(self) -> Self {
        Self(NoticeRecord {
            fallbacks: self.0.fallbacks.saturating_add(1),
            replays: 0,
            routed_at: Timestamp::now(),
            ..self.0
        })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
    }

    fn origin(&self) -> Origin {
        self.0.origin
    }

    fn routed_at(&self) -> Timestamp {
        self.0.routed_at
    }

    fn replays(&self) -> u32 {
        self.0.replays
    }

    fn replayed(self) -> Self {
        Self(NoticeRecord {
            replays: self.0.replays.wrapping_add(1),
            ..self.0
        })
    }
}
