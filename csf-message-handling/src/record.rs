//! An event as it is stored in a frame.
//!
//! The order of the fields is the stored format, and the [`Extras`] follow them.

use crate::extras::Extras;
use crate::level::LevelRef;
use crate::{Event, EventId, params};
use csf_core::Timestamp;
use csf_core::internal::FrameId;
use csf_queue::Message;
use csf_queue::internal::{Frame, FrameKind, FrameWriter};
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
    #[serde(skip)]
    pub(crate) extras: Extras<'a>,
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
            extras: event.extras(),
        }
    }

    /// Appends the record to `out`.
    #[inline]
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        encode(self, out);
        if !self.extras.is_empty() {
            encode(&self.extras, out);
        }
    }

    /// Reads a record. Returns `None` if it is damaged or too large.
    pub(crate) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let (mut record, tail) = postcard::take_from_bytes::<Self>(bytes).ok()?;
        record.extras = Extras::decode(tail)?;
        let size = record.event_type.len()
            + record.source.len()
            + record.params.len()
            + record.extras.labels.len()
            + record.extras.key.len();
        if size > Event::MAX_BYTES || !params::is_well_formed(record.params) {
            return None;
        }
        Some(record)
    }
}

/// Makes a message for the message queue that holds one event, to which the gate does not apply.
///
/// The event's origin derives from its id, so a file or a table gets it once, however often the
/// message is sent.
pub fn frame_past_the_gate(event: &Event) -> Message {
    let mut record = EventRecord::ungated(event, Timestamp::now(), EventId::generate);
    record.has_passed_gate = true;
    let mut frame = FrameWriter::default();
    frame.push(|out| record.encode(out));
    frame.finish(
        FrameKind::Events,
        FrameId::from_hash(xxhash_rust::xxh3::xxh3_128(record.id.as_bytes())),
    )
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
    let mut json = json.to_string();
    // The closing brace moves behind the extras.
    json.pop();
    record.extras.write_json(&mut json);
    json.push('}');
    Some(json)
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
    fn the_extras_follow_the_fields_of_version_1_and_only_if_there_are_any() {
        let bytes_of = |event: Event| {
            let event = event.time(Timestamp::from_micros(1)).id([7; 16].into());
            let record = EventRecord::ungated(&event, Timestamp::now(), EventId::generate);
            let mut bytes = Vec::new();
            record.encode(&mut bytes);
            assert_eq!(EventRecord::decode(&bytes), Some(record));
            bytes
        };
        let event = Event::new(1, 4, 3).param("a");
        let plain = bytes_of(event.clone());
        assert!(plain.ends_with(b"1:a"));
        let full = event
            .label("env", "prod")
            .key("k")
            .resolved()
            .since(Timestamp::from_micros(2));
        let tail = b"\x0b3:env4:prod\x01k\x01\x01\x04";
        assert_eq!(bytes_of(full), [&plain[..], tail].concat());
    }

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
            EventRecord { params, ..record }.encode(&mut bytes);
            assert_eq!(EventRecord::decode(&bytes).is_some(), is_valid, "{params}");
        }
    }
}
