//! Knowing when there is nothing left to do.

use super::{Context, Role};
use crate::NotificationError;
use crate::digest::Windows;
use crate::memory::recall;
use crate::transports::Way;
use csf_core::internal::lock;
use csf_queue::{Outbox, Queue, QueueError};
use std::time::{Duration, Instant};

const POLL: Duration = Duration::from_millis(40);
/// A service waits for its tables for good; a run that is meant to end must not.
const PATIENCE_FOR_TABLES: Duration = Duration::from_secs(5);

enum Busy {
    Queue(Queue),
    Digest,
}

pub(super) async fn wait(
    context: &Context,
    only: Option<Role>,
    outbox: &Outbox,
) -> Result<(), NotificationError> {
    // It reports its own failures. A database that is down must not keep a run from ending.
    let _ = tokio::time::timeout(PATIENCE_FOR_TABLES, outbox.flush()).await;
    let started = Instant::now();
    loop {
        // The tasks that use the queues report why they cannot be reached.
        match first_busy(context, only).await {
            Ok(None) => return Ok(()),
            Ok(Some(Busy::Digest)) => tokio::time::sleep(5 * POLL).await,
            Ok(Some(Busy::Queue(queue))) => {
                while queue.backlog().await.is_ok_and(|backlog| backlog.depth > 0) {
                    give_up_if_stuck(context, started)?;
                    tokio::time::sleep(POLL).await;
                }
            }
            Err(_) => tokio::time::sleep(10 * POLL).await,
        }
    }
}

fn give_up_if_stuck(context: &Context, started: Instant) -> Result<(), NotificationError> {
    match lock(&context.newer_frame_on).clone() {
        Some(queue) => Err(NotificationError::NewerFrame { queue }),
        None if !context.has_tables() && started.elapsed() > PATIENCE_FOR_TABLES => {
            Err(NotificationError::NoTables {
                problem: "there is no earlier copy; the events stay queued".into(),
            })
        }
        None => Ok(()),
    }
}

/// An event is on its next queue before it leaves the last, so looking in the same order misses
/// none.
async fn first_busy(context: &Context, only: Option<Role>) -> Result<Option<Busy>, QueueError> {
    let is_busy = async |queue: &Queue| queue.backlog().await.map(|backlog| backlog.depth > 0);
    if only != Some(Role::Notifier) {
        for queue in context.layout.before_formatting() {
            if is_busy(queue).await? {
                return Ok(Some(Busy::Queue(queue.clone())));
            }
        }
    }
    // More than once, since digests and fallbacks go back to a lane's queue, which may be new as
    // well.
    for pass in 0..if only == Some(Role::Formatter) { 0 } else { 3 } {
        for (lane, queue) in context.layout.lane_queues().await? {
            if is_busy(&queue).await? {
                return Ok(Some(Busy::Queue(queue)));
            }
            if pass == 1 && matches!(context.transports.way(&lane), Way::Addressed(_)) {
                let (_, windows) = recall::<Windows>(&context.layout.digests(&lane)?).await?;
                if windows.is_ok_and(|windows| windows.next_due().is_some()) {
                    return Ok(Some(Busy::Digest));
                }
            }
        }
    }
    Ok(None)
}
