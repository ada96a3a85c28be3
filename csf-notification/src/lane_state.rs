//! What the notifiers of a lane remember together, in a slot on the queue back end.

use crate::control::{Control, FailureCount, Stopped};
use crate::error_log::LogEntry;
use csf_core::describe;
use csf_core::internal::{FrameId, Origin};
use csf_message_handling::internal::encode;
use csf_queue::QueueError;
use csf_queue::internal::{Frame, FrameError, FrameKind, FrameWriter, Slot, SlotContent};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

/// A slot holds one frame. A NATS server may allow less than this.
pub(crate) const MAX_SLOT_BYTES: usize = 1 << 20;
const NEWER_STATE_DELAY: Duration = Duration::from_secs(30);
const CANNOT_READ: &str = "cannot read the state of a lane";

/// What a slot held when it was read.
struct Stored<T> {
    revision: u64,
    state: Result<T, FrameError>,
}

async fn read_stored<T: DeserializeOwned + Default>(slot: &Slot) -> Result<Stored<T>, QueueError> {
    let SlotContent { revision, value } = slot.read().await?;
    let decode = || {
        let frame = Frame::decode_as(FrameKind::LaneState, value.body())?;
        let record = frame.records().next().ok_or(FrameError::Newer)?;
        postcard::from_bytes(record).map_err(|_| FrameError::Newer)
    };
    let state = if revision == 0 {
        Ok(T::default())
    } else {
        decode()
    };
    Ok(Stored { revision, state })
}

/// Returns the state in a slot, or `None` if it is damaged or comes from a newer version.
pub(crate) async fn read<T: DeserializeOwned + Default>(
    slot: &Slot,
) -> Result<Option<T>, QueueError> {
    Ok(read_stored(slot).await?.state.ok())
}

/// What one call of the function that is given to [`update`] has done, with its result.
pub(crate) enum Update<R> {
    Changed(R),
    Unchanged(R),
}

/// Applies `change` to the state in a slot, and stores the new state unless another notifier has
/// stored one in between. In that case it starts again.
///
/// `change` may therefore get a state that it has changed already. Its second argument is the
/// slot's capacity in bytes.
pub(crate) async fn update<T, R>(
    control: &Control,
    slot: &Slot,
    mut change: impl FnMut(&mut T, usize) -> Update<R>,
) -> Result<R, Stopped>
where
    T: Serialize + DeserializeOwned + Default,
{
    let capacity = control
        .retry_until_stopped(CANNOT_READ, || slot.capacity())
        .await?;
    let mut failures = FailureCount::default();
    loop {
        let stored = control
            .retry_until_stopped(CANNOT_READ, || read_stored(slot))
            .await?;
        let mut state = match stored.state {
            Ok(state) => state,
            Err(error @ FrameError::Newer) => {
                let entry = LogEntry::new(
                    CANNOT_READ,
                    format_args!("{slot:?} makes its lane wait: {error}"),
                );
                control.errors.write(entry).await;
                control.sleep(NEWER_STATE_DELAY).await?;
                continue;
            }
            Err(error) => {
                let entry =
                    LogEntry::new(CANNOT_READ, format_args!("{slot:?} starts anew: {error}"));
                control.errors.write(entry).await;
                T::default()
            }
        };
        let result = match change(&mut state, capacity.min(MAX_SLOT_BYTES)) {
            Update::Changed(result) => result,
            Update::Unchanged(result) => return Ok(result),
        };
        let mut frame = FrameWriter::default();
        frame.push(|out| encode(&state, out));
        let value = frame.finish(FrameKind::LaneState, FrameId::from_hash(0));
        let delay = match slot.replace(stored.revision, value.body()).await {
            Ok(true) => return Ok(result),
            Ok(false) => Duration::from_millis(fastrand::u64(..10)),
            Err(error) => {
                let entry = LogEntry::new("cannot store the state of a lane", describe(&error));
                control.count_failure(&mut failures, entry).await;
                failures.delay()
            }
        };
        control.sleep(delay).await?;
    }
}

/// The origins of the latest events that a lane has handled. They let it recognise an event that
/// comes again after a crash. The order of the fields is the stored format.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Seen {
    blocks: VecDeque<Block>,
}

