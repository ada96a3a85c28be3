//! Turns messages of the message queue into frames for the lanes.

use super::lane_frames::{LaneFrames, UnpackedFrame};
use super::{Catalogue, Facts};
use crate::formatting::notice_record::NoticeRecord;
use crate::formatting::template::write_text;
use crate::formatting::{Lane, LaneExt, Notice};
use crate::gate::{LevelCodes, Verdict};
use crate::id::EventIdExt;
use crate::level::LevelRef;
use crate::record::EventRecord;
use crate::{Event, EventId, MessageHandlingError};
use csf_core::Timestamp;
use csf_core::internal::Origin;
use csf_queue::Queued;
use csf_queue::internal::{Frame, FrameError, FrameKind, FrameWriter};
use foldhash::HashMap;
use std::collections::BTreeMap;
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128_with_seed};

/// How many bad lines of one message are rejected one by one. Further lines share one rejection,
/// or a megabyte of junk would make half a million dead letters.
const MAX_SINGLE_REJECTIONS: usize = 100;

/// What a rejection is assumed to take in addition to the rejected bytes.
const REJECTION_OVERHEAD_BYTES: usize = 256;

/// Stands for the lane of events with no route, in place of a position in the catalogue's lanes.
const UNROUTED_LANE: usize = usize::MAX;

/// The id and the code of an event. Dead letters store the fields in this order.
#[derive(Debug, Clone, Copy, serde::Serialize, serde::Deserialize)]
pub struct EventRef {
    /// The event's id.
    pub id: EventId,
    /// The event's message code.
    pub code: u32,
}

/// Input that can never be formatted, in a form that can go on the message queue again.
#[derive(Debug)]
pub struct Rejected {
    /// Identifies this rejection. It is the same each time the message is received.
    pub key: u128,
    /// The event, if the input could be read that far.
    pub event: Option<EventRef>,
    /// A frame, or JSON as it was sent.
    pub bytes: Vec<u8>,
    /// Why the input was rejected.
    pub error: String,
}

/// The result of formatting some messages.
#[derive(Debug, Default)]
pub struct Formatted {
    /// The frames for each lane, in order.
    pub lanes: BTreeMap<Lane, Vec<UnpackedFrame>>,
    /// The input that must become dead letters.
    pub rejected: Vec<Rejected>,
    /// The number of events that have passed the gate.
    pub accepted: u64,
    /// The number of events that the formatter's gate stopped.
    pub filtered: u64,
    /// The number of events with no route. They are on the lane that leads to the default log.
    pub unrouted: u64,
}

/// Formats several messages against one snapshot, so that small ones share their outgoing frames.
#[derive(Debug)]
pub struct Formatter<'a> {
    catalogue: &'a Catalogue,
    queue: &'a str,
    now: Timestamp,
    /// The key is a position in the catalogue's lanes, or `UNROUTED_LANE`.
    lanes: HashMap<usize, LaneFrames>,
    formatted: Formatted,
    bytes: usize,
    /// The text of the current event. Each event reuses the memory.
    text: String,
    /// The encoded notice of the current event. Each event reuses the memory.
    notice: Vec<u8>,
}

/// Where an event is in the input.
#[derive(Clone, Copy)]
struct Position<'a> {
    queued: &'a Queued,
    /// The number of the record or line in the message, from 0.
    index: u64,
}

impl<'a> Position<'a> {
    fn new(queued: &'a Queued, index: u64) -> Self {
        Self { queued, index }
    }

    /// Returns a number that identifies the position, and is the same each time the message is
    /// received.
    fn hash(self) -> u128 {
        let sequence = self.queued.sequence().to_le_bytes();
        let time = self.queued.time().as_micros().to_le_bytes();
        xxh3_128_with_seed([sequence, time].as_flattened(), self.index)
    }
}

/// The bad lines of one JSON message.
#[derive(Default)]
struct BadLines {
    count: usize,
    /// The lines after the first `MAX_SINGLE_REJECTIONS`, which are rejected together.
    excess: Vec<u8>,
}

