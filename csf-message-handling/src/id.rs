use crate::MessageHandlingError;
use csf_core::Timestamp;
use csf_core::internal::text::truncate;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::cell::Cell;
use std::fmt;
use uuid::Uuid;

/// The UUID of an event.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EventId([u8; 16]);

/// What a thread remembers of the last id that it generated.
#[derive(Clone, Copy)]
struct LastId {
    millis: u64,
    counter: u128,
}

thread_local! {
    static LAST_ID: Cell<LastId> = const { Cell::new(LastId { millis: u64::MAX, counter: 0 }) };
}

impl EventId {
    /// Generates a UUIDv7, for a caller that wants to know the id before it raises the event.
    pub fn generate() -> Self {
        Self::generate_at(Timestamp::now())
    }

    /// Generates a UUIDv7 with the time `now`. Within one millisecond a thread counts up from a
    /// random start, so that its ids sort in order and compress well.
    pub(crate) fn generate_at(now: Timestamp) -> Self {
        let millis = unix_millis(now);
        let last = LAST_ID.get();
        let counter = if last.millis == millis {
            last.counter.wrapping_add(1)
        } else {
            Uuid::new_v4().as_u128()
        };
        LAST_ID.set(LastId { millis, counter });
        Self::derived(now, counter)
    }

    /// Returns the 16 bytes of the UUID.
    pub fn as_bytes(&self) -> &[u8; 16] {
        &self.0
    }

    pub(crate) fn write_to(self, out: &mut String) {
        let mut buffer = Uuid::encode_buffer();
        out.push_str(self.encode(&mut buffer));
    }

    /// Writes the id into `buffer` in lower case with hyphens, and returns that text.
    #[inline]
    fn encode(self, buffer: &mut [u8]) -> &str {
        Uuid::from_bytes(self.0).hyphenated().encode_lower(buffer)
    }
}

/// What the other CSF crates need of [`EventId`] beyond its public API.
pub trait EventIdExt {
    /// Returns the UUIDv7 that has this time, and takes its remaining bits from `bits`.
    fn derived(time: Timestamp, bits: u128) -> Self;
}

impl EventIdExt for EventId {
    fn derived(time: Timestamp, bits: u128) -> Self {
        let mut tail = [0; 10];
        tail.copy_from_slice(&bits.to_be_bytes()[6..]);
        let builder = uuid::Builder::from_unix_timestamp_millis(unix_millis(time), &tail);
        Self(builder.into_uuid().into_bytes())
    }
}

fn unix_millis(time: Timestamp) -> u64 {
    u64::try_from(time.as_micros() / 1000).unwrap_or(0)
}

/// Returns 64 random bits, which tell this producer of events from every other.
pub(crate) fn random_producer() -> u64 {
    let (high, low) = Uuid::new_v4().as_u64_pair();
    // Each half has a few fixed bits; the rotation keeps them from lining up.
    high ^ low.rotate_left(32)
}

impl From<[u8; 16]> for EventId {
    fn from(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }
}

impl std::str::FromStr for EventId {
    type Err = MessageHandlingError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match Uuid::try_parse(text.trim()) {
            Ok(uuid) => Ok(Self(uuid.into_bytes())),
            Err(_) => {
                let problem = format!("the id {:?} is not a UUID", truncate(text, 60));
                Err(MessageHandlingError::invalid(problem))
            }
        }
    }
}

impl fmt::Display for EventId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Uuid::from_bytes(self.0).fmt(f)
    }
}

impl fmt::Debug for EventId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// An id is text in human-readable formats, and 16 bytes in the others.
impl Serialize for EventId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            let mut buffer = Uuid::encode_buffer();
            serializer.serialize_str(self.encode(&mut buffer))
        } else {
            serializer.serialize_bytes(&self.0)
        }
    }
}

impl<'de> Deserialize<'de> for EventId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            let text = String::deserialize(deserializer)?;
            return text.parse().map_err(serde::de::Error::custom);
        }
        let bytes = <&[u8]>::deserialize(deserializer)?;
        bytes.try_into().map(Self).map_err(serde::de::Error::custom)
    }
}
