//! Frames: many records in one queue message. For the other CSF crates; only the format is stable.
//!
//! | Bytes | Content |
//! |---|---|
//! | 4 | `89 43 53 46`, which no text starts with |
//! | 1 | the version, 1 |
//! | 8 | XXH3 of all that follows |
//! | 1 | the length of the fields, up to the body; a reader skips those that it does not know |
//! | 1 | the [`Kind`] of the records |
//! | 16 | the frame's id: a producer and a serial |
//! | 4 | the number of records |
//! | 4 | the length of the body when unpacked |
//! | … | one LZ4 block of records, each after its length in 4 bytes |
//!
//! Numbers are little-endian. A record may grow at its end, since readers stop at the fields that
//! they know.

use crate::Message;
use csf_core::internal::Origin;
use xxhash_rust::xxh3::xxh3_64;

const MAGIC: &[u8; 4] = b"\x89CSF";
const VERSION: u8 = 1;
const CHECKED_FROM: usize = 13;
const FIELDS: usize = 25;

/// The largest body. Even if it does not compress, the frame fits the 1 MiB that NATS allows by
/// default.
pub const MAX_BODY_BYTES: usize = 1000 << 10;
/// A frame is full at this size or count.
const FULL_BODY: usize = 96 << 10;
const FULL_COUNT: u32 = 768;

/// What the records of a frame are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Events as they were raised.
    Events = 1,
    /// Formatted events for one lane.
    Notices = 2,
    /// One formatted event for one recipient.
    Addressed = 3,
    /// A dead letter.
    Dead = 4,
    /// What the notifiers of a lane remember together, in a slot.
    Memory = 5,
}

/// Why bytes are not a frame that can be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    /// It must stay queued for a program that knows it.
    #[error("it is a frame from a newer version of CSF; upgrade this program")]
    Newer,
    /// Nobody will ever read it.
    #[error("it is a malformed frame: {0}")]
    Malformed(&'static str),
}

/// Collects the records of one frame.
#[derive(Debug, Clone, Default)]
pub struct FrameWriter {
    body: Vec<u8>,
    count: u32,
}

impl FrameWriter {
    /// Adds the record that `write` appends. The caller keeps a record 100 KiB below
    /// [`MAX_BODY_BYTES`], and adds none to a frame that is full.
    #[inline]
    pub fn push(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.body.len() + 4;
        self.body.extend_from_slice(&[0; 4]);
        write(&mut self.body);
        let length = (self.body.len() - start) as u32;
        self.body[start - 4..start].copy_from_slice(&length.to_le_bytes());
        self.count += 1;
    }

    /// Adds the records of another, unless the two together would be more than a full frame.
    pub fn append_if_room(&mut self, other: &Self) -> bool {
        let has_room = self.body.len() + other.body.len() <= FULL_BODY
            && self.count + other.count <= FULL_COUNT;
        if has_room {
            self.body.extend_from_slice(&other.body);
            self.count += other.count;
        }
        has_room
    }

    /// With memory for about a hundred records.
    pub fn roomy() -> Self {
        Self {
            body: Vec::with_capacity(24 << 10),
            count: 0,
        }
    }

    /// Whether the next record belongs in a new frame.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.body.len() >= FULL_BODY || self.count >= FULL_COUNT
    }

    /// The number of records.
    pub fn count(&self) -> u32 {
        self.count
    }

    /// The bytes of the records.
    pub fn size(&self) -> usize {
        self.body.len()
    }

    /// The records in order.
    pub fn records(&self) -> impl Iterator<Item = &[u8]> {
        records(&self.body)
    }

    /// The records so far. The writer is then empty, with room for as many again.
    pub fn take(&mut self) -> Self {
        let room = Vec::with_capacity(self.body.len() + self.body.len() / 8);
        std::mem::replace(
            self,
            Self {
                body: room,
                count: 0,
            },
        )
    }

    /// The frame as a message whose id is the frame's. The writer is then empty, and keeps its
    /// memory.
    pub fn finish(&mut self, kind: Kind, id: Origin) -> Message {
        let mut frame = Vec::new();
        frame.extend_from_slice(MAGIC);
        frame.push(VERSION);
        frame.extend_from_slice(&[0; 8]);
        frame.extend_from_slice(&[FIELDS as u8, kind as u8]);
        frame.extend_from_slice(&id.producer.to_le_bytes());
        frame.extend_from_slice(&id.serial.to_le_bytes());
        frame.extend_from_slice(&self.count.to_le_bytes());
        frame.extend_from_slice(&(self.body.len() as u32).to_le_bytes());
        let packed = lz4_flex::block::compress(&self.body);
        frame.reserve_exact(packed.len());
        frame.extend_from_slice(&packed);
        let hash = xxh3_64(&frame[CHECKED_FROM..]);
        frame[CHECKED_FROM - 8..CHECKED_FROM].copy_from_slice(&hash.to_le_bytes());
        self.body.clear();
        self.count = 0;
        Message::new(frame).with_id(format!("{:016x}{:016x}", id.producer, id.serial))
    }
}

