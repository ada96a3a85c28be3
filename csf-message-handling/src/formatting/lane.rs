use serde::{Deserialize, Serialize};
use std::fmt::{self, Write};

/// One transport to one distribution, such as `EM/OPS`. Each lane has its own queue, concurrency
/// and backoff.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Lane {
    transport: String,
    distribution: String,
}

impl<'de> Deserialize<'de> for Lane {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct Spelt {
            transport: String,
            distribution: String,
        }
        Spelt::deserialize(deserializer)
            .map(|spelt| Self::new(&spelt.transport, &spelt.distribution))
    }
}

impl Lane {
    /// What both names may take of a queue's name.
    const LONGEST_PART: usize = 72;

    /// A lane by the letters of its transport and its distribution, in any letter case.
    pub fn new(transport: &str, distribution: &str) -> Self {
        Self {
            transport: transport.trim().to_uppercase(),
            distribution: distribution.trim().to_uppercase(),
        }
    }

    /// The letters of its transport, in upper case; `#7` if a route's number 7 had none.
    pub fn transport(&self) -> &str {
        &self.transport
    }

    /// The name of its distribution, in upper case; `#7` if a route's number 7 had none.
    pub fn distribution(&self) -> &str {
        &self.distribution
    }

    pub(super) fn fits(name: &str) -> bool {
        escaped(&name.to_uppercase()).len() <= Self::LONGEST_PART
    }
}

/// What the other CSF crates need of [`Lane`] beyond its public API.
pub trait LaneExt: Sized {
    /// The lane of events with no route, which leads to the default log.
    fn unrouted() -> Self;

    /// Its queue, under the name of the notification queue.
    fn queue_name(&self, base: &str) -> String;

    /// The lane that a queue belongs to.
    fn of_queue(base: &str, queue: &str) -> Option<Self>;
}

impl LaneExt for Lane {
    fn unrouted() -> Self {
        Self::new("", "")
    }

    fn queue_name(&self, base: &str) -> String {
        match self.transport.as_str() {
            "" => format!("{base}.unrouted"),
            transport => format!(
                "{base}.{}.{}",
                escaped(transport),
                escaped(&self.distribution)
            ),
        }
    }

    fn of_queue(base: &str, queue: &str) -> Option<Self> {
        let mut parts = queue.strip_prefix(base)?.strip_prefix('.')?.split('.');
        let lane = match (parts.next()?, parts.next()) {
            ("unrouted", None) => Self::unrouted(),
            (transport, distribution) => {
                Self::new(&unescaped(transport)?, &unescaped(distribution?)?)
            }
        };
        queue.starts_with(&lane.queue_name(base)).then_some(lane)
    }
}

fn escaped(name: &str) -> String {
    name.bytes().fold(String::new(), |mut escaped, byte| {
        let is_plain = byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
        let _ = if is_plain {
            escaped.write_char(byte.into())
        } else {
            write!(escaped, "={byte:02X}")
        };
        escaped
    })
}

fn unescaped(name: &str) -> Option<String> {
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
    fn it_is_the_same_lane_however_it_is_made() {
        let read: Lane =
            serde_json::from_str(r#"{"transport": "em", "distribution": " Ops "}"#).unwrap();
        assert_eq!(read, Lane::new("EM", "OPS"));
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
        assert_eq!(
            ["N.dead", "N2.EM.OPS", "N.other.thing"].map(|queue| Lane::of_queue("N", queue)),
            [None, None, None]
        );
    }
}
