//! One event for one recipient, as a queue message: a frame of an address and a notice.

use csf_core::internal::Origin;
use csf_message_handling::internal::{NoticeExt, encode};
use csf_message_handling::{Lane, Notice};
use csf_queue::Message;
use csf_queue::internal::{Frame, FrameError, FrameWriter, Kind};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

/// Of a larger group, who else was addressed is not kept.
const MOST_COMPANY: usize = 2000;

/// The order of the fields is the format: new ones go at the end.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Address {
    pub(crate) recipient: String,
    /// A hash of everyone that the event was addressed to in this lane.
    company: Vec<u32>,
}

fn fingerprint(recipient: &str) -> u32 {
    xxh3_64(recipient.to_lowercase().as_bytes()) as u32
}

impl Address {
    pub(crate) fn all(recipients: &[String]) -> Vec<Self> {
        let kept = if recipients.len() > MOST_COMPANY {
            &[]
        } else {
            recipients
        };
        let company: Vec<u32> = kept
            .iter()
            .map(|recipient| fingerprint(recipient))
            .collect();
        recipients
            .iter()
            .map(|recipient| Self {
                recipient: recipient.clone(),
                company: company.clone(),
            })
            .collect()
    }

    pub(crate) fn company_size(&self) -> usize {
        if self.company.is_empty() {
            MOST_COMPANY
        } else {
            self.company.len()
        }
    }

    /// Who takes the place of a recipient that is gone: those who have joined since. So a corrected
    /// address gets the mail, and nobody who has had it gets it again.
    pub(crate) fn successors(&self, today: &[String]) -> Vec<Self> {
        let is_new = |address: &Self| {
            !self.company.is_empty() && !self.company.contains(&fingerprint(&address.recipient))
        };
        Self::all(today).into_iter().filter(is_new).collect()
    }

    pub(crate) fn message(&self, lane: &Lane, notice: &Notice<'_>) -> Message {
        let mut frame = FrameWriter::default();
        frame.push(|out| encode(self, out));
        frame.push(|out| notice.encode(out));
        frame.finish(
            Kind::Addressed,
            delivery_id(lane, notice, Some(&self.recipient)),
        )
    }

    pub(crate) fn decode(frame: &Frame) -> Result<(Self, Notice<'_>), FrameError> {
        let mut records = frame.records();
        let address = records
            .next()
            .and_then(|record| postcard::from_bytes(record).ok());
        address
            .zip(records.next().and_then(Notice::decode))
            .ok_or(FrameError::Malformed("its delivery cannot be read"))
    }
}

/// One notice alone, for a lane's queue of frames.
pub(crate) fn frame_of(lane: &Lane, notice: &Notice<'_>) -> Message {
    let mut frame = FrameWriter::default();
    frame.push(|out| notice.encode(out));
    frame.finish(Kind::Notices, delivery_id(lane, notice, None))
}

/// The same whenever the same delivery is made again after a crash. It rests on the origin and not
/// on the event's id, which a sender may have given to two events.
pub(crate) fn delivery_id(lane: &Lane, notice: &Notice<'_>, recipient: Option<&str>) -> Origin {
    let mut bytes = Vec::new();
    encode(
        &(notice.origin(), notice.replays(), lane, recipient),
        &mut bytes,
    );
    id_from(xxh3_128(&bytes))
}

pub(crate) fn id_from(hash: u128) -> Origin {
    Origin {
        producer: (hash >> 64) as u64,
        serial: hash as u64,
    }
}
