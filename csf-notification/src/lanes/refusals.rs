//! Tells a receiver that refuses a few events from one that refuses everything.
//!
//! A refusal such as 400 makes a dead letter. After many alike in a row, the receiver is the
//! likelier cause, so further refused deliveries are kept and the lane only probes. Once any
//! delivery gets through, those that are refused again become dead letters after all.

use std::collections::HashSet;
use std::time::Duration;

/// How many deliveries in a row may become dead letters for one status.
const MAX_IN_A_ROW: usize = 10;
const MAX_REMEMBERED: usize = 100_000;
/// The time between two probes. It stays short, since a good event may wait behind the bad ones.
pub(super) const PROBE_INTERVAL: Duration = Duration::from_millis(250);

/// What becomes of a refused delivery.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    DeadLetter,
    Keep,
}

#[derive(Debug, Default)]
pub(super) struct Refusals {
    code: u16,
    in_a_row: usize,
    /// The deliveries that have been kept since the last success.
    kept: HashSet<u64>,
    /// The deliveries that were kept before a success.
    kept_earlier: HashSet<u64>,
}

impl Refusals {
    /// Returns true while the lane should make one attempt at a time.
    pub(super) fn is_probing(&self) -> bool {
        self.in_a_row >= MAX_IN_A_ROW
    }

    /// Takes the success of a delivery, which its sequence number identifies.
    pub(super) fn succeed(&mut self, sequence: u64) {
        self.in_a_row = 0;
        if self.kept_earlier.len() >= MAX_REMEMBERED {
            self.kept_earlier.clear();
        }
        self.kept_earlier.extend(self.kept.drain());
        self.kept_earlier.remove(&sequence);
    }

    pub(super) fn refuse(&mut self, sequence: u64, code: u16) -> Verdict {
        if self.kept_earlier.remove(&sequence) {
            return Verdict::DeadLetter;
        }
        if self.code != code && !self.is_probing() {
            self.code = code;
            self.in_a_row = 0;
        }
        if !self.is_probing() {
            self.in_a_row += 1;
            return Verdict::DeadLetter;
        }
        if self.kept.len() < MAX_REMEMBERED {
            self.kept.insert(sequence);
        }
        Verdict::Keep
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dead_letters(refusals: &mut Refusals, sequences: std::ops::Range<u64>, code: u16) -> usize {
        sequences
            .filter(|sequence| refusals.refuse(*sequence, code) == Verdict::DeadLetter)
            .count()
    }

    #[test]
    fn only_a_long_run_of_one_status_is_blamed_on_the_receiver() {
        let mut refusals = Refusals::default();
        assert_eq!(dead_letters(&mut refusals, 0..9, 400), 9);
        assert_eq!(dead_letters(&mut refusals, 9..18, 413), 9);
        refusals.succeed(18);
        assert_eq!(dead_letters(&mut refusals, 20..50, 413), 10);
        assert!(refusals.is_probing());
        assert_eq!(dead_letters(&mut refusals, 30..50, 413), 0);
    }

    #[test]
    fn after_a_success_the_kept_deliveries_that_fail_again_are_at_fault() {
        let mut refusals = Refusals::default();
        dead_letters(&mut refusals, 0..50, 400);
        refusals.succeed(50);
        assert_eq!(dead_letters(&mut refusals, 10..50, 400), 40);
        assert!(!refusals.is_probing());
    }
}
