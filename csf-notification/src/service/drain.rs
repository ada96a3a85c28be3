//! Knowing when there is nothing left to do.

use super::{Context, Role};
use crate::NotificationError;
use csf_core::lock;
use csf_queue::{Queue, QueueError};
use std::time::{Duration, Instant};

const POLL: Duration = Duration::from_millis(40);
/// A service waits for its tables for good; a run that is meant to end must not.
const PATIENCE_FOR_TABLES: Duration = Duration::from_secs(5);

pub(super) async fn wait(context: &Context, only: Option<Role>) -> Result<(), NotificationError> {
    let started = Instant::now();
    loop {
        // The tasks that use the queues report why they cannot be reached.
        match first_busy(context, only).await {
            Ok(None) => return Ok(()),
            Ok(Some(queue)) => {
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
    let has_tables = context.catalogue.peek().is_complete() && context.directory.peek().is_complete;
    match lock(&context.newer_frame_on).clone() {
        Some(queue) => Err(NotificationError::NewerFrame { queue }),
        None if !has_tables && started.elapsed() > PATIENCE_FOR_TABLES => {
            Err(NotificationError::NoTables { problem: "there is no earlier copy; the events stay queued".into() })
        }
        None => Ok(()),
    }
}

/// An event is on its next queue before it leaves the last, so looking in the same order misses none.
async fn first_busy(context: &Context, only: Option<Role>) -> Result<Option<Queue>, QueueError> {
    let is_busy = async |queue: &Queue| queue.backlog().await.map(|backlog| backlog.depth > 0);
    if only != Some(Role::Notifier) {
        for queue in context.layout.before_formatting() {
            if is_busy(queue).await? {
                return Ok(Some(queue.clone()));
            }
        }
    }
    // Twice, since a lane's second queue may have been made after the first listing.
    for _ in 0..if only == Some(Role::Formatter) { 0 } else { 2 } {
        for (_, queue) in context.layout.lane_queues().await? {
            if is_busy(&queue).await? {
                return Ok(Some(queue));
            }
        }
    }
    Ok(None)
}
