//! From messages of the message queue to frames for the lanes.

use super::notice::Fields;
use super::template::write_text;
use super::{Catalogue, Lane, Notice};
use crate::formatting::lane::LaneExt;
use crate::formatting::notice::NoticeExt;
use crate::gate::Verdict;
use crate::id::EventIdExt;
use crate::level::LevelRef;
use crate::record::EventRecord;
use crate::{Event, EventId, MessageHandlingError};
use csf_core::Timestamp;
use csf_core::internal::Origin;
use csf_queue::Queued;
use csf_queue::internal::{Frame, FrameError, FrameWriter, Kind};
use foldhash::HashMap;
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128, xxh3_128_with_seed};

/// Further bad lines of one message share a rejection, or a megabyte of junk would make half a
/// million.
const MOST_SINGLE_REJECTIONS: usize = 100;

/// What can never be formatted, in a form that can go on the message queue again.
#[derive(Debug)]
pub struct Rejected {
    /// Tells this rejection from every other.
    pub key: u128,
    /// The event's id and code, if it could be read that far.
    pub event: Option<(EventId, u32)>,
    /// A frame, or JSON as it was sent.
    pub bytes: Vec<u8>,
    /// Why.
    pub error: String,
}

/// What became of some messages.
#[derive(Debug, Default)]
pub struct Formatted {
    /// The frames for each lane, in order, each with its id. They are not yet packed, since some
    /// need no queue.
    pub lanes: Vec<(Lane, Vec<(Origin, FrameWriter)>)>,
    /// What must become dead letters.
    pub rejected: Vec<Rejected>,
    /// Events that have passed the gate.
    pub accepted: u64,
    /// Events that the gate stopped here.
    pub filtered: u64,
    /// Events with no route. They are on the lane to the default log.
    pub unrouted: u64,
}

#[derive(Debug, Default)]
struct LaneFrames {
    open: FrameWriter,
    /// Those of the open frame, from which its id derives.
    origins: Vec<u8>,
    /// The event that was added last, so that a second route to this lane adds nothing.
    last_event: u64,
    done: Vec<(Origin, FrameWriter)>,
}

impl LaneFrames {
    /// The id is the same only for the same events. After a crash they may be grouped or routed
    /// otherwise, and an id from the incoming frame would then make the broker drop events that it
    /// has never had.
    fn seal(&mut self) {
        let hash = xxh3_128(&self.origins);
        self.origins.clear();
        let frame = if self.open.is_full() {
            self.open.take()
        } else {
            std::mem::take(&mut self.open)
        };
        self.done.push((
            Origin {
                producer: (hash >> 64) as u64,
                serial: hash as u64,
            },
            frame,
        ));
    }
}

/// Formats several messages against one snapshot, so that small ones share their outgoing frames.
#[derive(Debug)]
pub struct Formatter<'a> {
    catalogue: &'a Catalogue,
    queue: &'a str,
    now: Timestamp,
    /// By position in the catalogue's lanes.
    lanes: HashMap<usize, LaneFrames>,
    formatted: Formatted,
    events: u64,
    bytes: usize,
    text: String,
    record: Vec<u8>,
}

impl<'a> Formatter<'a> {
    const UNROUTED: usize = usize::MAX;

    /// A formatter for a catalogue that is complete. `queue` tells this message queue from others
    /// on the same lanes.
    pub fn new(catalogue: &'a Catalogue, queue: &'a str) -> Self {
        let (lanes, formatted, text, record) = Default::default();
        Self {
            catalogue,
            queue,
            now: Timestamp::now(),
            lanes,
            formatted,
            events: 0,
            bytes: 0,
            text,
            record,
        }
    }

    /// The bytes that it has produced, before compression.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Takes a frame or plain JSON. It fails only for a frame from a newer version, which must stay
    /// queued.
    pub fn add(&mut self, queued: &Queued) -> Result<(), FrameError> {
        let body = queued.message().body();
        if !Frame::is_frame(body) {
            self.add_json(queued);
            return Ok(());
        }
        match Frame::decode_as(Kind::Events, body) {
            Ok(frame) => {
                for (index, bytes) in (0..).zip(frame.records()) {
                    let (origin, record) = (frame.id().after(index), EventRecord::decode(bytes));
                    let unreadable = || {
                        MessageHandlingError::invalid(
                            "the frame holds an event that cannot be read",
                        )
                    };
                    if let Err(error) = record
                        .ok_or_else(unreadable)
                        .and_then(|record| self.add_event(origin, record))
                    {
                        let mut alone = FrameWriter::default();
                        alone.push(|out| out.extend_from_slice(bytes));
                        self.reject(
                            queued,
                            index,
                            record,
                            alone.finish(Kind::Events, origin).body(),
                            &error,
                        );
                    }
                }
            }
            Err(FrameError::Newer) => return Err(FrameError::Newer),
            Err(malformed) => self.reject(queued, 0, None, body, &malformed),
        }
        Ok(())
    }

