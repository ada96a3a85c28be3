//! Limits how often the password of a name may be guessed: five times at once, and then twice a
//! minute.

use csf_core::internal::lock;
use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

const BURST_ATTEMPTS: u32 = 5;
/// After each such interval, a name gets one attempt back.
const REFILL_INTERVAL: Duration = Duration::from_secs(30);
const MAX_NAMES: usize = 50_000;

/// A token bucket for each user name.
#[derive(Default)]
pub(super) struct Throttle {
    /// When each name will have all its attempts back.
    refilled_at: Mutex<HashMap<String, Instant>>,
}

impl Throttle {
    /// Counts an attempt before it is made, so that sending many at once gains nothing. If the
    /// attempt is not allowed, the error says how long to wait.
    pub(super) fn count_attempt(&self, name: &str, now: Instant) -> Result<(), Duration> {
        let mut names = lock(&self.refilled_at);
        if names.len() >= MAX_NAMES {
            names.retain(|_, refilled_at| *refilled_at > now);
        }
        let until_refilled = match names.get(name) {
            Some(refilled_at) => refilled_at.saturating_duration_since(now),
            None if names.len() >= MAX_NAMES => return Err(REFILL_INTERVAL),
            None => Duration::ZERO,
        };
        let allowance = REFILL_INTERVAL * (BURST_ATTEMPTS - 1);
        if until_refilled > allowance {
            return Err(until_refilled - allowance);
        }
        names.insert(name.into(), now + until_refilled + REFILL_INTERVAL);
        Ok(())
    }

    /// Gives a name all its attempts back.
    pub(super) fn reset(&self, name: &str) {
        lock(&self.refilled_at).remove(name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn five_attempts_are_free_and_then_one_comes_back_every_half_minute() {
        let throttle = Throttle::default();
        let start = Instant::now();
        let attempt =
            |name, seconds| throttle.count_attempt(name, start + Duration::from_secs(seconds));
        let allowed_of_nine =
            |name, seconds| (0..9).filter(|_| attempt(name, seconds).is_ok()).count();
        assert_eq!(allowed_of_nine("a", 0), 5);
        assert_eq!(allowed_of_nine("b", 0), 5);
        assert_eq!(allowed_of_nine("a", 29), 0);
        assert_eq!(allowed_of_nine("a", 30), 1);
        assert_eq!(allowed_of_nine("a", 1000), 5);
        assert_eq!(attempt("b", 10), Err(Duration::from_secs(20)));
    }
}
