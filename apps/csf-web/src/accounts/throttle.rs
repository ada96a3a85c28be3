//! How often a name's password may be guessed: five times at once, and then twice a minute.

use csf_core::internal::lock;
use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

const AT_ONCE: u32 = 5;
const INTERVAL: Duration = Duration::from_secs(30);
const MOST_NAMES: usize = 50_000;

/// For each name, when its attempts will all be forgiven.
#[derive(Default)]
pub(super) struct Throttle(Mutex<HashMap<String, Instant>>);

impl Throttle {
    /// Counts an attempt before it is made, so that many at once gain nothing. The error is how
    /// long to wait.
    pub(super) fn admit(&self, name: &str, now: Instant) -> Result<(), Duration> {
        let mut names = lock(&self.0);
        if names.len() >= MOST_NAMES {
            names.retain(|_, forgiven_at| *forgiven_at > now);
        }
        let debt = match names.get(name) {
            None if names.len() >= MOST_NAMES => return Err(INTERVAL),
            known => known.map_or(Duration::ZERO, |forgiven_at| {
                forgiven_at.saturating_duration_since(now)
            }),
        };
        if debt > INTERVAL * (AT_ONCE - 1) {
            return Err(debt - INTERVAL * (AT_ONCE - 1));
        }
        names.insert(name.into(), now + debt + INTERVAL);
        Ok(())
    }

    pub(super) fn forgive(&self, name: &str) {
        lock(&self.0).remove(name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn five_attempts_are_free_and_then_one_comes_back_every_half_minute() {
        let (throttle, start) = (Throttle::default(), Instant::now());
        let admitted = |name, seconds| {
            (0..9)
                .filter(|_| {
                    throttle
                        .admit(name, start + Duration::from_secs(seconds))
                        .is_ok()
                })
                .count()
        };
        assert_eq!(
            [
                admitted("a", 0),
                admitted("b", 0),
                admitted("a", 29),
                admitted("a", 30),
                admitted("a", 1000)
            ],
            [5, 5, 0, 1, 5]
        );
        assert_eq!(
            throttle.admit("b", start + Duration::from_secs(10)),
            Err(Duration::from_secs(20))
        );
    }
}