impl<'a> Formatter<'a> {
    /// Creates a formatter for a catalogue that is complete. `queue` is the name of the message
    /// queue. It goes into the origins of JSON events, since several queues may share the lanes.
    pub fn new(catalogue: &'a Catalogue, queue: &'a str) -> Self {
        Self {
            catalogue,
            queue,
            now: Timestamp::now(),
            lanes: HashMap::default(),
            formatted: Formatted::default(),
            bytes: 0,
            text: String::new(),
            notice: Vec::new(),
        }
    }

    /// Returns how many bytes the formatter has produced, before compression.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Formats one message, which is a frame or plain JSON. Whatever cannot be formatted goes to
    /// [`Formatted::rejected`].
    ///
    /// # Errors
    ///
    /// Fails only for a frame from a newer version of CSF, which must stay queued.
    pub fn add(&mut self, queued: &Queued) -> Result<(), FrameError> {
        let body = queued.message().body();
        if !Frame::is_frame(body) {
            self.add_json(queued);
            return Ok(());
        }
        match Frame::decode_as(FrameKind::Events, body) {
            Ok(frame) => self.add_frame(queued, &frame),
            Err(FrameError::Newer) => return Err(FrameError::Newer),
            Err(malformed) => self.reject(Position::new(queued, 0), None, body, &malformed),
        }
        Ok(())
    }

    fn add_frame(&mut self, queued: &Queued, frame: &Frame) {
        for (index, bytes) in (0..).zip(frame.records()) {
            let origin = frame.id().after(index);
            let record = EventRecord::decode(bytes);
            let result = match record {
                Some(record) => self.add_event(origin, record),
                None => Err(MessageHandlingError::invalid(
                    "the frame holds an event that cannot be read",
                )),
            };
            if let Err(error) = result {
                // The event gets a frame to itself, so that it can be queued again.
                let mut single = FrameWriter::default();
                single.push(|out| out.extend_from_slice(bytes));
                let message = single.finish(FrameKind::Events, origin);
                self.reject(Position::new(queued, index), record, message.body(), &error);
            }
        }
    }

    /// Formats either one JSON object, which may span lines, or one object on each line.
    ///
    /// The origins, and any missing id or time, derive from the queue message, so that a message
    /// that is received again gives the same notices.
    fn add_json(&mut self, queued: &Queued) {
        let body = queued.message().body();
        let lines = body
            .split(|byte| *byte == b'\n')
            .filter(|line| !line.trim_ascii().is_empty());
        let is_one_object = lines.clone().nth(1).is_none()
            || serde_json::from_slice::<serde::de::IgnoredAny>(body).is_ok();

        // The body is hashed too, because another site may have the same queue name and sequence
        // number, and share a destination with this one.
        let start = Position::new(queued, 0);
        let seed = xxh3_64_with_seed(self.queue.as_bytes(), start.hash() as u64);
        let first_origin = Origin {
            producer: xxh3_64_with_seed(body, seed),
            serial: 0,
        };

        let mut bad_lines = BadLines::default();
        if is_one_object {
            self.add_json_event(start, first_origin, body, &mut bad_lines);
        } else {
            for (index, line) in (0..).zip(lines) {
                let position = Position::new(queued, index);
                self.add_json_event(position, first_origin.after(index), line, &mut bad_lines);
            }
        }
        if !bad_lines.excess.is_empty() {
            let count = bad_lines.count - MAX_SINGLE_REJECTIONS;
            let problem = format!("{count} more lines of the same message cannot be used");
            let error = MessageHandlingError::invalid(problem);
            // No single line has this index.
            let position = Position::new(queued, u64::MAX);
            self.reject(position, None, &bad_lines.excess, &error);
        }
    }

    fn add_json_event(
        &mut self,
        position: Position<'_>,
        origin: Origin,
        json: &[u8],
        bad_lines: &mut BadLines,
    ) {
        let event = match Event::from_json(json) {
            Ok(event) => event,
            Err(error) => return self.reject_line(position, None, json, &error, bad_lines),
        };
        let time = position.queued.time();
        let record = EventRecord::ungated(&event, time, || EventId::derived(time, position.hash()));
        if let Err(error) = self.add_event(origin, record) {
            self.reject_line(position, Some(record), json, &error, bad_lines);
        }
    }

