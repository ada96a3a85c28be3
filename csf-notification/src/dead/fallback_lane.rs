//! Passing the events of a lane's dead letters on to its fallback lane.

use super::DeadLetter;
use crate::addressed::frame_of;
use crate::control::{Control, Stopped};
use crate::directory::Directory;
use crate::error_log::LogEntry;
use crate::lane_queue::{LaneQueue, Quota, SendOutcome};
use crate::lane_state::{self, Seen, Update};
use crate::queues::QueueSet;
use crate::trace::{Outcome, TraceEntry, Tracer};
use csf_core::internal::lock;
use csf_data_access::internal::Watched;
use csf_message_handling::internal::NoticeExt;
use csf_message_handling::{Lane, Notice};
use csf_queue::internal::QueueExt;
use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};

/// Lanes may name each other in a circle, so an event falls back only this often.
const MAX_FALLBACKS: u8 = 3;

pub(crate) struct FallbackLanes {
    queues: QueueSet,
    quota: Quota,
    directory: Watched<Directory>,
    control: Control,
    tracer: Tracer,
    /// A lane's lock is held while it forwards, so that two recipients of one event do not both
    /// forward that event.
    locks: Mutex<HashMap<Lane, Arc<tokio::sync::Mutex<()>>>>,
}

impl FallbackLanes {
    pub(crate) fn new(
        queues: QueueSet,
        quota: Quota,
        directory: Watched<Directory>,
        control: Control,
        tracer: Tracer,
    ) -> Self {
        Self {
            queues,
            quota,
            directory,
            control,
            tracer,
            locks: Mutex::default(),
        }
    }

    /// Returns once the fallback lanes have the events. An event that has died for several
    /// recipients goes there once.
    pub(super) async fn forward(&self, dead_letters: &[DeadLetter]) -> Result<(), Stopped> {
        let directory = self.directory.get();
        for of_one_lane in dead_letters.chunk_by(|first, second| first.lane() == second.lane()) {
            if let Some(lane) = of_one_lane[0].lane()
                && let Some(policy) = directory.policies.get(lane)
                && let Some(fallback) = &policy.fallback
            {
                let mut notices: Vec<_> =
                    of_one_lane.iter().filter_map(DeadLetter::notice).collect();
                notices.retain(|notice| notice.fallbacks() < MAX_FALLBACKS);
                if let Err(reason) = self.send(lane, fallback, notices).await? {
                    let error = format!("{fallback} refuses the events: {reason}");
                    let entry = LogEntry::new("cannot fall back", error).in_lane(lane);
                    self.control.errors.write(entry).await;
                }
            }
        }
        Ok(())
    }

    /// The inner error says why the fallback lane will never take the events.
    async fn send(
        &self,
        lane: &Lane,
        fallback: &Lane,
        mut notices: Vec<Notice<'_>>,
    ) -> Result<Result<(), String>, Stopped> {
        let (slot, queue) = match (
            self.queues.fallback_slot(lane),
            self.queues.frames(fallback),
        ) {
            (Ok(slot), Ok(queue)) => (slot, queue),
            (Err(error), _) | (_, Err(error)) => return Ok(Err(error.to_string())),
        };
        let lane_lock = lock(&self.locks).entry(lane.clone()).or_default().clone();
        let _guard = lane_lock.lock().await;

        let origins: BTreeSet<_> = notices.iter().map(Notice::origin).collect();
        let find_forwarded = |seen: &mut Seen, _| Update::Unchanged(seen.among(&origins));
        let mut forwarded = lane_state::update(&self.control, &slot, find_forwarded).await?;
        notices.retain(|notice| forwarded.insert(notice.origin()));
        if notices.is_empty() {
            return Ok(Ok(()));
        }

        let frame = |notice: &Notice<'_>| frame_of(fallback, &notice.for_fallback_lane());
        let mut frames = notices.iter().map(frame).collect();
        // A handoff could wait forever here, since lanes may name each other in a circle.
        let mut queue = LaneQueue::new(queue.using_reserve(), self.quota, self.control.clone());
        loop {
            match queue.send(&mut frames).await {
                SendOutcome::Stored => break,
                SendOutcome::Refused(reason) | SendOutcome::TooLarge(reason) => {
                    return Ok(Err(reason));
                }
                SendOutcome::NoRoom | SendOutcome::Unreachable => queue.back_off().await?,
            }
        }

        let entry = TraceEntry::new(
            lane,
            Outcome::Fallback {
                lane: &fallback.to_string(),
            },
        );
        self.tracer.record(notices.iter().map(Notice::id), entry);
        let remember = |seen: &mut Seen, capacity| {
            for notice in &notices {
                seen.add(notice.origin());
            }
            seen.forget_oldest(capacity);
            Update::Changed(Ok(()))
        };
        lane_state::update(&self.control, &slot, remember).await
    }
}
