use csf_data_access::internal::TextRow;
use serde::{Deserialize, Serialize};
use std::fmt::{self, Write};

/// One transport to one distribution, such as `EM/OPS`. Each lane has its own queue, concurrency
/// and backoff.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Lane {
    transport: String,
    distribution: String,
}

/// This goes through [`Lane::new`], so that the names are trimmed and in upper case.
impl<'de> Deserialize<'de> for Lane {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct RawLane {
            transport: String,
            distribution: String,
        }
        let raw = RawLane::deserialize(deserializer)?;
        Ok(Self::new(&raw.transport, &raw.distribution))
    }
}

impl Lane {
    /// How much of a queue's name each of the two names may take, once it is escaped.
    const MAX_ESCAPED_NAME_BYTES: usize = 72;

    /// Creates a lane from a transport code such as `EM` and the name of a distribution, both in
    /// any letter case.
    pub fn new(transport: &str, distribution: &str) -> Self {
        Self {
            transport: transport.trim().to_uppercase(),
            distribution: distribution.trim().to_uppercase(),
        }
    }

    /// Creates a lane such as `#3/#7` from the numbers in a route, before their names are known.
    pub(crate) fn from_codes(transport_code: u32, distribution_code: u32) -> Self {
        Self {
            transport: format!("#{transport_code}"),
            distribution: format!("#{distribution_code}"),
        }
    }

    /// Returns the transport code in upper case, such as `EM`. If the route's transport number has
    /// no name, this is the number after a `#`, such as `#7`.
    pub fn transport(&self) -> &str {
        &self.transport
    }

    /// Returns the name of the distribution in upper case. If the route's distribution number has
    /// no name, this is the number after a `#`, such as `#7`.
    pub fn distribution(&self) -> &str {
        &self.distribution
    }

    /// Returns true if neither the transport nor the distribution is a number such as `#7`.
    pub(crate) fn has_names(&self) -> bool {
        !self.transport.starts_with('#') && !self.distribution.starts_with('#')
    }
}

/// What the other CSF crates need of [`Lane`] beyond its public API.
pub trait LaneExt: Sized {
    /// Returns the lane of events with no route, which leads to the default log.
    fn unrouted() -> Self;

    /// Returns the lane that a row of `notif_policy` or `notif_distr_matrix` is about.
    fn of_row(row: TextRow<'_>) -> Self;

    /// Returns true if the name of a transport or distribution is short enough for a queue's name.
    fn fits_queue_name(name: &str) -> bool;

    /// Returns the name of the lane's queue. `base` is the name of the notification queue.
    fn queue_name(&self, base: &str) -> String;

    /// Returns the lane that the queue with this name belongs to, if there is one.
    fn of_queue(base: &str, queue: &str) -> Option<Self>;
}

impl LaneExt for Lane {
    fn unrouted() -> Self {
        Self::new("", "")
    }

    fn of_row(row: TextRow<'_>) -> Self {
        Self::new(
            row.get_trimmed("char_trans_code"),
            row.get_trimmed("char_distr_code"),
        )
    }

    fn fits_queue_name(name: &str) -> bool {
        escape(&name.to_uppercase()).len() <= Self::MAX_ESCAPED_NAME_BYTES
    }

    fn queue_name(&self, base: &str) -> String {
        if self.transport.is_empty() {
            return format!("{base}.unrouted");
        }
        let transport = escape(&self.transport);
        let distribution = escape(&self.distribution);
        format!("{base}.{transport}.{distribution}")
    }

    fn of_queue(base: &str, queue: &str) -> Option<Self> {
        let mut parts = queue.strip_prefix(base)?.strip_prefix('.')?.split('.');
        let first = parts.next()?;
        let lane = match parts.next() {
            Some(second) => Self::new(&unescape(first)?, &unescape(second)?),
            None if first == "unrouted" => Self::unrouted(),
            None => return None,
        };
        // This rules out other queues under `base`, whose parts are not in upper case.
        queue.starts_with(&lane.queue_name(base)).then_some(lane)
    }
}

/// Writes each byte that a queue's name cannot hold as `=` and two hex digits.
fn escape(name: &str) -> String {
    let mut escaped = String::new();
    for byte in name.bytes() {
        if byte.is_ascii_alphanumeric() || b"_-".contains(&byte) {
            escaped.push(byte.into());
        } else {
            let _ = write!(escaped, "={byte:02X}");
        }
    }
    escaped
}

fn unescape(name: &str) -> Option<String> {
    let mut parts = name.split('=');
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for part in parts {
        let (hex, plain) = part.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(hex, 16).ok()?);
        bytes.extend_from_slice(plain.as_bytes());
    }
    String::from_utf8(bytes).ok()
}

impl fmt::Display for Lane {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.transport.as_str() {
            "" => f.pad("unrouted"),
            transport => f.pad(&format!("{transport}/{}", self.distribution)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_deserialized_lane_equals_a_constructed_one() {
        let json = r#"{"transport": "em", "distribution": " Ops "}"#;
        let lane: Lane = serde_json::from_str(json).unwrap();
        assert_eq!(lane, Lane::new("EM", "OPS"));
    }

    #[test]
    fn any_name_survives_as_a_queue_name() {
        for lane in [
            Lane::new("em", " Ops "),
            Lane::new("#7", "zürich.*> =41"),
            Lane::unrouted(),
        ] {
            assert_eq!(Lane::of_queue("N", &lane.queue_name("N")), Some(lane));
        }
        assert_eq!(Lane::new("em", "a.b").queue_name("N"), "N.EM.A=2EB");
        assert_eq!(
            Lane::of_queue("N", "N.EM.OPS.each"),
            Some(Lane::new("EM", "OPS"))
        );
        for queue in ["N.dead", "N2.EM.OPS", "N.other.thing"] {
            assert_eq!(Lane::of_queue("N", queue), None, "{queue}");
        }
    }
}
