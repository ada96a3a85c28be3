//! A notice as it is stored in a frame.
//!
//! A record has these parts, in this order. All numbers are little-endian.
//!
//! | Bytes | Content |
//! |---|---|
//! | 8 each | the origin's `producer` and `serial` |
//! | 16 | `id` |
//! | 8 each | `time` and `routed_at`, in microseconds |
//! | 4 each | `replays`, `code`, `severity_code` and `class_code` |
//! | 4 each | the lengths of the six texts |
//! | any | the texts: `severity`, `class`, `event_type`, `source`, `params` and `text` |
//! | 1 | `fallbacks` |
//! | 8 each | the digest's `count`, `first` and `last`; zeros if there is no digest |
//! | any | the [`Extras`] |
//!
//! The extras are left out if the event has none. The two parts before them are then left out too,
//! unless there is a fallback or a digest.
//!
//! The encoding is written by hand, because every event passes through it twice. The widths are
//! fixed, and the texts are checked for UTF-8 in one piece.

use super::Digest;
use crate::EventId;
use crate::extras::Extras;
use csf_core::Timestamp;
use csf_core::internal::Origin;

const TEXT_COUNT: usize = 6;
const DIGEST_BYTES: usize = 24;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct NoticeRecord<'a> {
    pub(crate) origin: Origin,
    pub(crate) id: EventId,
    pub(crate) time: Timestamp,
    pub(crate) routed_at: Timestamp,
    pub(crate) replays: u32,
    pub(crate) code: u32,
    pub(crate) severity_code: u32,
    pub(crate) class_code: u32,
    pub(crate) severity: &'a str,
    pub(crate) class: &'a str,
    pub(crate) event_type: &'a str,
    pub(crate) source: &'a str,
    pub(crate) params: &'a str,
    pub(crate) text: &'a str,
    pub(crate) fallbacks: u8,
    pub(crate) digest: Option<Digest>,
    pub(crate) extras: Extras<'a>,
}

impl<'a> NoticeRecord<'a> {
    /// Reads a record. Returns `None` if it is damaged.
    #[inline]
    pub(crate) fn decode(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader { rest: bytes };
        let origin = Origin {
            producer: reader.u64()?,
            serial: reader.u64()?,
        };
        let id = EventId::from(reader.array()?);
        let time = reader.timestamp()?;
        let routed_at = reader.timestamp()?;
        let replays = reader.u32()?;
        let code = reader.u32()?;
        let severity_code = reader.u32()?;
        let class_code = reader.u32()?;
        let [severity, class, event_type, source, params, text] = reader.texts()?;
        let [fallbacks] = reader.array().unwrap_or([0]);
        let digest = reader.digest();
        let extras = Extras::decode(reader.rest)?;
        Some(Self {
            origin,
            id,
            time,
            routed_at,
            replays,
            code,
            severity_code,
            class_code,
            severity,
            class,
            event_type,
            source,
            params,
            text,
            fallbacks,
            digest,
            extras,
        })
    }

    /// Appends the record to `out`. Numbers of one width are appended together, to save checks of
    /// the buffer's capacity.
    #[inline]
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let origin = [self.origin.producer, self.origin.serial];
        let times = [self.time.as_micros(), self.routed_at.as_micros()];
        let numbers = [self.replays, self.code, self.severity_code, self.class_code];
        let texts: [&str; TEXT_COUNT] = [
            self.severity,
            self.class,
            self.event_type,
            self.source,
            self.params,
            self.text,
        ];
        let lengths = texts.map(|text| text.len() as u32);

        out.extend_from_slice(origin.map(u64::to_le_bytes).as_flattened());
        out.extend_from_slice(self.id.as_bytes());
        out.extend_from_slice(times.map(i64::to_le_bytes).as_flattened());
        out.extend_from_slice(numbers.map(u32::to_le_bytes).as_flattened());
        out.extend_from_slice(lengths.map(u32::to_le_bytes).as_flattened());
        for text in texts {
            out.extend_from_slice(text.as_bytes());
        }
        if self.fallbacks == 0 && self.digest.is_none() && self.extras.is_empty() {
            return;
        }
        out.push(self.fallbacks);
        match self.digest {
            Some(digest) => {
                out.extend_from_slice(&digest.count.to_le_bytes());
                out.extend_from_slice(&digest.first.as_micros().to_le_bytes());
                out.extend_from_slice(&digest.last.as_micros().to_le_bytes());
            }
            None => out.extend_from_slice(&[0; DIGEST_BYTES]),
        }
        if !self.extras.is_empty() {
            crate::record::encode(&self.extras, out);
        }
    }
}

/// Consumes a record from its start. Each method returns `None` if too few bytes are left.
struct Reader<'a> {
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    #[inline]
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (array, rest) = self.rest.split_first_chunk()?;
        self.rest = rest;
        Some(*array)
    }

    #[inline]
    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    #[inline]
    fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    #[inline]
    fn i64(&mut self) -> Option<i64> {
        self.array().map(i64::from_le_bytes)
    }

    #[inline]
    fn timestamp(&mut self) -> Option<Timestamp> {
        self.i64().map(Timestamp::from_micros)
    }

    /// Reads the lengths of the texts, and then the texts.
    #[inline]
    fn texts(&mut self) -> Option<[&'a str; TEXT_COUNT]> {
        let mut lengths = [0; TEXT_COUNT];
        let mut total = 0_usize;
        for length in &mut lengths {
            *length = self.u32()? as usize;
            total = total.saturating_add(*length);
        }
        let (joined, rest) = self.rest.split_at_checked(total)?;
        self.rest = rest;

        let mut joined = std::str::from_utf8(joined).ok()?;
        let mut texts = [""; TEXT_COUNT];
        for (text, length) in texts.iter_mut().zip(lengths) {
            let (first, others) = joined.split_at_checked(length)?;
            *text = first;
            joined = others;
        }
        Some(texts)
    }

    /// Also returns `None` for a count of 0, which stands for no digest.
    #[inline]
    fn digest(&mut self) -> Option<Digest> {
        let digest = Digest {
            count: self.i64()?.unsigned_abs(),
            first: self.timestamp()?,
            last: self.timestamp()?,
        };
        (digest.count > 0).then_some(digest)
    }
}
