//! Frames: many records in one queue message. The format is stable, but the API is only for the
//! other CSF crates.
//!
//! | Bytes | Content |
//! |---|---|
//! | 4 | `89 43 53 46`, which no text starts with |
//! | 1 | the version, 1 |
//! | 8 | XXH3 of all that follows |
//! | 1 | the length of the fields, up to the body; a reader skips those that it does not know |
//! | 1 | the [`FrameKind`] of the records |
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
/// The position in a frame of the checksum.
const CHECKSUM_START: usize = 5;
/// The position in a frame of the first byte after the checksum. The checksum covers all bytes from
/// here on.
const CHECKSUM_END: usize = 13;
/// The size of the fields that this version writes: the kind, the id, the count and the length.
const FIELDS_BYTES: u8 = 25;
/// The size of the length that precedes each record.
const LENGTH_PREFIX_BYTES: usize = 4;

/// The size of the largest body. Even if the body does not compress, the frame fits the 1 MiB that
/// NATS allows by default.
pub const MAX_BODY_BYTES: usize = 1000 << 10;
/// A frame is full once its body has this size.
const FULL_BODY_BYTES: usize = 96 << 10;
/// A frame is full once it has this many records.
const FULL_RECORD_COUNT: u32 = 768;

/// The type of the records in a frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FrameKind {
    /// Events as they were raised.
    Events = 1,
    /// Formatted events for one lane.
    Notices = 2,
    /// One formatted event for one recipient.
    Addressed = 3,
    /// A dead letter.
    DeadLetter = 4,
    /// The state that the notifiers of a lane share in a slot.
    LaneState = 5,
}

impl FrameKind {
    fn from_code(code: u8) -> Option<Self> {
        let kinds = [
            Self::Events,
            Self::Notices,
            Self::Addressed,
            Self::DeadLetter,
            Self::LaneState,
        ];
        kinds.into_iter().find(|kind| *kind as u8 == code)
    }
}

/// Why a frame cannot be decoded.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    /// The frame has a newer format. It must stay queued for a program that can read it.
    #[error("it is a frame from a newer version of CSF; upgrade this program")]
    Newer,
    /// The frame is damaged or misplaced, so no version of CSF will be able to read it.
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
    /// Adds the record that `write` appends. The caller must keep each record 100 KiB below
    /// [`MAX_BODY_BYTES`], and must not add a record to a full frame.
    #[inline]
    pub fn push(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let prefix_start = self.body.len();
        let record_start = prefix_start + LENGTH_PREFIX_BYTES;
        self.body.extend_from_slice(&[0; LENGTH_PREFIX_BYTES]);
        write(&mut self.body);
        let length = (self.body.len() - record_start) as u32;
        self.body[prefix_start..record_start].copy_from_slice(&length.to_le_bytes());
        self.count += 1;
    }

    /// Adds the records of another writer, unless the result would exceed a full frame. Returns
    /// true if the records were added.
    pub fn append_if_room(&mut self, other: &Self) -> bool {
        let has_room = self.body.len() + other.body.len() <= FULL_BODY_BYTES
            && self.count + other.count <= FULL_RECORD_COUNT;
        if has_room {
            self.body.extend_from_slice(&other.body);
            self.count += other.count;
        }
        has_room
    }

    /// Creates a writer with capacity for about a hundred records.
    pub fn preallocated() -> Self {
        Self {
            body: Vec::with_capacity(24 << 10),
            count: 0,
        }
    }

    /// Returns true if the next record belongs in a new frame.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.body.len() >= FULL_BODY_BYTES || self.count >= FULL_RECORD_COUNT
    }

    /// Returns the number of records.
    pub fn count(&self) -> u32 {
        self.count
    }

    /// Returns the size of the records in bytes, before compression.
    pub fn size(&self) -> usize {
        self.body.len()
    }

    /// Returns the records in order.
    pub fn records(&self) -> impl Iterator<Item = &[u8]> {
        records(&self.body)
    }

    /// Moves the records into a new writer. This writer is then empty, and has capacity for as many
    /// records again.
    pub fn take(&mut self) -> Self {
        let capacity = self.body.len() + self.body.len() / 8;
        let empty = Self {
            body: Vec::with_capacity(capacity),
            count: 0,
        };
        std::mem::replace(self, empty)
    }

    /// Encodes the frame as a message whose id is the frame's id. The writer is then empty, and
    /// keeps its capacity.
    pub fn finish(&mut self, kind: FrameKind, id: Origin) -> Message {
        let mut frame = Vec::new();
        frame.extend_from_slice(MAGIC);
        frame.push(VERSION);
        frame.extend_from_slice(&[0; 8]);
        frame.extend_from_slice(&[FIELDS_BYTES, kind as u8]);
        frame.extend_from_slice(&id.producer.to_le_bytes());
        frame.extend_from_slice(&id.serial.to_le_bytes());
        frame.extend_from_slice(&self.count.to_le_bytes());
        frame.extend_from_slice(&(self.body.len() as u32).to_le_bytes());
        let compressed = lz4_flex::block::compress(&self.body);
        frame.reserve_exact(compressed.len());
        frame.extend_from_slice(&compressed);
        let checksum = xxh3_64(&frame[CHECKSUM_END..]);
        frame[CHECKSUM_START..CHECKSUM_END].copy_from_slice(&checksum.to_le_bytes());
        self.body.clear();
        self.count = 0;
        Message::new(frame).with_id(format!("{:016x}{:016x}", id.producer, id.serial))
    }
}

