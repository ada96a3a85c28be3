use crate::MessageHandlingError;
use csf_core::Timestamp;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::cell::Cell;
use std::fmt;
use uuid::Uuid;

/// The UUID of an event.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EventId([u8; 16]);

impl EventId {
    /// A new UUIDv7, for a caller that wants to know the id before it raises the event.
    pub fn generate() -> Self {
        Self::at(Timestamp::now())
    }

    /// Within a millisecond a thread counts up from a random start, so that its ids sort in order
    /// and compress well.
    pub(crate) fn at(now: Timestamp) -> Self {
        thread_local!(static LATEST: Cell<(u64, u128)> = const { Cell::new((u64::MAX, 0)) });
        let millis = millis(now);
        let counter = match LATEST.get() {
            (latest, counter) if latest == millis => counter.wrapping_add(1),
            _ => Uuid::new_v4().as_u128(),
        };
        LATEST.set((millis, counter));
        Self::derived(now, counter)
    }

    /// The 16 bytes of the UUID.
    pub fn as_bytes(&self) -> &[u8; 16] {
        &self.0
    }

    pub(crate) fn write_to(self, out: &mut String) {
        out.push_str(
            Uuid::from_bytes(self.0)
                .hyphenated()
                .encode_lower(&mut Uuid::encode_buffer()),
        );
    }
}

/// What the other CSF crates need of [`EventId`] beyond its public API.
pub trait EventIdExt {
    /// The UUIDv7 of this time whose other bits come from `bits`.
    fn derived(time: Timestamp, bits: u128) -> Self;
}

impl EventIdExt for EventId {
    fn derived(time: Timestamp, bits: u128) -> Self {
        let mut tail = [0; 10];
        tail.copy_from_slice(&bits.to_be_bytes()[6..]);
        Self(
            uuid::Builder::from_unix_timestamp_millis(millis(time), &tail)
                .into_uuid()
                .into_bytes(),
        )
    }
}

fn millis(time: Timestamp) -> u64 {
    u64::try_from(time.as_micros() / 1000).unwrap_or(0)
}

/// 64 bits that no other process will draw.
pub(crate) fn random() -> u64 {
    let (high, low) = Uuid::new_v4().as_u64_pair();
    // Each half has a few fixed bits; the turn moves them apart.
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
        let invalid = |_| {
            MessageHandlingError::invalid(format!(
                "the id {:?} is not a UUID",
                csf_core::internal::text::cut(text, 60)
            ))
        };
        Uuid::try_parse(text.trim())
            .map(|id| Self(id.into_bytes()))
            .map_err(invalid)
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

/// Text in formats that people read, 16 bytes in the others.
impl Serialize for EventId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match serializer.is_human_readable() {
            true => serializer.serialize_str(
                Uuid::from_bytes(self.0)
                    .hyphenated()
                    .encode_lower(&mut Uuid::encode_buffer()),
            ),
            false => serializer.serialize_bytes(&self.0),
        }
    }
}

impl<'de> Deserialize<'de> for EventId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            return String::deserialize(deserializer)?
                .parse()
                .map_err(serde::de::Error::custom);
        }
        <&[u8]>::deserialize(deserializer)?
            .try_into()
            .map(Self)
            .map_err(serde::de::Error::custom)
    }
}