    fn reject_line(
        &mut self,
        position: Position<'_>,
        record: Option<EventRecord<'_>>,
        json: &[u8],
        error: &MessageHandlingError,
        bad_lines: &mut BadLines,
    ) {
        bad_lines.count += 1;
        if bad_lines.count <= MAX_SINGLE_REJECTIONS {
            self.reject(position, record, json, error);
        } else {
            bad_lines.excess.extend_from_slice(json);
            bad_lines.excess.push(b'\n');
        }
    }

    fn reject(
        &mut self,
        position: Position<'_>,
        record: Option<EventRecord<'_>>,
        bytes: &[u8],
        error: &dyn std::error::Error,
    ) {
        self.bytes += bytes.len() + REJECTION_OVERHEAD_BYTES;
        self.formatted.rejected.push(Rejected {
            key: position.hash(),
            event: record.map(|EventRecord { id, code, .. }| EventRef { id, code }),
            bytes: bytes.into(),
            error: error.to_string(),
        });
    }

    /// Takes one event through the gate, its template and the routes.
    fn add_event(
        &mut self,
        origin: Origin,
        event: EventRecord<'_>,
    ) -> Result<(), MessageHandlingError> {
        let codes = match self.verdict(&event)? {
            Verdict::Accepted(codes) => codes,
            Verdict::Filtered(_) => {
                self.formatted.filtered += 1;
                return Ok(());
            }
            Verdict::Undecided => {
                return Err(MessageHandlingError::invalid(
                    "the levels have never been read",
                ));
            }
        };
        self.formatted.accepted += 1;

        let catalogue = self.catalogue;
        let entry = catalogue.codes.get(&event.code);
        let template = entry.and_then(|entry| entry.template.as_ref());
        write_text(
            template,
            event.code,
            event.params,
            event.extras.is_resolved,
            &mut self.text,
        );
        let notice = NoticeRecord {
            origin,
            id: event.id,
            time: event.time,
            routed_at: self.now,
            replays: 0,
            code: event.code,
            severity_code: codes.severity,
            class_code: codes.class,
            severity: &catalogue.gate.severities.name_or_number(codes.severity),
            class: &catalogue.gate.classes.name_or_number(codes.class),
            event_type: event.event_type,
            source: event.source,
            params: event.params,
            text: &self.text,
            fallbacks: 0,
            digest: None,
            extras: event.extras,
        };
        self.notice.clear();
        notice.encode(&mut self.notice);

        let event_number = self.formatted.accepted;
        let mut put_on_lane = |lane| {
            let frames = self.lanes.entry(lane).or_default();
            if frames.add(event_number, origin, &self.notice) {
                self.bytes += self.notice.len();
            }
        };
        let mut is_routed = false;
        for route in catalogue.matching_routes(entry, codes.severity) {
            put_on_lane(route.lane);
            is_routed = true;
        }
        if !catalogue.named_routes.all.is_empty() {
            let facts = Facts::from(&Notice(notice));
            catalogue.named_routes.for_each_match(&facts, |route| {
                route.lanes.iter().copied().for_each(&mut put_on_lane);
                is_routed = true;
            });
        }
        if !is_routed {
            put_on_lane(UNROUTED_LANE);
            self.formatted.unrouted += 1;
        }
        Ok(())
    }

    /// Applies the gate, unless the event has passed the gate of its application already.
    #[inline]
    fn verdict(&self, event: &EventRecord<'_>) -> Result<Verdict, MessageHandlingError> {
        if event.has_passed_gate
            && let LevelRef::Code(severity) = event.severity
            && let LevelRef::Code(class) = event.class
        {
            return Ok(Verdict::Accepted(LevelCodes { severity, class }));
        }
        match self.catalogue.gate.decide(event.severity, event.class)? {
            Verdict::Filtered(codes) if event.has_passed_gate => Ok(Verdict::Accepted(codes)),
            verdict => Ok(verdict),
        }
    }

    /// Returns all that the formatter has produced.
    pub fn finish(mut self) -> Formatted {
        for (position, frames) in self.lanes {
            let lane = match position {
                UNROUTED_LANE => Lane::unrouted(),
                position => self.catalogue.lanes()[position].clone(),
            };
            self.formatted.lanes.insert(lane, frames.finish());
        }
        self.formatted
    }
}
