//! The record of which events were raised, and which of them were accepted.

use std::ops::Range;

#[derive(Default)]
pub(super) struct Ledger {
    /// Whether `csf raise` reported the event as accepted, indexed by event number.
    is_accepted: Vec<bool>,
    accepted_count: u64,
}

impl Ledger {
    /// Returns the numbers for `count` new events.
    pub(super) fn allocate(&mut self, count: u64) -> Range<u64> {
        let first = self.allocated_count();
        self.is_accepted.resize((first + count) as usize, false);
        first..first + count
    }

    pub(super) fn mark_accepted(&mut self, numbers: Range<u64>) {
        self.accepted_count += numbers.end - numbers.start;
        self.is_accepted[numbers.start as usize..numbers.end as usize].fill(true);
    }

    pub(super) fn allocated_count(&self) -> u64 {
        self.is_accepted.len() as u64
    }

    pub(super) fn accepted_count(&self) -> u64 {
        self.accepted_count
    }

    pub(super) fn accepted_numbers(&self) -> impl Iterator<Item = u64> {
        (0..self.allocated_count()).filter(|number| self.is_accepted[*number as usize])
    }
}
