use std::time::Duration;

/// Exponential backoff: delays that double with each failure, up to a maximum.
#[derive(Debug, Clone, Copy)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
}

impl Backoff {
    /// Creates a series of delays that starts at `first` and never exceeds `longest`.
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest }
    }

    /// Returns the delay after `failures` consecutive failures.
    ///
    /// Up to a quarter is taken off at random, so that callers that failed together do not retry
    /// together.
    pub fn delay(&self, failures: u32) -> Duration {
        self.delay_with_jitter(failures, fastrand::f64())
    }
}

/// What the other CSF crates need of [`Backoff`] beyond its public API.
pub trait BackoffExt {
    /// Does what [`Backoff::delay`] does, with the caller's random number from 0 to 1.
    fn delay_with_jitter(&self, failures: u32, jitter: f64) -> Duration;
}

impl BackoffExt for Backoff {
    fn delay_with_jitter(&self, failures: u32, jitter: f64) -> Duration {
        let doublings = failures.saturating_sub(1).min(30);
        let full_delay = self.first.saturating_mul(1 << doublings).min(self.longest);
        full_delay.mul_f64(1.0 - jitter / 4.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_up_to_the_maximum_and_vary() {
        let backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(300));
        for (failures, full) in [
            (1, 1.0),
            (2, 2.0),
            (5, 16.0),
            (10, 300.0),
            (u32::MAX, 300.0),
        ] {
            let delays: Vec<f64> = (0..50)
                .map(|_| backoff.delay(failures).as_secs_f64())
                .collect();
            for delay in &delays {
                assert!((full * 0.75..=full).contains(delay), "{delays:?}");
            }
            assert!(delays.iter().any(|delay| *delay != delays[0]));
        }
    }
}