    /// One object, which may span lines, or one a line. What they lack derives from the queue
    /// message, so that a redelivery gives the same.
    fn add_json(&mut self, queued: &Queued) {
        let body = queued.message().body();
        let time = queued.time();
        let lines = || {
            body.split(|byte| *byte == b'\n')
                .filter(|line| !line.trim_ascii().is_empty())
        };
        let is_one = lines().nth(1).is_none()
            || serde_json::from_slice::<serde::de::IgnoredAny>(body).is_ok();
        // Another site may have the same queue name and sequence number, and share a destination
        // with this one.
        let seed = xxh3_64_with_seed(self.queue.as_bytes(), place(queued, 0) as u64);
        let first = Origin {
            producer: xxh3_64_with_seed(body, seed),
            serial: 0,
        };
        let (mut bad_lines, mut rest) = (0, Vec::new());
        for (index, json) in (0..).zip(
            is_one
                .then_some(body)
                .into_iter()
                .chain(lines().take_while(|_| !is_one)),
        ) {
            let event = Event::from_json(json);
            let new_id = || EventId::derived(time, place(queued, index));
            let record = event
                .as_ref()
                .ok()
                .map(|event| EventRecord::ungated(event, time, new_id));
            let refusal =
                record.and_then(|record| self.add_event(first.after(index), record).err());
            let Some(error) = event.as_ref().err().or(refusal.as_ref()) else {
                continue;
            };
            bad_lines += 1;
            if bad_lines <= MOST_SINGLE_REJECTIONS {
                self.reject(queued, index, record, json, error);
            } else {
                rest.extend(json.iter().chain(b"\n"));
            }
        }
        if !rest.is_empty() {
            let error = format!(
                "{} more lines of the same message cannot be used",
                bad_lines - MOST_SINGLE_REJECTIONS
            );
            self.reject(
                queued,
                u64::MAX,
                None,
                &rest,
                &MessageHandlingError::invalid(error),
            );
        }
    }

    fn reject(
        &mut self,
        queued: &Queued,
        index: u64,
        record: Option<EventRecord<'_>>,
        bytes: &[u8],
        error: &dyn std::error::Error,
    ) {
        let event = record.map(|record| (record.id, record.code));
        self.bytes += bytes.len() + 256;
        self.formatted.rejected.push(Rejected {
            key: place(queued, index),
            event,
            bytes: bytes.into(),
            error: error.to_string(),
        });
    }

    fn add_event(
        &mut self,
        origin: Origin,
        event: EventRecord<'_>,
    ) -> Result<(), MessageHandlingError> {
        let (catalogue, gate) = (self.catalogue, &self.catalogue.gate);
        let (severity, class) = match (event.is_gated, event.severity, event.class) {
            (true, LevelRef::Code(severity), LevelRef::Code(class)) => (severity, class),
            _ => match gate.decide(event.severity, event.class)? {
                Verdict::Logged { severity, class } => (severity, class),
                Verdict::Undecided => {
                    return Err(MessageHandlingError::invalid(
                        "the levels have never been read",
                    ));
                }
                Verdict::Filtered { .. } => {
                    self.formatted.filtered += 1;
                    return Ok(());
                }
            },
        };
        let entry = catalogue.codes.get(&event.code);
        write_text(
            entry.and_then(|entry| entry.template.as_ref()),
            event.code,
            event.params,
            &mut self.text,
        );
        self.record.clear();
        let EventRecord {
            id,
            time,
            code,
            event_type,
            source,
            params,
            ..
        } = event;
        let fields = Fields {
            origin,
            id,
            time,
            routed_at: self.now,
            replays: 0,
            code,
            severity_code: severity,
            class_code: class,
            severity: &gate.severities.shown(severity),
            class: &gate.classes.shown(class),
            event_type,
            source,
            params,
            text: &self.text,
            fallbacks: 0,
            digest: None,
        };
        Notice(fields).encode(&mut self.record);
        self.events += 1;
        let mut is_routed = false;
        for route in catalogue.matching(entry, severity) {
            self.put_on_lane(route.lane, origin);
            is_routed = true;
        }
        if !is_routed {
            self.put_on_lane(Self::UNROUTED, origin);
            self.formatted.unrouted += 1;
        }
        Ok(())
    }

    fn put_on_lane(&mut self, lane: usize, origin: Origin) {
        let frames = self.lanes.entry(lane).or_default();
        if std::mem::replace(&mut frames.last_event, self.events) == self.events {
            return;
        }
        frames.open.push(|out| out.extend_from_slice(&self.record));
        frames
            .origins
            .extend_from_slice(&origin.producer.to_le_bytes());
        frames
            .origins
            .extend_from_slice(&origin.serial.to_le_bytes());
        self.bytes += self.record.len();
        if frames.open.is_full() {
            frames.seal();
        }
    }

    /// All that it has produced.
    pub fn finish(mut self) -> Formatted {
        for (position, mut frames) in self.lanes {
            if frames.open.count() > 0 {
                frames.seal();
            }
            let lane = self
                .catalogue
                .lanes()
                .get(position)
                .cloned()
                .unwrap_or_else(Lane::unrouted);
            self.formatted.lanes.push((lane, frames.done));
        }
        Formatted {
            accepted: self.events,
            ..self.formatted
        }
    }
}

/// A number for one event of one queue message, the same on every delivery.
fn place(queued: &Queued, index: u64) -> u128 {
    xxh3_128_with_seed(
        [
            queued.sequence().to_le_bytes(),
            queued.time().as_micros().to_le_bytes(),
        ]
        .as_flattened(),
        index,
    )
}
