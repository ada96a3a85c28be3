//! How fast deliveries may go to one receiver: at the operator's rate, and at one that is learned.
//!
//! When the receiver says that we are too fast, the time between two attempts doubles. Each success
//! takes a twentieth off it. Everything here is a function of the state and the time it is given.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// The time between two attempts after the receiver has first complained.
const FIRST_LEARNED_INTERVAL: Duration = Duration::from_millis(250);
const MAX_LEARNED_INTERVAL: Duration = Duration::from_secs(60);
/// Below this, the learned interval is forgotten.
const MIN_LEARNED_INTERVAL: Duration = Duration::from_millis(2);

/// What limits one lane's attempts.
#[derive(Debug, Clone)]
pub(crate) struct SendLimits {
    /// How many attempts the lane makes at the same time.
    pub(crate) concurrency: usize,
    /// The time that the operator or the format puts between two attempts.
    pub(crate) interval: Duration,
    /// The pace of a receiver that other lanes may send to as well.
    pub(crate) shared_pace: Option<Arc<Mutex<Pace>>>,
}

#[derive(Debug, Default)]
pub(crate) struct Pace {
    learned: Duration,
    last_start: Option<Instant>,
    /// An attempt that began before this does not slow us down again.
    slowed_at: Option<Instant>,
}

impl Pace {
    /// Returns how long the next attempt must wait.
    pub(crate) fn wait(&self, interval: Duration, now: Instant) -> Duration {
        let due = |last_start| last_start + interval.max(self.learned);
        self.last_start
            .map_or(now, due)
            .saturating_duration_since(now)
    }

    pub(crate) fn start(&mut self, now: Instant) {
        self.last_start = Some(now);
    }

    /// Takes back the start of an attempt that has sent nothing.
    pub(crate) fn undo_start(&mut self, started_at: Instant) {
        self.last_start
            .take_if(|last_start| *last_start == started_at);
    }

    pub(crate) fn speed_up(&mut self) {
        self.learned -= self.learned / 20;
        if self.learned < MIN_LEARNED_INTERVAL {
            self.learned = Duration::ZERO;
        }
    }

    /// Takes a complaint about an attempt that began at `started_at`.
    pub(crate) fn slow_down(&mut self, interval: Duration, started_at: Instant, now: Instant) {
        if self
            .slowed_at
            .is_some_and(|slowed_at| started_at < slowed_at)
        {
            return;
        }
        self.slowed_at = Some(now);
        let current = interval.max(self.learned);
        let slower = if current.is_zero() {
            FIRST_LEARNED_INTERVAL
        } else {
            2 * current
        };
        self.learned = slower.min(MAX_LEARNED_INTERVAL);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends 500 deliveries to a receiver that takes one in each `limit`, and returns the number of
    /// refusals and the time taken.
    fn send_backlog(interval: Duration, limit: Duration) -> (u32, Duration) {
        let start = Instant::now();
        let mut now = start;
        let mut accepts_at = start;
        let mut pace = Pace::default();
        let mut refusals = 0;
        for _ in 0..500 {
            loop {
                now += pace.wait(interval, now);
                pace.start(now);
                if now >= accepts_at {
                    accepts_at = now + limit;
                    break pace.speed_up();
                }
                refusals += 1;
                pace.slow_down(interval, now, now);
            }
        }
        (refusals, now - start)
    }

    #[test]
    fn the_pace_settles_near_the_receivers_limit() {
        for limit in [10, 500, 5000].map(Duration::from_millis) {
            let (refusals, time) = send_backlog(Duration::ZERO, limit);
            assert!(refusals < 50, "{refusals} refusals at {limit:?}");
            assert!(time < 500 * limit * 5 / 2, "{time:?} at {limit:?}");
        }
    }

    #[test]
    fn a_set_rate_is_kept_exactly() {
        let second = Duration::from_secs(1);
        assert_eq!(send_backlog(second, second), (0, 499 * second));
    }

    #[test]
    fn attempts_that_are_refused_together_slow_the_pace_once() {
        let start = Instant::now();
        let mut pace = Pace::default();
        pace.start(start);
        for _ in 0..8 {
            pace.slow_down(Duration::ZERO, start, start + Duration::from_millis(1));
        }
        assert_eq!(pace.wait(Duration::ZERO, start), FIRST_LEARNED_INTERVAL);
        pace.undo_start(start);
        assert_eq!(pace.wait(Duration::ZERO, start), Duration::ZERO);
    }
}
