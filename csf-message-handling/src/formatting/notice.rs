use crate::{Event, EventId, params};
use csf_core::Timestamp;
use csf_core::internal::Origin;
use csf_core::internal::text::cut;

/// A formatted event, as a transport gets it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Notice<'a>(pub(super) Fields<'a>);

/// The events that one notice stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Digest {
    /// How many they are.
    pub count: u64,
    /// The time of the earliest.
    pub first: Timestamp,
    /// The time of the latest.
    pub last: Timestamp,
}

/// What the other CSF crates need of [`Digest`] beyond its public API.
pub trait DigestExt {
    /// A digest of `count` events between these two times.
    fn new(count: u64, first: Timestamp, last: Timestamp) -> Self;
}

impl DigestExt for Digest {
    fn new(count: u64, first: Timestamp, last: Timestamp) -> Self {
        Self { count, first, last }
    }
}

/// In a frame: the fields up to the texts in this order and in their full widths, little-endian;
/// the length of each text in 4 bytes; the texts in one piece; `fallbacks` and the digest, unless
/// there are neither; and then whatever a later version adds.
///
/// Written by hand, since every event passes here twice: the widths are fixed, and UTF-8 is checked
/// once.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Fields<'a> {
    pub(super) origin: Origin,
    pub(super) id: EventId,
    pub(super) time: Timestamp,
    pub(super) routed_at: Timestamp,
    pub(super) replays: u32,
    pub(super) code: u32,
    pub(super) severity_code: u32,
    pub(super) class_code: u32,
    pub(super) severity: &'a str,
    pub(super) class: &'a str,
    pub(super) event_type: &'a str,
    pub(super) source: &'a str,
    pub(super) params: &'a str,
    pub(super) text: &'a str,
    pub(super) fallbacks: u8,
    pub(super) digest: Option<Digest>,
}

impl<'a> Notice<'a> {
    /// The event's id. It is the same on every attempt.
    pub fn id(&self) -> EventId {
        self.0.id
    }

    /// When the event happened.
    pub fn time(&self) -> Timestamp {
        self.0.time
    }

    /// Its message code.
    pub fn code(&self) -> u32 {
        self.0.code
    }

    /// The name of its severity.
    pub fn severity(&self) -> &'a str {
        self.0.severity
    }

    /// The number of its severity.
    pub fn severity_code(&self) -> u32 {
        self.0.severity_code
    }

    /// The name of its class.
    pub fn class(&self) -> &'a str {
        self.0.class
    }

    /// The number of its class.
    pub fn class_code(&self) -> u32 {
        self.0.class_code
    }

    /// What it stands for, if it is a digest of several events. Its id is then the digest's own.
    pub fn digest(&self) -> Option<Digest> {
        self.0.digest
    }

    /// How many events it stands for.
    pub fn count(&self) -> u64 {
        self.0.digest.map_or(1, |digest| digest.count)
    }

    /// The rule or operation that raised it; empty if it did not say.
    pub fn event_type(&self) -> &'a str {
        self.0.event_type
    }

    /// The project that raised it; empty if it did not say.
    pub fn source(&self) -> &'a str {
        self.0.source
    }

    /// Its parameters, as they were spelled.
    pub fn params(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        params::unpack(self.0.params).map(|param| param.spelling)
    }

    /// Its filled template. It is what users wrote, and may hold any character.
    pub fn text(&self) -> &'a str {
        self.0.text
    }
}

