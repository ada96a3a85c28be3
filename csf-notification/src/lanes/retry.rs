//! When a delivery is tried again, and when it is given up.
//!
//! Everything here is a pure function. The caller reads the clock and draws the jitter.

use crate::failure::Failure;
use csf_core::internal::BackoffExt;
use csf_core::{Backoff, Timestamp};
use std::time::Duration;

/// The rules of one lane.
#[derive(Debug, Clone, Copy)]
pub(super) struct RetryPolicy {
    pub(super) first_delay: Duration,
    pub(super) max_delay: Duration,
    pub(super) give_up_after: Duration,
}

/// The inputs of a retry decision at one moment.
#[derive(Debug, Clone, Copy)]
pub(super) struct RetryContext {
    pub(super) time: Timestamp,
    pub(super) policy: RetryPolicy,
    /// Changes when an operator changes the destination tables.
    pub(super) tables_version: u64,
    /// A random number from 0 to 1, so that deliveries that failed together do not return together.
    pub(super) jitter: f64,
}

/// What follows a failed attempt.
#[derive(Debug, PartialEq)]
pub(super) enum AfterFailure {
    RetryAfter(Duration),
    /// The delivery becomes a dead letter with this error.
    DeadLetter(String),
}

impl RetryPolicy {
    /// Returns when a delivery is given up if it still fails.
    pub(super) fn deadline(self, routed_at: Timestamp) -> Timestamp {
        routed_at + self.give_up_after
    }

    /// Returns the error of a dead letter whose deadline has passed.
    pub(super) fn give_up_error(self, last_error: &str) -> String {
        let duration = humantime::format_duration(self.give_up_after);
        format!("gave up after {duration}: {last_error}")
    }
}

impl RetryContext {
    /// Returns the delay after this many failures in a row.
    pub(super) fn backoff(self, failures: u32) -> Duration {
        let backoff = Backoff::new(self.policy.first_delay, self.policy.max_delay);
        backoff.delay_with_jitter(failures, self.jitter)
    }

    pub(super) fn is_past_deadline(self, routed_at: Timestamp) -> bool {
        self.policy.deadline(routed_at) <= self.time
    }
}

pub(super) fn after_failure(
    failure: &Failure,
    attempts: u32,
    routed_at: Timestamp,
    now: RetryContext,
) -> AfterFailure {
    if failure.is_permanent() {
        return AfterFailure::DeadLetter(failure.message.clone());
    }
    if now.is_past_deadline(routed_at) {
        return AfterFailure::DeadLetter(now.policy.give_up_error(&failure.message));
    }
    // The delay ends at the deadline, so that the event reaches the fallback lane on time.
    let time_left = now.policy.deadline(routed_at).since(now.time);
    AfterFailure::RetryAfter(now.backoff(attempts).max(failure.wait).min(time_left))
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub(in crate::lanes) fn time(second: u64) -> Timestamp {
        Timestamp::from_micros(0) + Duration::from_secs(second)
    }

    /// Delays start at 2 seconds and end at 60. The deadline is 600 seconds after the routing.
    pub(in crate::lanes) fn at(second: u64) -> RetryContext {
        let policy = RetryPolicy {
            first_delay: Duration::from_secs(2),
            max_delay: Duration::from_secs(60),
            give_up_after: Duration::from_secs(600),
        };
        RetryContext {
            time: time(second),
            policy,
            tables_version: 1,
            jitter: 0.0,
        }
    }

    #[test]
    fn what_follows_a_failure() {
        let retry = |seconds| AfterFailure::RetryAfter(Duration::from_secs(seconds));
        let dead = |error: &str| AfterFailure::DeadLetter(error.into());
        let busy = Failure::temporary("busy");
        let throttled = busy.clone().retry_after(Duration::from_secs(100));
        let down = Failure::unreachable("down");
        let refused = Failure::permanent("refused");
        for (failure, attempts, second, expected) in [
            (&busy, 1, 0, retry(2)),
            (&busy, 3, 10, retry(8)),
            (&down, 3, 10, retry(8)),
            (&busy, u32::MAX, 10, retry(60)),
            (&throttled, 1, 0, retry(100)),
            (&throttled, 1, 570, retry(30)),
            (&busy, 9, 599, retry(1)),
            (&busy, 1, 600, dead("gave up after 10m: busy")),
            (&refused, 1, 0, dead("refused")),
            (&refused, 1, 600, dead("refused")),
        ] {
            let decision = after_failure(failure, attempts, time(0), at(second));
            assert_eq!(
                decision, expected,
                "{failure}, attempt {attempts} at {second} s"
            );
        }
    }

    #[test]
    fn jitter_takes_up_to_a_quarter_off() {
        let now = RetryContext {
            jitter: 1.0,
            ..at(0)
        };
        assert_eq!(now.backoff(2), Duration::from_secs(3));
    }
}
