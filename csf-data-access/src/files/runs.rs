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
}

/// Runs that do not overlap, by their first origin.
#[derive(Debug, Default, Clone, Serialize, Deserialize)]
pub(super) struct Runs(BTreeMap<Origin, u64>);

impl Runs {
    /// The last run of `origin`'s producer that starts at or before it.
    fn before(&self, origin: Origin) -> Option<Run> {
        let (first, last) = self.0.range(..=origin).next_back()?;
        (first.producer == origin.producer).then_some(Run {
            first: *first,
            last: *last,
        })
    }

    pub(super) fn overlaps(&self, run: Run) -> bool {
        self.before(Origin {
            serial: run.last,
            ..run.first
        })
        .is_some_and(|known| known.last >= run.first.serial)
    }

    /// Joins the run with those that it touches.
    pub(super) fn insert(&mut self, mut run: Run) {
        while let Some(known) = self.before(Origin {
            serial: run.last.saturating_add(1),
            ..run.first
        }) && known.last.saturating_add(1) >= run.first.serial
        {
            self.0.remove(&known.first);
            run = Run {
                first: run.first.min(known.first),
                last: run.last.max(known.last),
            };
        }
        self.0.insert(run.first, run.last);
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Run> {
        self.0.iter().map(|(first, last)| Run {
            first: *first,
            last: *last,
        })
    }
}

/// The origins that a file has: always the latest `RETAINED` runs, and never more than twice as
/// many.
#[derive(Debug, Default, Clone, Serialize, Deserialize)]
pub(super) struct Written {
    older: Runs,
    newer: Runs,
}

impl Written {
    const RETAINED: usize = 100_000;

    pub(super) fn overlaps(&self, run: Run) -> bool {
        self.newer.overlaps(run) || self.older.overlaps(run)
    }

    pub(super) fn insert(&mut self, run: Run) {
        if self.newer.0.len() >= Self::RETAINED {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(run);
    }

    /// Joins each producer's runs into one, with the gaps between them.
    pub(super) fn coarsen(&mut self) {
        for runs in [&mut self.older, &mut self.newer] {
            let all: Vec<Run> = runs.iter().collect();
            let of_producers = all.chunk_by(|a, b| a.first.producer == b.first.producer);
            runs.0 = of_producers
                .map(|own| (own[0].first, own[own.len() - 1].last))
                .collect();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashSet;

    #[test]
    fn runs_agree_with_a_plain_set() {
        let mut dice = fastrand::Rng::with_seed(1);
        let (mut runs, mut plain) = (Runs::default(), HashSet::new());
        for _ in 0..2000 {
            let first = Origin {
                producer: dice.u64(0..3),
                serial: dice.u64(0..3000),
            };
            let run = Run {
                first,
                last: first.serial + dice.u64(0..6),
            };
            let members = || (first.serial..=run.last).map(|serial| (first.producer, serial));
            assert_eq!(
                runs.overlaps(run),
                members().any(|member| plain.contains(&member))
            );
            runs.insert(run);
            plain.extend(members());
        }
        assert_eq!(
            runs.iter()
                .map(|run| run.last - run.first.serial + 1)
                .sum::<u64>(),
            plain.len() as u64
        );
    }

    #[test]
    fn the_latest_runs_are_retained_and_memory_is_bounded() {
        let (mut written, run) = (Written::default(), |producer| {
            Run::single(Origin {
                producer,
                serial: 0,
            })
        });
        (0..250_000).for_each(|producer| written.insert(run(producer)));
        assert!((150_000..250_000).all(|producer| written.overlaps(run(producer))));
        assert!(!written.overlaps(run(0)));
    }
}
