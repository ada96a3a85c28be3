use serde::{Deserialize, Serialize};

/// Where an event entered the system: its producer, and its serial number at that producer.
///
/// Every step keeps the origin and derives its ids from it, so a duplicate is recognized however
/// the events were regrouped on the way. Unlike event ids, consecutive origins can be stored as one
/// range.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Origin {
    /// The producer's id, which is chosen at random.
    #[serde(with = "fixed_width")]
    pub producer: u64,
    /// The event's number among the events of that producer.
    pub serial: u64,
}

impl Origin {
    /// Returns the origin of the event that comes `count` events later.
    pub fn after(self, count: u64) -> Self {
        Self {
            serial: self.serial.wrapping_add(count),
            ..self
        }
    }
}

/// Stores a `u64` as 8 bytes, since a random number gains nothing from a variable-length encoding.
mod fixed_width {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub(super) fn serialize<S: Serializer>(number: &u64, serializer: S) -> Result<S::Ok, S::Error> {
        number.to_le_bytes().serialize(serializer)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
        <[u8; 8]>::deserialize(deserializer).map(u64::from_le_bytes)
    }
}

/// The id under which a broker stores a frame. It is the origin of the frame's first event, or a
/// hash of the origins in the frame.
pub type FrameId = Origin;

impl FrameId {
    /// Makes the id of a frame from a hash of what the frame holds.
    pub fn from_hash(hash: u128) -> Self {
        Self {
            producer: (hash >> 64) as u64,
            serial: hash as u64,
        }
    }
}
