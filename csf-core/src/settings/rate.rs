use super::paths::has_no_paths;
use crate::text;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use std::time::Duration;

const MAX_PERIOD: Duration = Duration::from_secs(24 * 3600);

/// How fast CSF may send to a receiver, such as `1/s`, `20/m`, `100/5m` or `unlimited`. The
/// messages are spread evenly over the time.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rate {
    text: String,
    interval: Duration,
}

has_no_paths!(Rate);

impl Rate {
    /// Returns the shortest time from one message to the next.
    pub fn interval(&self) -> Duration {
        self.interval
    }
}

fn parse_interval(text: &str) -> Option<Duration> {
    if text.eq_ignore_ascii_case("unlimited") {
        return Some(Duration::ZERO);
    }
    let (count, period) = text.split_once('/').unwrap_or((text, "s"));
    let count = text::whole_number(count).filter(|count| *count > 0)?;
    let period =
        text::duration(period).or_else(|| text::duration(&format!("1{}", period.trim())))?;
    (period <= MAX_PERIOD).then(|| period / count)
}

impl<'de> Deserialize<'de> for Rate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        match parse_interval(text.trim()) {
            Some(interval) => Ok(Self { text, interval }),
            None => Err(D::Error::custom(format!(
                "{text:?} is not a rate such as 1/s, 20/m, 100/5m or unlimited"
            ))),
        }
    }
}

impl Serialize for Rate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_gives_the_time_between_two_messages() {
        for (text, millis) in [
            ("4", Some(250)),
            ("1/s", Some(1000)),
            ("20 / min", Some(3000)),
            ("100/5m", Some(3000)),
            ("Unlimited", Some(0)),
            ("0/s", None),
            ("1/fortnight", None),
            ("1/2d", None),
        ] {
            assert_eq!(
                parse_interval(text),
                millis.map(Duration::from_millis),
                "{text}"
            );
        }
    }
}
