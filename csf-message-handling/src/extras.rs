//! The parts that most events lack: labels, a key and the mark of a resolved problem.
//!
//! They are the last part of both an event's record and a notice's, in postcard, and are left out
//! if they are all absent. A new field must go at the end.

use crate::labels::Labels;
use crate::params;
use csf_core::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Extras<'a> {
    /// The labels, packed.
    pub(crate) labels: &'a str,
    /// The key, or an empty text for the default key.
    pub(crate) key: &'a str,
    pub(crate) is_resolved: bool,
    pub(crate) since: Option<Timestamp>,
}

impl<'a> Extras<'a> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.labels.is_empty() && self.key.is_empty() && !self.is_resolved && self.since.is_none()
    }

    /// Reads the end of a record. Returns `None` if it is damaged.
    #[inline]
    pub(crate) fn decode(tail: &'a [u8]) -> Option<Self> {
        if tail.is_empty() {
            return Some(Self::default());
        }
        let extras: Self = postcard::from_bytes(tail).ok()?;
        params::is_well_formed(extras.labels).then_some(extras)
    }

    pub(crate) fn labels(&self) -> Labels<'a> {
        Labels {
            packed: self.labels,
        }
    }

    /// Appends a member of a JSON object for each part that is present, each after a comma.
    pub(crate) fn write_json(&self, out: &mut String) {
        if !self.labels.is_empty() {
            out.push_str(r#","labels":{"#);
            for (index, (name, value)) in self.labels().iter().enumerate() {
                if index > 0 {
                    out.push(',');
                }
                push_json_string(out, name);
                out.push(':');
                push_json_string(out, value);
            }
            out.push('}');
        }
        if !self.key.is_empty() {
            out.push_str(r#","key":"#);
            push_json_string(out, self.key);
        }
        if self.is_resolved {
            out.push_str(r#","resolved":true"#);
        }
        if let Some(since) = self.since {
            out.push_str(&format!(r#","since":"{since}""#));
        }
    }
}

pub(crate) fn push_json_string(out: &mut String, text: &str) {
    // This has no early exit, so that it compiles to vector instructions.
    let needs_no_escapes = text.bytes().fold(true, |is_plain, byte| {
        is_plain & (byte >= b' ') & (byte != b'"') & (byte != b'\\')
    });
    if needs_no_escapes {
        out.extend(["\"", text, "\""]);
    } else {
        out.push_str(&serde_json::to_string(text).unwrap_or_default());
    }
}
