//! Sets of origins, kept as ranges.

use csf_core::internal::Origin;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// Consecutive origins of one producer, both ends included.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Run {
    pub(super) first: Origin,
    pub(super) last: u64,
}

impl Run {
    pub(super) fn single(origin: Origin) -> Self {
        Self {
            first: origin,
            last: origin.serial,
        }
    }

    /// Returns the origin with this serial at the run's producer.
    fn origin_at(self, serial: u64) -> Origin {
        Origin {
            serial,
            ..self.first
        }
    }
}

/// Runs that do not overlap, by their first origin.
#[derive(Debug, Default, Clone, Serialize, Deserialize)]
pub(super) struct Runs(BTreeMap<Origin, u64>);

impl Runs {
    /// Returns the last run of the same producer that starts at or before `origin`.
    fn before(&self, origin: Origin) -> Option<Run> {
        let (first, last) = self.0.range(..=origin).next_back()?;
        (first.producer == origin.producer).then_some(Run {
            first: *first,
            last: *last,
        })
    }

    pub(super) fn overlaps(&self, run: Run) -> bool {
        let known = self.before(run.origin_at(run.last));
        known.is_some_and(|known| known.last >= run.first.serial)
    }

    /// Adds a run, and merges it with the runs that it overlaps or touches.
    pub(super) fn insert(&mut self, mut run: Run) {
        while let Some(known) = self.before(run.origin_at(run.last.saturating_add(1)))
            && known.last.saturating_add(1) >= run.first.serial
        {
            self.0.remove(&known.first);
            run = Run {
                first: run.first.min(known.first),
                last: run.last.max(known.last),
            };
        }
        self.0.insert(run.first, run.last);
    }

    fn len(&self) -> usize {
        self.0.len()
    }

    fn coarsen(&mut self) {
        let all: Vec<Run> = self.iter().collect();
        let by_producer = all.chunk_by(|a, b| a.first.producer == b.first.producer);
        self.0 = by_producer
            .map(|runs| (runs[0].first, runs[runs.len() - 1].last))
            .collect();
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Run> {
        self.0.iter().map(|(first, last)| Run {
            first: *first,
            last: *last,
        })
    }
}

/// The origins that a file has: always the latest `RETAINED_RUNS` runs, and never more than twice
/// as many.
#[derive(Debug, Default, Clone, Serialize, Deserialize)]
pub(super) struct Written {
    older: Runs,
    newer: Runs,
}

impl Written {
    const RETAINED_RUNS: usize = 100_000;

    pub(super) fn overlaps(&self, run: Run) -> bool {
        self.newer.overlaps(run) || self.older.overlaps(run)
    }

    pub(super) fn insert(&mut self, run: Run) {
        if self.newer.len() >= Self::RETAINED_RUNS {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(run);
    }

    /// Merges each producer's runs into one, which then also covers the gaps between them.
    pub(super) fn coarsen(&mut self) {
        self.older.coarsen();
        self.newer.coarsen();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashSet;

    #[test]
    fn runs_agree_with_a_plain_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut runs = Runs::default();
        let mut plain = HashSet::new();
        for _ in 0..2000 {
            let first = Origin {
                producer: rng.u64(0..3),
                serial: rng.u64(0..3000),
            };
            let run = Run {
                first,
                last: first.serial + rng.u64(0..6),
            };
            let members = || (first.serial..=run.last).map(|serial| (first.producer, serial));
            assert_eq!(
                runs.overlaps(run),
                members().any(|member| plain.contains(&member))
            );
            runs.insert(run);
            plain.extend(members());
        }
        let lengths = runs.iter().map(|run| run.last - run.first.serial + 1);
        assert_eq!(lengths.sum::<u64>(), plain.len() as u64);
    }

    #[test]
    fn the_latest_runs_are_retained_and_memory_is_bounded() {
        let mut written = Written::default();
        let run = |producer| {
            Run::single(Origin {
                producer,
                serial: 0,
            })
        };
        for producer in 0..250_000 {
            written.insert(run(producer));
        }
        assert!((150_000..250_000).all(|producer| written.overlaps(run(producer))));
        assert!(!written.overlaps(run(0)));
    }
}
