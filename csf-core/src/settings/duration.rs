//! Durations as people write them: `500ms`, `2s`, `5m`, `24h`, `7d`.

use serde::{Deserialize, Deserializer, Serializer, de::Error};
use std::time::Duration;

/// This limit keeps sums of times far from overflowing.
const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
const MIN_DURATION: Duration = Duration::from_millis(1);

pub(super) fn serialize<S: Serializer>(
    duration: &Duration,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_duration(*duration))
}

pub(super) fn deserialize<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer)?;
    match crate::text::duration(&text) {
        Some(duration) if (MIN_DURATION..=MAX_DURATION).contains(&duration) => Ok(duration),
        Some(_) => Err(D::Error::custom(format!(
            "{text:?} is not between 1 millisecond and 100 years"
        ))),
        None => Err(D::Error::custom(format!(
            "{text:?} is not a duration; write it with a unit: 500ms, 2s, 5m, 24h"
        ))),
    }
}

/// The same for a setting that may be unset.
pub(super) mod optional {
    use super::{Deserializer, Duration, Serializer};

    pub(in crate::settings) fn serialize<S: Serializer>(
        duration: &Option<Duration>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        match duration {
            Some(duration) => super::serialize(duration, serializer),
            None => serializer.serialize_none(),
        }
    }

    pub(in crate::settings) fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<Duration>, D::Error> {
        super::deserialize(deserializer).map(Some)
    }
}
