use serde::{Deserialize, Serialize};

/// Where an event entered the system: which producer, and its how-manyth event.
///
/// Every hop keeps it and derives its own ids from it, so a repeat is known for one however it was
/// regrouped on the way. Unlike event ids, consecutive origins can be remembered as one range.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Origin {
    /// Random for each producer.
    #[serde(with = "fixed_width")]
    pub producer: u64,
    /// Counts that producer's events.
    pub serial: u64,
}

impl Origin {
    /// The origin `count` events later.
    pub fn after(self, count: u64) -> Self {
        Self {
            serial: self.serial.wrapping_add(count),
            ..self
        }
    }
}

/// A random number gains nothing from a variable-length encoding.
mod fixed_width {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub(super) fn serialize<S: Serializer>(number: &u64, serializer: S) -> Result<S::Ok, S::Error> {
        number.to_le_bytes().serialize(serializer)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
        <[u8; 8]>::deserialize(deserializer).map(u64::from_le_bytes)
    }
}
