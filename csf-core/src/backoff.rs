use std::time::Duration;

/// Delays that double with each failure, up to a longest one.
#[derive(Debug, Clone, Copy)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
}

impl Backoff {
    /// A series that starts at `first` and never passes `longest`.
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest }
    }

    /// The delay after `failures` failures in a row. Up to a quarter is taken off at random, so
    /// that those who failed together do not return together.
    pub fn delay(&self, failures: u32) -> Duration {
        let doubled = self
            .first
            .saturating_mul(1 << failures.saturating_sub(1).min(30));
        doubled
            .min(self.longest)
            .mul_f64(1.0 - fastrand::f64() / 4.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_up_to_the_longest_and_vary() {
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
            assert!(
                delays
                    .iter()
                    .all(|delay| (full * 0.75..=full).contains(delay)),
                "{delays:?}"
            );
            assert!(delays.iter().any(|delay| *delay != delays[0]));
        }
    }
}
