//! Delays whose length depends on the seed.

use std::ops::Range;
use std::time::Duration;

/// Sleeps for a random number of milliseconds in this range.
pub(super) fn sleep_random(rng: &mut fastrand::Rng, millis: Range<u64>) {
    std::thread::sleep(Duration::from_millis(rng.u64(millis)));
}
