//! How many events one attempt takes, for a destination that has timed out on more.

use std::time::Duration;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct BatchSize {
    max_events: usize,
    /// How long the last attempt ran that timed out.
    time_limit: Duration,
}

impl BatchSize {
    pub(super) const UNLIMITED: Self = Self {
        max_events: usize::MAX,
        time_limit: Duration::MAX,
    };

    pub(super) fn max_events(self) -> usize {
        self.max_events
    }

    /// Each time-out wastes its whole time, so the size falls quickly.
    pub(super) fn after_time_out(events: usize, elapsed: Duration) -> Self {
        Self {
            max_events: (events / 4).max(1),
            time_limit: elapsed,
        }
    }

    /// The size doubles only if twice the work would still be well within the time limit.
    pub(super) fn after_success(self, events: usize, elapsed: Duration) -> Self {
        let has_time_to_spare = events >= self.max_events && elapsed < self.time_limit / 3;
        Self {
            max_events: if has_time_to_spare {
                events.saturating_mul(2)
            } else {
                self.max_events
            },
            ..self
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_size_grows_only_after_a_full_batch_that_was_quick() {
        let size = BatchSize::after_time_out(400, Duration::from_secs(3));
        for (events, millis, expected) in [(100, 900, 200), (100, 1100, 100), (99, 10, 100)] {
            let next = size.after_success(events, Duration::from_millis(millis));
            assert_eq!(
                next.max_events(),
                expected,
                "{events} events in {millis} ms"
            );
        }
    }

    #[test]
    fn one_event_is_always_tried() {
        assert_eq!(BatchSize::after_time_out(1, Duration::ZERO).max_events(), 1);
    }
}