/// Some events of one producer in rising order, run-length encoded.
#[derive(Debug, Serialize, Deserialize)]
struct Block {
    first: Origin,
    last: u64,
    runs: Vec<Run>,
}

/// Consecutive serial numbers.
#[derive(Debug, Serialize, Deserialize)]
struct Run {
    /// How many numbers lie between the previous run and this one.
    gap: u32,
    length: u32,
}

impl Seen {
    const MAX_RUNS_PER_BLOCK: usize = 1000;
    /// How far back [`add`](Self::add) looks for a block of the same producer.
    const SEARCHED_BLOCKS: usize = 64;

    pub(crate) fn add(&mut self, origin: Origin) {
        let mut recent = self.blocks.iter_mut().rev().take(Self::SEARCHED_BLOCKS);
        if let Some(block) = recent.find(|block| block.first.producer == origin.producer)
            && block.runs.len() < Self::MAX_RUNS_PER_BLOCK
            && block.last < origin.serial
            && let Ok(gap) = u16::try_from(origin.serial - block.last - 1)
        {
            match block.runs.last_mut() {
                Some(run) if gap == 0 && run.length < u32::MAX => run.length += 1,
                _ => block.runs.push(Run {
                    gap: gap.into(),
                    length: 1,
                }),
            }
            block.last = origin.serial;
        } else {
            let runs = vec![Run { gap: 0, length: 1 }];
            self.blocks.push_back(Block {
                first: origin,
                last: origin.serial,
                runs,
            });
        }
    }

    /// Drops the oldest origins, until the rest take an eighth of a slot's capacity.
    pub(crate) fn forget_oldest(&mut self, capacity: usize) {
        let mut bytes = 0;
        let fits = |block: &&Block| {
            bytes += postcard::experimental::serialized_size(block).unwrap_or(0);
            bytes <= capacity / 8
        };
        let kept = self.blocks.iter().rev().take_while(fits).count();
        self.blocks.drain(..self.blocks.len() - kept);
    }

    /// Returns those of `origins` that have been seen.
    pub(crate) fn among(&self, origins: &BTreeSet<Origin>) -> BTreeSet<Origin> {
        let mut found = BTreeSet::new();
        for Block { first, last, runs } in &self.blocks {
            let at = |serial: u64| Origin { serial, ..*first };
            let whole_block = *first..=at(first.serial.max(*last));
            if origins.range(whole_block).next().is_none() {
                continue;
            }
            let mut next = first.serial;
            for run in runs {
                let start = next.saturating_add(run.gap.into());
                let end = start.saturating_add(run.length.saturating_sub(1).into());
                found.extend(origins.range(at(start)..=at(end)));
                next = end.saturating_add(1);
            }
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_knows_exactly_what_was_added_in_any_order() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut seen = Seen::default();
        let mut added = BTreeSet::new();
        let serials = (0..3000).chain([100_000, 100_001, u64::MAX - 1, u64::MAX]);
        let all: BTreeSet<_> = serials
            .flat_map(|serial| [1, 2].map(|producer| Origin { producer, serial }))
            .collect();
        let mut blocks: Vec<Vec<_>> = Vec::from_iter(&all).chunks(50).map(<[_]>::to_vec).collect();
        random.shuffle(&mut blocks);
        for origin in blocks
            .concat()
            .into_iter()
            .filter(|origin| origin.serial > 3000 || random.u8(..3) > 0)
        {
            seen.add(*origin);
            added.insert(*origin);
        }
        assert_eq!(seen.among(&all), added);
    }

    #[test]
    fn it_keeps_the_latest_fifty_thousand_scattered_events() {
        let mut seen = Seen::default();
        let origin = |number: u64| Origin {
            producer: 1,
            serial: 100 * number,
        };
        (0..200_000).for_each(|number| seen.add(origin(number)));
        seen.forget_oldest(MAX_SLOT_BYTES);
        assert_eq!(
            seen.among(&(150_000..200_000).chain([0]).map(origin).collect())
                .len(),
            50_000
        );
        assert!(postcard::to_stdvec(&seen).unwrap().len() <= (128 << 10) + 8);
    }
}
