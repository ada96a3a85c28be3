//! An event as it stands in a frame. The order of the fields is the format: new ones go at the end.

use crate::level::LevelRef;
use crate::{Event, EventId, params};
use csf_core::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct EventRecord<'a> {
    pub(crate) id: EventId,
    pub(crate) time: Timestamp,
    /// Whether it has passed the level gate. If not, the formatter gates it.
    pub(crate) is_gated: bool,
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
    /// `now` and `new_id` stand in for what the event does not say.
    pub(crate) fn ungated(
        event: &'a Event,
        now: Timestamp,
        new_id: impl FnOnce() -> EventId,
    ) -> Self {
        Self {
            id: event.id.unwrap_or_else(new_id),
            time: event.time.unwrap_or(now),
            is_gated: false,
            code: event.code,
            severity: event.severity.0.borrowed(),
            class: event.class.0.borrowed(),
            event_type: &event.event_type,
            source: &event.source,
            params: &event.params,
        }
    }

    pub(crate) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let record: Self = postcard::from_bytes(bytes).ok()?;
        let size = record.event_type.len() + record.source.len() + record.params.len();
        (size <= Event::LARGEST && params::is_whole(record.params)).then_some(record)
    }
}

/// Whether a message on the message queue, or in the spool, holds the event with this id.
pub fn holds_event(body: &[u8], id: EventId) -> bool {
    let has_id = |event: Event| event.id == Some(id);
    match csf_queue::internal::Frame::decode(body) {
        Ok(frame) => frame
            .records()
            .filter_map(EventRecord::decode)
            .any(|record| record.id == id),
        Err(_) => body
            .split(|byte| *byte == b'\n')
            .chain([body])
            .any(|json| Event::from_json(json).is_ok_and(has_id)),
    }
}

/// A record of a frame of events as JSON, with its parameters as strings.
pub fn raised_json(record: &[u8]) -> Option<String> {
    let EventRecord {
        id,
        time,
        code,
        severity,
        class,
        event_type,
        source,
        params,
        ..
    } = EventRecord::decode(record)?;
    let level = |level| match level {
        LevelRef::Code(code) => serde_json::Value::from(code),
        LevelRef::Name(name) => name.into(),
    };
    let params: Vec<_> = params::unpack(params).map(|param| param.spelling).collect();
    let json = serde_json::json!({
        "id": id, "time": time, "code": code, "severity": level(severity), "class": level(class),
        "event_type": event_type, "source": source, "params": params,
    });
    Some(json.to_string())
}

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

/// Appends a record in the encoding of all frames.
#[inline]
pub fn encode(record: &impl Serialize, out: &mut Vec<u8>) {
    // It fails only for a sequence of unknown length, which no record has.
    let _ = postcard::serialize_with_flavor(record, Append(out));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_with_damaged_parameters_cannot_be_read() {
        let event = Event::new(1, 4, 3);
        for (params, is_read) in [
            ("", true),
            ("1:a3=1.0", true),
            ("1:a9:b", false),
            ("1:ax", false),
        ] {
            let (record, mut bytes) = (
                EventRecord::ungated(&event, Timestamp::now(), EventId::generate),
                Vec::new(),
            );
            encode(&EventRecord { params, ..record }, &mut bytes);
            assert_eq!(EventRecord::decode(&bytes).is_some(), is_read, "{params}");
        }
    }
}
