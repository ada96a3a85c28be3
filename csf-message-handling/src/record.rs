//! An event as it is stored in a frame.
//!
//! The order of the fields is the stored format, so a new field must go at the end.

use crate::level::LevelRef;
use crate::{Event, EventId, params};
use csf_core::Timestamp;
use csf_queue::internal::Frame;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct EventRecord<'a> {
    pub(crate) id: EventId,
    pub(crate) time: Timestamp,
    /// Whether the event has passed the level gate. If not, the formatter applies the gate.
    pub(crate) has_passed_gate: bool,
    pub(crate) code: u32,
    #[serde(borrow)]
    pub(crate) severity: LevelRef<'a>,
    #[serde(borrow)]
    pub(crate) class: LevelRef<'a>,
    pub(crate) event_type: &'a str,
    pub(crate) source: &'a str,
    pub(crate) params: &'a str,
}

impl<'a> EventRecord<'a> {
    /// Makes the record of an event that has not passed the gate yet. `now` and `new_id` are used
    /// if the event has no time or no id.
    pub(crate) fn ungated(
        event: &'a Event,
        now: Timestamp,
        new_id: impl FnOnce() -> EventId,
    ) -> Self {
        Self {
            id: event.id.unwrap_or_else(new_id),
            time: event.time.unwrap_or(now),
            has_passed_gate: false,
            code: event.code,
            severity: event.severity.0.borrowed(),
            class: event.class.0.borrowed(),
            event_type: &event.event_type,
            source: &event.source,
            params: &event.params,
        }
    }

    /// Reads a record. Returns `None` if it is damaged or too large.
    pub(crate) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let record: Self = postcard::from_bytes(bytes).ok()?;
        let size = record.event_type.len() + record.source.len() + record.params.len();
        if size > Event::MAX_BYTES || !params::is_well_formed(record.params) {
            return None;
        }
        Some(record)
    }
}

/// Returns true if a message of the message queue or the spool holds the event with this id.
pub fn holds_event(body: &[u8], id: EventId) -> bool {
    if let Ok(frame) = Frame::decode(body) {
        let mut records = frame.records().filter_map(EventRecord::decode);
        return records.any(|record| record.id == id);
    }
    // The body is JSON, with either one event on each line or one event that spans lines.
    let has_id = |json: &[u8]| Event::from_json(json).is_ok_and(|event| event.id == Some(id));
    body.split(|byte| *byte == b'\n').any(has_id) || has_id(body)
}

/// Converts one record of a frame of events to JSON, with its parameters as strings. Returns `None`
/// if the record is damaged.
pub fn event_record_json(record: &[u8]) -> Option<String> {
    let record = EventRecord::decode(record)?;
    let level = |level| match level {
        LevelRef::Code(code) => serde_json::Value::from(code),
        LevelRef::Name(name) => name.into(),
    };
    let params: Vec<_> = params::unpack(record.params)
        .map(|param| param.text)
        .collect();
    let json = serde_json::json!({
        "id": record.id,
        "time": record.time,
        "code": record.code,
        "severity": level(record.severity),
        "class": level(record.class),
        "event_type": record.event_type,
        "source": record.source,
        "params": params,
    });
    Some(json.to_string())
}

/// Lets postcard write to the end of an existing buffer.
struct Append<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Append<'_> {
    type Output = ();

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

/// Appends a record to `out` in postcard, the encoding of records in frames.
#[inline]
pub fn encode(record: &impl Serialize, out: &mut Vec<u8>) {
    // Serializing fails only for a sequence of unknown length, which no record has.
    let _ = postcard::serialize_with_flavor(record, Append(out));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_with_damaged_parameters_cannot_be_read() {
        let event = Event::new(1, 4, 3);
        for (params, is_valid) in [
            ("", true),
            ("1:a3=1.0", true),
            ("1:a9:b", false),
            ("1:ax", false),
        ] {
            let record = EventRecord::ungated(&event, Timestamp::now(), EventId::generate);
            let mut bytes = Vec::new();
            encode(&EventRecord { params, ..record }, &mut bytes);
            assert_eq!(EventRecord::decode(&bytes).is_some(), is_valid, "{params}");
        }
    }
}