/// What the other CSF crates need of [`Notice`] beyond its public API.
pub trait NoticeExt<'a>: Sized {
    /// Reads a record of a frame, or gives `None` if the record is damaged.
    fn decode(record: &'a [u8]) -> Option<Self>;

    /// A notice that no application raised, for trying a destination.
    fn test(text: &'a str) -> Self;

    /// Roughly what an event would become, for asking what would hold it back.
    fn sample(event: &'a Event, serial: u64, text: &'a str) -> Self;

    /// The same notice with this severity and class, each as its number and its name.
    fn with_levels(self, severity: (u32, &'a str), class: (u32, &'a str)) -> Self;

    /// What a digest keeps of one of its members.
    fn encode_without_text(&self, out: &mut Vec<u8>);

    /// A digest with the code, levels and source of this member.
    fn into_digest(self, digest: Digest, id: EventId, origin: Origin, text: &'a str) -> Self;

    /// How often a lane has given it up to another.
    fn fallbacks(&self) -> u8;

    /// As it enters a fallback lane.
    fn falling_back(self) -> Self;

    /// Appends the notice as a record of a frame.
    fn encode(&self, out: &mut Vec<u8>);

    /// Where the event entered the system.
    fn origin(&self) -> Origin;

    /// When it entered its lane. Giving up counts from here.
    fn routed_at(&self) -> Timestamp;

    /// How often an operator has replayed it. Ids include it, or the broker would drop a replay as
    /// a repeat.
    fn replays(&self) -> u32;

    /// The same notice, replayed once more.
    fn replayed(self) -> Self;
}

impl<'a> NoticeExt<'a> for Notice<'a> {
    #[inline]
    fn decode(mut record: &'a [u8]) -> Option<Self> {
        let rest = &mut record;
        let origin = Origin {
            producer: u64::from_le_bytes(take(rest)?),
            serial: u64::from_le_bytes(take(rest)?),
        };
        let id = EventId::from(take(rest)?);
        let [time, routed_at] = [take(rest)?, take(rest)?]
            .map(|micros| Timestamp::from_micros(i64::from_le_bytes(micros)));
        let numbers: [u8; 40] = take(rest)?;
        let [replays, code, severity_code, class_code, lengths @ ..] =
            std::array::from_fn::<_, 10, _>(|at| u32::from_le_bytes(numbers.as_chunks().0[at]));
        let total = lengths.iter().fold(0_usize, |total, length| {
            total.saturating_add(*length as usize)
        });
        let (mut all, mut texts) = (std::str::from_utf8(rest.get(..total)?).ok()?, [""; 6]);
        for (text, length) in texts.iter_mut().zip(lengths) {
            (*text, all) = all.split_at_checked(length as usize)?;
        }
        let [severity, class, event_type, source, params, text] = texts;
        *rest = &rest[total..];
        let [fallbacks] = take(rest).unwrap_or_default();
        let digest = take::<24>(rest).map(|numbers| {
            let [count, first, last] =
                std::array::from_fn(|at| i64::from_le_bytes(numbers.as_chunks().0[at]));
            Digest::new(
                count.unsigned_abs(),
                Timestamp::from_micros(first),
                Timestamp::from_micros(last),
            )
        });
        Some(Self(Fields {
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
            digest: digest.filter(|digest| digest.count > 0),
        }))
    }

    fn test(text: &'a str) -> Self {
        let now = Timestamp::now();
        Self(Fields {
            origin: Origin {
                producer: crate::id::random(),
                serial: 0,
            },
            id: EventId::at(now),
            time: now,
            routed_at: now,
            replays: 0,
            code: 0,
            severity_code: 0,
            class_code: 0,
            severity: "Test",
            class: "CSF",
            event_type: "test",
            source: "csf",
            params: "",
            text,
            fallbacks: 0,
            digest: None,
        })
    }

    fn sample(event: &'a Event, serial: u64, text: &'a str) -> Self {
        let Self(fields) = Self::test(text);
        let (origin, time) = (
            Origin {
                producer: 0,
                serial,
            },
            event.time.unwrap_or(fields.time),
        );
        Self(Fields {
            origin,
            time,
            code: event.code,
            source: &event.source,
            ..fields
        })
    }

    fn with_levels(
        self,
        (severity_code, severity): (u32, &'a str),
        (class_code, class): (u32, &'a str),
    ) -> Self {
        Self(Fields {
            severity_code,
            severity,
            class_code,
            class,
            ..self.0
        })
    }

    fn encode_without_text(&self, out: &mut Vec<u8>) {
        let (event_type, source) = (&cut(self.0.event_type, 100), &cut(self.0.source, 200));
        Notice(Fields {
            event_type,
            source,
            params: "",
            text: "",
            ..self.0
        })
        .encode(out);
    }

    fn into_digest(self, digest: Digest, id: EventId, origin: Origin, text: &'a str) -> Self {
        Self(Fields {
            digest: Some(digest),
            id,
            origin,
            text,
            time: digest.last,
            routed_at: Timestamp::now(),
            ..self.0
        })
    }

    fn fallbacks(&self) -> u8 {
        self.0.fallbacks
    }

    fn falling_back(self) -> Self {
        Self(Fields {
            fallbacks: self.0.fallbacks.saturating_add(1),
            replays: 0,
            routed_at: Timestamp::now(),
            ..self.0
        })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let Fields {
            origin,
            id,
            time,
            routed_at,
            replays,
            code,
            severity_code,
            class_code,
            ..
        } = self.0;
        let texts = [
            self.0.severity,
            self.0.class,
            self.0.event_type,
            self.0.source,
            self.0.params,
            self.0.text,
        ];
        out.extend_from_slice(
            [origin.producer, origin.serial]
                .map(u64::to_le_bytes)
                .as_flattened(),
        );
        out.extend_from_slice(id.as_bytes());
        out.extend_from_slice(
            [time, routed_at]
                .map(|time| time.as_micros().to_le_bytes())
                .as_flattened(),
        );
        out.extend_from_slice(
            [replays, code, severity_code, class_code]
                .map(u32::to_le_bytes)
                .as_flattened(),
        );
        out.extend_from_slice(
            texts
                .map(|text| (text.len() as u32).to_le_bytes())
                .as_flattened(),
        );
        texts
            .iter()
            .for_each(|text| out.extend_from_slice(text.as_bytes()));
        if self.0.fallbacks > 0 || self.0.digest.is_some() {
            let numbers = self.0.digest.map(|digest| {
                [
                    digest.count as i64,
                    digest.first.as_micros(),
                    digest.last.as_micros(),
                ]
            });
            out.push(self.0.fallbacks);
            out.extend_from_slice(
                numbers
                    .unwrap_or_default()
                    .map(i64::to_le_bytes)
                    .as_flattened(),
            );
        }
    }

    fn origin(&self) -> Origin {
        self.0.origin
    }

    fn routed_at(&self) -> Timestamp {
        self.0.routed_at
    }

    fn replays(&self) -> u32 {
        self.0.replays
    }

    fn replayed(self) -> Self {
        Self(Fields {
            replays: self.0.replays.wrapping_add(1),
            ..self.0
        })
    }
}

#[inline]
fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let taken;
    (taken, *bytes) = bytes.split_first_chunk()?;
    Some(*taken)
}
