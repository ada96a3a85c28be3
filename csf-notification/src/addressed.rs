//! One event for one recipient, as a queue message.
//!
//! The message is a frame with two records, an [`Address`] and a notice. A delivery that has been
//! readdressed has a third record, which says how often.

use csf_core::internal::FrameId;
use csf_message_handling::internal::{NoticeExt, encode};
use csf_message_handling::{Lane, Notice};
use csf_queue::Message;
use csf_queue::internal::{Frame, FrameError, FrameKind, FrameWriter};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

/// For a larger group, a delivery does not remember who else was addressed.
const MAX_REMEMBERED_RECIPIENTS: usize = 2000;

/// The order of the fields is the stored format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Address {
    pub(crate) recipient: String,
    /// A hash of each recipient that the event was addressed to in this lane.
    original_recipients: Vec<u32>,
}

fn fingerprint(recipient: &str) -> u32 {
    xxh3_64(recipient.to_lowercase().as_bytes()) as u32
}

impl Address {
    /// Returns one address for each of the recipients.
    pub(crate) fn all(recipients: &[String]) -> Vec<Self> {
        let mut original_recipients = Vec::new();
        if recipients.len() <= MAX_REMEMBERED_RECIPIENTS {
            original_recipients.extend(recipients.iter().map(|recipient| fingerprint(recipient)));
        }
        let address = |recipient: &String| Self {
            recipient: recipient.clone(),
            original_recipients: original_recipients.clone(),
        };
        recipients.iter().map(address).collect()
    }

    /// Returns the same address without its list of the other recipients, which may be long.
    pub(crate) fn alone(&self) -> Self {
        Self {
            recipient: self.recipient.clone(),
            original_recipients: Vec::new(),
        }
    }

    /// Returns how many recipients the event was addressed to.
    pub(crate) fn group_size(&self) -> usize {
        match self.original_recipients.len() {
            0 => MAX_REMEMBERED_RECIPIENTS,
            count => count,
        }
    }

    /// Returns who takes the place of a recipient that has left: those who have joined since. So a
    /// corrected address gets the mail, and nobody who has had the mail gets it again.
    pub(crate) fn successors(&self, current_recipients: &[String]) -> Vec<Self> {
        if self.original_recipients.is_empty() {
            return Vec::new();
        }
        let mut successors = Self::all(current_recipients);
        successors.retain(|address| {
            !self
                .original_recipients
                .contains(&fingerprint(&address.recipient))
        });
        successors
    }

    pub(crate) fn message(&self, lane: &Lane, notice: &Notice<'_>) -> Message {
        let id = delivery_id(lane, notice, Some(&self.recipient));
        self.frame(notice).finish(FrameKind::Addressed, id)
    }

    /// The count is part of the message's id. Without it, the queue would drop a delivery that
    /// comes back to an earlier recipient as a repeat.
    pub(crate) fn readdressed_message(
        &self,
        lane: &Lane,
        notice: &Notice<'_>,
        readdressings: u32,
    ) -> Message {
        let mut frame = self.frame(notice);
        frame.push(|out| encode(&readdressings, out));
        let id = delivery_id(lane, notice, Some(&self.recipient));
        frame.finish(FrameKind::Addressed, id.after(readdressings.into()))
    }

    fn frame(&self, notice: &Notice<'_>) -> FrameWriter {
        let mut frame = FrameWriter::default();
        frame.push(|out| encode(self, out));
        frame.push(|out| notice.encode(out));
        frame
    }
}

/// The records of one addressed frame.
pub(crate) struct Addressed<'a> {
    pub(crate) address: Address,
    pub(crate) notice: Notice<'a>,
    pub(crate) readdressings: u32,
}

impl<'a> Addressed<'a> {
    pub(crate) fn decode(frame: &'a Frame) -> Result<Self, FrameError> {
        let mut records = frame.records();
        let mut decode = || {
            Some(Self {
                address: postcard::from_bytes(records.next()?).ok()?,
                notice: Notice::decode(records.next()?)?,
                readdressings: records
                    .next()
                    .and_then(|record| postcard::from_bytes(record).ok())
                    .unwrap_or(0),
            })
        };
        decode().ok_or(FrameError::Malformed("its delivery cannot be read"))
    }
}

/// Returns a frame with one notice, for a lane's queue of frames.
pub(crate) fn frame_of(lane: &Lane, notice: &Notice<'_>) -> Message {
    let mut frame = FrameWriter::default();
    frame.push(|out| notice.encode(out));
    frame.finish(FrameKind::Notices, delivery_id(lane, notice, None))
}

/// Returns an id that is the same whenever the same delivery is made again after a crash.
///
/// It derives from the origin and not from the event's id, which a producer may have used twice.
pub(crate) fn delivery_id(lane: &Lane, notice: &Notice<'_>, recipient: Option<&str>) -> FrameId {
    let mut bytes = Vec::new();
    encode(
        &(notice.origin(), notice.replays(), lane, recipient),
        &mut bytes,
    );
    FrameId::from_hash(xxh3_128(&bytes))
}
