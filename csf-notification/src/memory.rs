//! What the notifiers of a lane remember together, in a slot on the queue back end.

use crate::addressed::id_from;
use crate::service::{Context, Stopped};
use csf_core::internal::Origin;
use csf_message_handling::internal::encode;
use csf_queue::QueueError;
use csf_queue::internal::{Frame, FrameError, FrameWriter, Kind, Slot};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

const NEWER_PAUSE: Duration = Duration::from_secs(30);
/// A slot holds one frame. A NATS server may allow less.
pub(crate) const MAX_SLOT_BYTES: usize = 1 << 20;

/// A slot's revision and content.
pub(crate) async fn recall<T: DeserializeOwned + Default>(
    slot: &Slot,
) -> Result<(u64, Result<T, FrameError>), QueueError> {
    let (revision, value) = slot.read().await?;
    let decode = || {
        let frame = Frame::decode_as(Kind::Memory, value.body())?;
        frame
            .records()
            .next()
            .and_then(|record| postcard::from_bytes(record).ok())
            .ok_or(FrameError::Newer)
    };
    Ok((
        revision,
        if revision == 0 {
            Ok(T::default())
        } else {
            decode()
        },
    ))
}

/// Applies `change` until that has become the slot's content with no other notifier in between. It
/// may therefore be given a content that it has changed already. It also gets the slot's capacity
/// in bytes, and says whether it changed anything.
pub(crate) async fn update<T, R>(
    context: &Context,
    slot: &Slot,
    mut change: impl FnMut(&mut T, usize) -> (bool, R),
) -> Result<R, Stopped>
where
    T: Serialize + DeserializeOwned + Default,
{
    let capacity = context
        .persist("read what a lane remembers", || slot.capacity())
        .await?
        .min(MAX_SLOT_BYTES);
    let mut failures = 0;
    loop {
        let (revision, mut content) = match context
            .persist("read what a lane remembers", || recall(slot))
            .await?
        {
            (revision, Ok(content)) => (revision, content),
            (_, Err(error @ FrameError::Newer)) => {
                context
                    .errors
                    .write(format!(
                        "{slot:?} cannot be read, so its lane waits: {error}"
                    ))
                    .await;
                context.sleep(NEWER_PAUSE).await?;
                continue;
            }
            (revision, Err(error)) => {
                context
                    .errors
                    .write(format!("{slot:?} cannot be read, and starts anew: {error}"))
                    .await;
                (revision, T::default())
            }
        };
        let (is_changed, outcome) = change(&mut content, capacity);
        if !is_changed {
            return Ok(outcome);
        }
        let mut frame = FrameWriter::default();
        frame.push(|out| encode(&content, out));
        match slot
            .replace(revision, frame.finish(Kind::Memory, id_from(0)).body())
            .await
        {
            Ok(true) => return Ok(outcome),
            Ok(false) => {
                context
                    .sleep(Duration::from_millis(fastrand::u64(..10)))
                    .await?
            }
            Err(error) => {
                context
                    .after_queue_failure("keep what a lane remembers", &error, &mut failures)
                    .await?
            }
        }
    }
}

/// The latest events that were dealt with, so that one that comes again after a crash is known.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Seen(VecDeque<Stretch>);

/// Some events of one producer, in rising order. Each run is its distance from the last, and its
/// length.
#[derive(Debug, Serialize, Deserialize)]
struct Stretch {
    first: Origin,
    last: u64,
    runs: Vec<(u32, u32)>,
}

impl Seen {
    const RUNS_IN_A_STRETCH: usize = 1000;

    pub(crate) fn add(&mut self, origin: Origin) {
        let latest = self
            .0
            .iter_mut()
            .rev()
            .take(64)
            .find(|stretch| stretch.first.producer == origin.producer);
        if let Some(stretch) = latest.filter(|stretch| {
            stretch.runs.len() < Self::RUNS_IN_A_STRETCH && stretch.last < origin.serial
        }) && let Ok(gap) = u16::try_from(origin.serial - stretch.last - 1)
        {
            match stretch.runs.last_mut() {
                Some((_, length)) if gap == 0 && *length < u32::MAX => *length += 1,
                _ => stretch.runs.push((gap.into(), 1)),
            }
            stretch.last = origin.serial;
        } else {
            self.0.push_back(Stretch {
                first: origin,
                last: origin.serial,
                runs: vec![(0, 1)],
            });
        }
    }

    /// Keeps to an eighth of a slot's capacity.
    pub(crate) fn forget_oldest(&mut self, capacity: usize) {
        let mut bytes = 0;
        let fits = |stretch: &&Stretch| {
            bytes += postcard::experimental::serialized_size(stretch).unwrap_or(0);
            bytes <= capacity / 8
        };
        let kept = self.0.iter().rev().take_while(fits).count();
        self.0.drain(..self.0.len() - kept);
    }

    /// Those of these that it has.
    pub(crate) fn among(&self, origins: &BTreeSet<Origin>) -> BTreeSet<Origin> {
        let mut found = BTreeSet::new();
        for Stretch { first, last, runs } in &self.0 {
            let at = |serial: u64| Origin { serial, ..*first };
            if origins
                .range(*first..=at(first.serial.max(*last)))
                .next()
                .is_some()
            {
                let mut next = first.serial;
                for (gap, length) in runs {
                    let start = next.saturating_add((*gap).into());
                    let end = start.saturating_add(length.saturating_sub(1).into());
                    found.extend(origins.range(at(start)..=at(end)));
                    next = end.saturating_add(1);
                }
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
        let (mut dice, mut seen, mut added) = (
            fastrand::Rng::with_seed(1),
            Seen::default(),
            BTreeSet::new(),
        );
        let serials = (0..3000).chain([100_000, 100_001, u64::MAX - 1, u64::MAX]);
        let all: BTreeSet<_> = serials
            .flat_map(|serial| [1, 2].map(|producer| Origin { producer, serial }))
            .collect();
        let mut blocks: Vec<Vec<_>> = Vec::from_iter(&all).chunks(50).map(<[_]>::to_vec).collect();
        dice.shuffle(&mut blocks);
        for origin in blocks
            .concat()
            .into_iter()
            .filter(|origin| origin.serial > 3000 || dice.u8(..3) > 0)
        {
            seen.add(*origin);
            added.insert(*origin);
        }
        assert_eq!(seen.among(&all), added);
    }

    #[test]
    fn it_keeps_the_latest_fifty_thousand_scattered_events() {
        let (mut seen, origin) = (Seen::default(), |number: u64| Origin {
            producer: 1,
            serial: 100 * number,
        });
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