/// Halves a frame of events or notices until each part fits `limit`, or has only one record. Any
/// other message stays whole.
pub(crate) fn split_to_fit(message: Message, limit: usize) -> Vec<Message> {
    let can_split =
        |frame: &Frame| matches!(frame.kind, Kind::Events | Kind::Notices) && frame.count > 1;
    let oversized = (message.size() > limit)
        .then(|| Frame::decode(message.body()).ok())
        .flatten();
    let Some(frame) = oversized.filter(can_split) else {
        return vec![message];
    };
    let middle = frame.count / 2;
    let half = |range: std::ops::Range<usize>| {
        let mut writer = FrameWriter::default();
        for record in frame.records().skip(range.start).take(range.len()) {
            writer.push(|out| out.extend_from_slice(record));
        }
        let half = writer.finish(frame.kind, frame.id.after(range.start as u64));
        // The first half has the frame's own origin, and must not make the whole frame look like a
        // repeat.
        let id = format!("{}+{}", half.id().unwrap_or_default(), range.len());
        split_to_fit(half.with_id(id), limit)
    };
    [half(0..middle), half(middle..frame.count)].concat()
}

/// A frame, unpacked.
#[derive(Debug)]
pub struct Frame {
    kind: Kind,
    id: Origin,
    count: usize,
    body: Vec<u8>,
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], FrameError> {
    let (taken, rest) = bytes
        .split_first_chunk()
        .ok_or(FrameError::Malformed("it is cut short"))?;
    *bytes = rest;
    Ok(*taken)
}

impl Frame {
    /// Whether these bytes claim to be a frame.
    pub fn is_frame(bytes: &[u8]) -> bool {
        bytes.starts_with(MAGIC)
    }

    /// Checks and unpacks a frame.
    pub fn decode(mut bytes: &[u8]) -> Result<Self, FrameError> {
        if take(&mut bytes)? != *MAGIC {
            return Err(FrameError::Malformed("it does not start like one"));
        }
        match take(&mut bytes)? {
            [VERSION] => {}
            [0] => return Err(FrameError::Malformed("it has no version")),
            _ => return Err(FrameError::Newer),
        }
        if u64::from_le_bytes(take(&mut bytes)?) != xxh3_64(bytes) {
            return Err(FrameError::Malformed("its checksum is wrong"));
        }
        let [length] = take(&mut bytes)?;
        let (mut fields, packed) = bytes
            .split_at_checked(length.into())
            .ok_or(FrameError::Malformed("it is cut short"))?;
        let kinds = [
            Kind::Events,
            Kind::Notices,
            Kind::Addressed,
            Kind::Dead,
            Kind::Memory,
        ];
        let [kind] = take(&mut fields)?;
        let kind = kinds
            .into_iter()
            .find(|known| *known as u8 == kind)
            .ok_or(FrameError::Newer)?;
        let id = Origin {
            producer: u64::from_le_bytes(take(&mut fields)?),
            serial: u64::from_le_bytes(take(&mut fields)?),
        };
        let count = u32::from_le_bytes(take(&mut fields)?) as usize;
        let size = u32::from_le_bytes(take(&mut fields)?) as usize;
        if size > MAX_BODY_BYTES {
            return Err(FrameError::Malformed("it unpacks to more than the limit"));
        }
        let body = lz4_flex::block::decompress(packed, size)
            .map_err(|_| FrameError::Malformed("it does not unpack"))?;
        let frame = Self {
            kind,
            id,
            count,
            body,
        };
        let (found, length) = frame.records().fold((0, 0), |(found, length), record| {
            (found + 1, length + 4 + record.len())
        });
        if (found, length) != (count, size) {
            return Err(FrameError::Malformed("its records do not add up"));
        }
        Ok(frame)
    }

    /// Checks and unpacks a frame that must be of one kind.
    pub fn decode_as(kind: Kind, bytes: &[u8]) -> Result<Self, FrameError> {
        let frame = Self::decode(bytes)?;
        if frame.kind == kind {
            Ok(frame)
        } else {
            Err(FrameError::Malformed("it belongs on another queue"))
        }
    }

    /// What its records are.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Its id. In a frame of events, this is the origin of the first.
    pub fn id(&self) -> Origin {
        self.id
    }

    /// The number of records.
    pub fn count(&self) -> usize {
        self.count
    }

    /// The bytes of the records.
    pub fn size(&self) -> usize {
        self.body.len()
    }

    /// The records in order.
    pub fn records(&self) -> impl Iterator<Item = &[u8]> {
        records(&self.body)
    }
}

fn records(mut body: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = u32::from_le_bytes(take(&mut body).ok()?);
        let record;
        (record, body) = body.split_at_checked(length as usize)?;
        Some(record)
    })
}