/// Halves a frame of events or notices until each part fits `limit`, or has only one record. Any
/// other message stays whole.
pub(crate) fn split_to_fit(message: Message, limit: usize) -> Vec<Message> {
    if message.size() <= limit {
        return vec![message];
    }
    let Ok(frame) = Frame::decode(message.body()) else {
        return vec![message];
    };
    let can_split = matches!(frame.kind, FrameKind::Events | FrameKind::Notices) && frame.count > 1;
    if !can_split {
        return vec![message];
    }
    let middle = frame.count / 2;
    let encode_half = |range: std::ops::Range<usize>| {
        let mut writer = FrameWriter::default();
        for record in frame.records().skip(range.start).take(range.len()) {
            writer.push(|out| out.extend_from_slice(record));
        }
        let half = writer.finish(frame.kind, frame.id.after(range.start as u64));
        // The first half has the same origin as the whole frame. Its id must differ, or the queue
        // would drop the whole frame as a duplicate.
        let id = format!("{}+{}", half.id().unwrap_or_default(), range.len());
        split_to_fit(half.with_id(id), limit)
    };
    [encode_half(0..middle), encode_half(middle..frame.count)].concat()
}

/// A decoded frame.
#[derive(Debug)]
pub struct Frame {
    kind: FrameKind,
    id: Origin,
    count: usize,
    body: Vec<u8>,
}

/// Removes the first `N` bytes from `bytes`, and returns them.
fn take<const N: usize>(bytes: &mut &[u8]) -> Result<[u8; N], FrameError> {
    let (taken, rest) = bytes
        .split_first_chunk()
        .ok_or(FrameError::Malformed("it is cut short"))?;
    *bytes = rest;
    Ok(*taken)
}

impl Frame {
    /// Returns true if the bytes start like a frame. Nothing else is checked.
    pub fn is_frame(bytes: &[u8]) -> bool {
        bytes.starts_with(MAGIC)
    }

    /// Checks and decompresses a frame.
    ///
    /// # Errors
    ///
    /// Returns [`FrameError::Newer`] if the version or the kind is unknown, and
    /// [`FrameError::Malformed`] if the bytes are not a complete, undamaged frame.
    pub fn decode(mut bytes: &[u8]) -> Result<Self, FrameError> {
        if take(&mut bytes)? != *MAGIC {
            return Err(FrameError::Malformed("it does not start like one"));
        }
        match take(&mut bytes)? {
            [VERSION] => {}
            [0] => return Err(FrameError::Malformed("it has no version")),
            _ => return Err(FrameError::Newer),
        }
        let checksum = u64::from_le_bytes(take(&mut bytes)?);
        if checksum != xxh3_64(bytes) {
            return Err(FrameError::Malformed("its checksum is wrong"));
        }
        let [fields_bytes] = take(&mut bytes)?;
        let (mut fields, compressed) = bytes
            .split_at_checked(fields_bytes.into())
            .ok_or(FrameError::Malformed("it is cut short"))?;
        let [kind_code] = take(&mut fields)?;
        let kind = FrameKind::from_code(kind_code).ok_or(FrameError::Newer)?;
        let id = Origin {
            producer: u64::from_le_bytes(take(&mut fields)?),
            serial: u64::from_le_bytes(take(&mut fields)?),
        };
        let count = u32::from_le_bytes(take(&mut fields)?) as usize;
        let size = u32::from_le_bytes(take(&mut fields)?) as usize;
        if size > MAX_BODY_BYTES {
            return Err(FrameError::Malformed("it unpacks to more than the limit"));
        }
        let body = lz4_flex::block::decompress(compressed, size)
            .map_err(|_| FrameError::Malformed("it does not unpack"))?;
        let frame = Self {
            kind,
            id,
            count,
            body,
        };
        let mut found_records = 0;
        let mut found_bytes = 0;
        for record in frame.records() {
            found_records += 1;
            found_bytes += LENGTH_PREFIX_BYTES + record.len();
        }
        if found_records != count || found_bytes != size {
            return Err(FrameError::Malformed("its records do not add up"));
        }
        Ok(frame)
    }

    /// Checks and decompresses a frame that must be of the given kind.
    ///
    /// # Errors
    ///
    /// Fails for the same reasons as [`decode`](Self::decode), and with [`FrameError::Malformed`]
    /// if the frame is of another kind.
    pub fn decode_as(kind: FrameKind, bytes: &[u8]) -> Result<Self, FrameError> {
        let frame = Self::decode(bytes)?;
        if frame.kind == kind {
            Ok(frame)
        } else {
            Err(FrameError::Malformed("it belongs on another queue"))
        }
    }

    /// Returns the type of the frame's records.
    pub fn kind(&self) -> FrameKind {
        self.kind
    }

    /// Returns the frame's id. In a frame of events, the id is the origin of the first event.
    pub fn id(&self) -> Origin {
        self.id
    }

    /// Returns the number of records.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Returns the size of the records in bytes, before compression.
    pub fn size(&self) -> usize {
        self.body.len()
    }

    /// Returns the records in order.
    pub fn records(&self) -> impl Iterator<Item = &[u8]> {
        records(&self.body)
    }
}

fn records(mut body: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = u32::from_le_bytes(take(&mut body).ok()?);
        let (record, rest) = body.split_at_checked(length as usize)?;
        body = rest;
        Some(record)
    })
}
