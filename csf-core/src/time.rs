use chrono::{DateTime, Datelike, Timelike, Utc};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::cell::RefCell;
use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

/// An instant in the years 1 to 9999, kept to the microsecond and shown as
/// `2026-01-02T03:04:05.678Z`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(i64);

/// Text that is not an RFC 3339 time.
#[derive(Debug, thiserror::Error)]
#[error("expected an RFC 3339 time such as 2026-01-02T03:04:05Z")]
#[non_exhaustive]
pub struct InvalidTimestamp;

const RANGE_MICROS: std::ops::RangeInclusive<i64> =
    -62_135_596_800_000_000..=253_402_300_799_999_999;

impl Timestamp {
    /// Returns the time of the system clock.
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    /// Creates a timestamp from microseconds since 1970, clamped to the years 1 to 9999.
    #[inline]
    pub fn from_micros(micros: i64) -> Self {
        Self(micros.clamp(*RANGE_MICROS.start(), *RANGE_MICROS.end()))
    }

    /// Returns the microseconds since 1970.
    pub fn as_micros(self) -> i64 {
        self.0
    }

    /// Returns the time from `earlier` to this timestamp, or zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(u64::try_from(self.0 - earlier.0).unwrap_or(0))
    }

    fn format(self, out: &mut String) {
        let time = DateTime::<Utc>::from_timestamp_micros(self.0)
            .unwrap_or_default()
            .naive_utc();
        let mut text = *b"0000-00-00T00:00:00.000Z";
        for (digits, mut number) in [
            (0..4, time.year().unsigned_abs()),
            (5..7, time.month()),
            (8..10, time.day()),
            (11..13, time.hour()),
            (14..16, time.minute()),
            (17..19, time.second()),
            (20..23, time.nanosecond() / 1_000_000),
        ] {
            for digit in text[digits].iter_mut().rev() {
                *digit += (number % 10) as u8;
                number /= 10;
            }
        }
        out.push_str(std::str::from_utf8(&text).unwrap_or_default());
    }
}

/// What the other CSF crates need of [`Timestamp`] beyond its public API.
pub trait TimestampExt: Sized {
    /// Parses a time as a database prints it. That is RFC 3339, except that the offset may be in
    /// hours alone, or be missing for UTC.
    fn from_sql(text: &str) -> Option<Self>;

    /// Appends the text that `Display` shows. Consecutive events mostly share their millisecond, so
    /// each thread caches the last text.
    fn write_to(self, out: &mut String);
}

impl TimestampExt for Timestamp {
    fn from_sql(text: &str) -> Option<Self> {
        ["", ":00", "Z"]
            .iter()
            .find_map(|missing| format!("{}{missing}", text.trim()).parse().ok())
    }

    fn write_to(self, out: &mut String) {
        let millis = self.0.div_euclid(1000);
        let cached = LAST_FORMATTED.try_with(|last| {
            let mut last = last.borrow_mut();
            if last.millis != millis {
                last.millis = millis;
                last.text.clear();
                self.format(&mut last.text);
            }
            out.push_str(&last.text);
        });
        // A thread that is exiting may already have dropped its cache.
        if cached.is_err() {
            self.format(out);
        }
    }
}

struct FormattedTime {
    millis: i64,
    text: String,
}

thread_local! {
    static LAST_FORMATTED: RefCell<FormattedTime> = const {
        RefCell::new(FormattedTime { millis: i64::MIN, text: String::new() })
    };
}

fn micros(duration: Duration) -> i64 {
    i64::try_from(duration.as_micros()).unwrap_or(i64::MAX)
}

impl std::ops::Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self::from_micros(self.0.saturating_add(micros(duration)))
    }
}

impl std::ops::Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self::from_micros(self.0.saturating_sub(micros(duration)))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => Self(0) + after,
            Err(before) => Self(0) - before.duration(),
        }
    }
}

impl FromStr for Timestamp {
    type Err = InvalidTimestamp;

    fn from_str(text: &str) -> Result<Self, InvalidTimestamp> {
        let micros = DateTime::parse_from_rfc3339(text.trim())
            .map_err(|_| InvalidTimestamp)?
            .timestamp_micros();
        RANGE_MICROS
            .contains(&micros)
            .then_some(Self(micros))
            .ok_or(InvalidTimestamp)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::with_capacity(24);
        self.write_to(&mut text);
        f.pad(&text)
    }
}

impl fmt::Debug for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Serializes as text in human-readable formats, and as microseconds in binary ones.
impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_i64(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            String::deserialize(deserializer)?
                .parse()
                .map_err(serde::de::Error::custom)
        } else {
            i64::deserialize(deserializer).map(Self::from_micros)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_shown_in_utc_to_the_millisecond() {
        for (given, shown) in [
            (
                "2026-01-02T04:04:05.678901+01:00",
                "2026-01-02T03:04:05.678Z",
            ),
            ("1969-12-31T23:59:59.5Z", "1969-12-31T23:59:59.500Z"),
            ("9999-12-31T23:59:59Z", "9999-12-31T23:59:59.000Z"),
        ] {
            assert_eq!(given.parse::<Timestamp>().unwrap().to_string(), shown);
        }
        assert!("9999-12-31T23:59:59-01:00".parse::<Timestamp>().is_err());
        assert!("2026-01-02".parse::<Timestamp>().is_err());
    }
}
