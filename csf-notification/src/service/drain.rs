//! Knowing when there is nothing left to do.

use super::Role;
use super::parts::Parts;
use crate::digest::Windows;
use crate::error::NotificationError;
use crate::lane_state::{self, Update};
use csf_core::Timestamp;
use csf_message_handling::Lane;
use csf_queue::{Outbox, Queue, QueueError};
use std::time::{Duration, Instant};

const POLL_INTERVAL: Duration = Duration::from_millis(40);
/// A service waits forever for its database, but a run that is meant to end must not.
const DATABASE_TIMEOUT: Duration = Duration::from_secs(5);

/// Where work is still waiting.
enum Pending {
    Queue(Queue),
    Digest(Lane),
}

/// Returns once nothing is queued, spooled, or waiting for a retry or a digest.
pub(super) async fn wait(
    parts: &Parts,
    only: Option<Role>,
    outbox: &Outbox,
) -> Result<(), NotificationError> {
    // The outbox logs its own failures.
    let _ = tokio::time::timeout(DATABASE_TIMEOUT, outbox.flush()).await;
    let started = Instant::now();
    loop {
        match find_pending(parts, only).await {
            Ok(None) => return Ok(()),
            Ok(Some(Pending::Digest(lane))) => {
                end_backdated_digests(parts, &lane).await;
                tokio::time::sleep(5 * POLL_INTERVAL).await;
            }
            Ok(Some(Pending::Queue(queue))) => {
                while has_messages(&queue).await.unwrap_or(false) {
                    fail_if_stuck(parts, started)?;
                    tokio::time::sleep(POLL_INTERVAL).await;
                }
            }
            // The tasks that use the queues log why those cannot be reached.
            Err(_) => tokio::time::sleep(10 * POLL_INTERVAL).await,
        }
    }
}

fn fail_if_stuck(parts: &Parts, started: Instant) -> Result<(), NotificationError> {
    if let Some(queue) = parts.control.queue_with_newer_frame() {
        return Err(NotificationError::NewerFrame { queue });
    }
    if !parts.tables.are_complete() && started.elapsed() > DATABASE_TIMEOUT {
        let problem = "there is no earlier copy; the events stay queued".into();
        return Err(NotificationError::NoTables { problem });
    }
    Ok(())
}

async fn has_messages(queue: &Queue) -> Result<bool, QueueError> {
    Ok(queue.backlog().await?.depth > 0)
}

/// An event is on its next queue before it leaves the last one. So looking at the queues in the
/// order that events pass them misses no event.
async fn find_pending(parts: &Parts, only: Option<Role>) -> Result<Option<Pending>, QueueError> {
    if only != Some(Role::Notifier) {
        for queue in parts.queues.before_formatting() {
            if has_messages(queue).await? {
                return Ok(Some(Pending::Queue(queue.clone())));
            }
        }
    }
    if only == Some(Role::Formatter) {
        return Ok(None);
    }
    // One pass is not enough, since digests and fallbacks go back to a lane's queue, which may be
    // new.
    for checks_digests in [false, true, false] {
        for (lane, queue) in parts.queues.lane_queues().await? {
            if has_messages(&queue).await? {
                return Ok(Some(Pending::Queue(queue)));
            }
            if checks_digests && has_open_digest(parts, &lane).await? {
                return Ok(Some(Pending::Digest(lane)));
            }
        }
    }
    Ok(None)
}

async fn has_open_digest(parts: &Parts, lane: &Lane) -> Result<bool, QueueError> {
    if parts.transports.for_lane(lane).is_bulk() {
        return Ok(false);
    }
    let windows = lane_state::read::<Windows>(&parts.queues.digest_slot(lane)?).await?;
    Ok(windows.is_some_and(|windows| windows.next_due().is_some()))
}

async fn end_backdated_digests(parts: &Parts, lane: &Lane) {
    let end = |windows: &mut Windows, _| {
        if windows.end_backdated(Timestamp::now()) {
            Update::Changed(())
        } else {
            Update::Unchanged(())
        }
    };
    if let Ok(slot) = parts.queues.digest_slot(lane) {
        // This fails only when the notifier is stopping.
        let _ = lane_state::update(&parts.control, &slot, end).await;
    }
}
