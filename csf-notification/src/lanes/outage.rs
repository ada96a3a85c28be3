//! What a lane knows of a destination that is down: when to probe it, and what to give up.
//!
//! Everything here is a pure function.

use super::retry::RetryContext;
use csf_core::Timestamp;
use std::time::Duration;

/// How often a waiting lane looks whether the tables have changed or a deadline has come.
const MAX_CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// A run of failures.
#[derive(Debug, Clone)]
pub(super) struct Outage {
    pub(super) failures: u32,
    pub(super) last_error: String,
    last_failure_at: Timestamp,
    probe_at: Timestamp,
    tables_version: u64,
}

impl Outage {
    /// Returns the outage after one more failure.
    pub(super) fn after_failure(earlier: Option<Self>, error: String, now: RetryContext) -> Self {
        let failures = earlier.map_or(1, |outage| outage.failures.saturating_add(1));
        Self {
            failures,
            last_error: error,
            last_failure_at: now.time,
            probe_at: now.time + now.backoff(failures),
            tables_version: now.tables_version,
        }
    }

    /// Returns true if the destination was still down when this delivery's deadline had passed.
    ///
    /// The delivery's age alone is not enough, since a notifier that was off for two days must
    /// still try.
    pub(super) fn has_outlasted(&self, routed_at: Timestamp, now: RetryContext) -> bool {
        now.policy.deadline(routed_at) <= self.last_failure_at
    }

    /// Returns true if this delivery should be tried now.
    pub(super) fn is_probe_due(&self, routed_at: Timestamp, now: RetryContext) -> bool {
        // A delivery at its deadline gets a last try soon, so that it reaches the fallback lane on
        // time.
        let earliest_retry = self.last_failure_at + now.policy.first_delay;
        let last_try_at = now.policy.deadline(routed_at).max(earliest_retry);
        let may_be_fixed = now.tables_version != self.tables_version;
        let was_clock_set_back = now.time < self.last_failure_at;
        now.time >= self.probe_at.min(last_try_at) || may_be_fixed || was_clock_set_back
    }

    /// Returns how long to wait before asking [`is_probe_due`](Self::is_probe_due) again.
    pub(super) fn check_again_in(&self, now: RetryContext) -> Duration {
        self.probe_at.since(now.time).min(MAX_CHECK_INTERVAL)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lanes::retry::tests::{at, time};

    /// Returns an outage with this many failures, the last of them at `second`.
    fn outage(failures: u32, second: u64) -> Outage {
        let fail = |earlier, _| Some(Outage::after_failure(earlier, "down".into(), at(second)));
        (0..failures).fold(None, fail).unwrap()
    }

    #[test]
    fn when_a_probe_is_due() {
        let with_new_tables = RetryContext {
            tables_version: 2,
            ..at(101)
        };
        for (case, outage, now, expected) in [
            ("before the backoff ends", outage(3, 100), at(107), false),
            ("when the backoff ends", outage(3, 100), at(108), true),
            (
                "after a change to the tables",
                outage(3, 100),
                with_new_tables,
                true,
            ),
            ("after the clock was set back", outage(3, 100), at(50), true),
            ("before the deadline", outage(9, 590), at(599), false),
            ("at the deadline", outage(9, 590), at(600), true),
            (
                "at the deadline, just after a failure",
                outage(9, 599),
                at(600),
                false,
            ),
            ("one first delay later", outage(9, 599), at(601), true),
        ] {
            assert_eq!(outage.is_probe_due(time(0), now), expected, "{case}");
        }
    }

    #[test]
    fn only_a_failure_after_the_deadline_gives_a_delivery_up() {
        assert!(!outage(1, 599).has_outlasted(time(0), at(9000)));
        assert!(outage(1, 600).has_outlasted(time(0), at(600)));
    }
}
