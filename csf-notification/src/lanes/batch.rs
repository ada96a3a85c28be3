//! What is left to do for one batch of a lane to a file or a table.

use crate::dead::DeadLetter;
use csf_message_handling::Notice;
use csf_message_handling::internal::NoticeExt;
use csf_queue::internal::FrameWriter;

/// How many single events may fail in a row, with no explanation, before the destination counts as
/// down.
const MAX_SUSPECTS: usize = 8;

/// What the attempts have shown of a destination that refuses events with no explanation.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Evidence {
    None,
    /// The destination has refused a part of the batch.
    Refused,
    /// It has taken another part since, so it is up and refuses only certain events.
    RefusesSomeEvents,
}

pub(super) struct Batch<'n> {
    /// The last is next. A refused part is halved until the events at fault stand alone.
    parts: Vec<&'n [Notice<'n>]>,
    /// The events that have failed alone since the last success, with no explanation.
    pub(super) suspects: Vec<Notice<'n>>,
    pub(super) evidence: Evidence,
    pub(super) dead_letters: Vec<DeadLetter>,
}

impl<'n> Batch<'n> {
    pub(super) fn new(notices: &'n [Notice<'n>]) -> Self {
        let mut batch = Self {
            parts: Vec::new(),
            suspects: Vec::new(),
            evidence: Evidence::None,
            dead_letters: Vec::new(),
        };
        batch.put_back(notices);
        batch
    }

    /// `None` once nothing is left, or once so many events have failed that trying more is of no
    /// use now.
    pub(super) fn next_part(&mut self) -> Option<&'n [Notice<'n>]> {
        if self.suspects.len() < MAX_SUSPECTS {
            self.parts.pop()
        } else {
            None
        }
    }

    pub(super) fn put_back(&mut self, part: &'n [Notice<'n>]) {
        if !part.is_empty() {
            self.parts.push(part);
        }
    }

    pub(super) fn put_back_split(&mut self, part: &'n [Notice<'n>], at: usize) {
        let (first, second) = part.split_at(at);
        self.put_back(second);
        self.put_back(first);
    }

    /// Sets an event aside, and picks another to try alone. The neighbours of a bad event are often
    /// bad too, so the pick is the newest event at first, and a random one after that.
    pub(super) fn suspect(&mut self, notice: Notice<'n>) {
        self.suspects.push(notice);
        if self.parts.is_empty() {
            return;
        }
        let is_first = self.suspects.len() == 1;
        let index = if is_first {
            0
        } else {
            fastrand::usize(..self.parts.len())
        };
        let part = self.parts[index];
        let position = if is_first {
            part.len() - 1
        } else {
            fastrand::usize(..part.len())
        };
        let others = [&part[position + 1..], &part[..position]]
            .into_iter()
            .filter(|rest| !rest.is_empty());
        self.parts.splice(index..=index, others);
        self.parts.push(&part[position..=position]);
    }

    /// Copies of the events that are neither delivered nor dead letters.
    pub(super) fn undecided(&self) -> FrameWriter {
        let mut undecided = FrameWriter::default();
        for notice in self
            .suspects
            .iter()
            .chain(self.parts.iter().rev().copied().flatten())
        {
            undecided.push(|out| notice.encode(out));
        }
        undecided
    }
}
