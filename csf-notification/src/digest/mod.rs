//! Digests. The first event of a key goes out at once, and the other events of its
//! window become one message.
//!
//! A lane's windows are one value in a slot, which its notifiers replace in turn. An event is
//! counted there before it is acknowledged, and a digest is closed there before it is queued.

mod windows;

pub(crate) use windows::Windows;

use crate::addressed::frame_of;
use crate::control::{Control, Stopped};
use crate::directory::Directory;
use crate::lane_state::{self, Update};
use crate::monitor::Monitor;
use crate::trace::{Outcome, TraceEntry, Tracer};
use csf_core::Timestamp;
use csf_data_access::internal::Watched;
use csf_message_handling::internal::NoticeExt;
use csf_message_handling::{Lane, Notice};
use csf_queue::Queue;
use csf_queue::internal::{QueueExt, Slot};
use std::time::{Duration, Instant};
use windows::Decision;

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// How long a digest that is due waits for older messages, which may hold more of its members.
const MAX_WAIT_FOR_MEMBERS: Duration = Duration::from_secs(60);
/// How often a lane with no digest policy reads its slot. A notifier with older tables may still be
/// counting events there.
const IDLE_POLL_INTERVAL: Duration = Duration::from_secs(60);

/// The digests of one lane.
#[derive(Clone)]
pub(crate) struct Digests {
    pub(crate) lane: Lane,
    pub(crate) slot: Slot,
    /// The lane's queue of frames, which gets each closed digest.
    pub(crate) lane_queue: Queue,
    pub(crate) message_queue: Queue,
    pub(crate) directory: Watched<Directory>,
    pub(crate) control: Control,
    pub(crate) tracer: Tracer,
    pub(crate) monitor: Monitor,
}

impl Digests {
    fn window_length(&self) -> Option<Duration> {
        self.directory.peek().policies.get(&self.lane)?.digest
    }

    /// Counts the notices that belong in a digest there, and returns the others.
    pub(crate) async fn absorb<'a>(
        &self,
        notices: Vec<Notice<'a>>,
    ) -> Result<Vec<Notice<'a>>, Stopped> {
        if notices.is_empty() {
            return Ok(notices);
        }
        let length = self.window_length();
        // A lane with no policy asks too, since it may have counted an event while it had one.
        let decide = |windows: &mut Windows, capacity| {
            let decisions =
                windows.decide(&self.lane, &notices, length, Timestamp::now(), capacity);
            match length {
                Some(_) => Update::Changed(decisions),
                None => Update::Unchanged(decisions),
            }
        };
        let decisions = lane_state::update(&self.control, &self.slot, decide).await?;
        let decided: Vec<_> = decisions.into_iter().zip(notices).collect();
        let mut outgoing = Vec::new();
        for group in decided.chunk_by(|(first, _), (second, _)| first == second) {
            let notices = group.iter().map(|(_, notice)| *notice);
            let (decision, _) = group[0];
            let digest = match decision {
                Decision::Send => {
                    outgoing.extend(notices);
                    continue;
                }
                Decision::AlreadyCounted => None,
                Decision::HoldIn(digest) => {
                    self.monitor
                        .count(&self.lane, |counts| counts.digested += group.len() as u64);
                    Some(digest)
                }
            };
            let entry = TraceEntry::new(&self.lane, Outcome::Digested { digest });
            self.tracer.record(notices.map(|notice| notice.id()), entry);
        }
        Ok(outgoing)
    }

    /// Puts each digest on the lane's queue once it is due, also after the lane has lost its
    /// policy.
    pub(crate) async fn send_when_due(self) -> Result<(), Stopped> {
        loop {
            let had_policy = self.window_length().is_some();
            let read = || lane_state::read::<Windows>(&self.slot);
            let windows = self
                .control
                .retry_until_stopped("cannot read a lane's digests", read)
                .await?;
            match windows.and_then(|windows| windows.next_due()) {
                Some(due) if due <= Timestamp::now() => self.send_due().await?,
                None if !had_policy => self.wait_for_policy().await?,
                _ => {}
            }
            self.control.sleep(POLL_INTERVAL).await?;
        }
    }

    async fn wait_for_policy(&self) -> Result<(), Stopped> {
        let started = Instant::now();
        while self.window_length().is_none() && started.elapsed() < IDLE_POLL_INTERVAL {
            self.control.sleep(4 * POLL_INTERVAL).await?;
        }
        Ok(())
    }

    /// Returns a time such that every event that was queued before it has reached the windows.
    async fn caught_up_to(&self) -> Timestamp {
        let mut time = Timestamp::now();
        for queue in [&self.message_queue, &self.lane_queue] {
            if let Some(oldest) = queue
                .backlog()
                .await
                .ok()
                .and_then(|backlog| backlog.oldest)
            {
                time = time.min(oldest);
            }
        }
        time
    }

    async fn send_due(&self) -> Result<(), Stopped> {
        let caught_up_to = self.caught_up_to().await;
        let close = |windows: &mut Windows, _| {
            let now = Timestamp::now();
            let closed = windows.close(caught_up_to.max(now - MAX_WAIT_FOR_MEMBERS), now);
            if closed.is_empty() {
                Update::Unchanged(closed)
            } else {
                Update::Changed(closed)
            }
        };
        let closed = lane_state::update(&self.control, &self.slot, close).await?;
        if closed.is_empty() {
            return Ok(());
        }
        let notices = closed
            .iter()
            .filter_map(|digest| Notice::decode(&digest.notice));
        let frames: Vec<_> = notices
            .map(|notice| frame_of(&self.lane, &notice))
            .collect();
        let queue = self.lane_queue.using_reserve();
        let send = || queue.send_all(frames.clone());
        self.control
            .retry_until_stopped("cannot queue a digest", send)
            .await?;
        let forget = |windows: &mut Windows, _| {
            windows.forget_closed(|id| closed.iter().any(|digest| digest.id == id));
            Update::Changed(())
        };
        lane_state::update(&self.control, &self.slot, forget).await
    }
}
