//! Digests: the first event of a code and source goes out, and the rest of its window becomes one
//! message.
//!
//! A lane's windows are one value on the queue back end, which its notifiers replace in turn. An
//! event is counted there before it is acknowledged, and a digest is fixed there before it is
//! queued.

mod windows;

pub(crate) use windows::Windows;

use crate::addressed::frame_of;
use crate::memory::{recall, update};
use crate::service::{Context, Stopped};
use crate::trace::TraceEntry;
use csf_core::Timestamp;
use csf_message_handling::internal::NoticeExt;
use csf_message_handling::{Lane, Notice};
use csf_queue::Queue;
use csf_queue::internal::Slot;
use std::sync::Arc;
use std::time::Duration;
use windows::Fate;

const POLL: Duration = Duration::from_millis(500);
/// How long a digest that is due waits for older messages that may hold members of it.
const PATIENCE: Duration = Duration::from_secs(60);

/// How the trace names the digest that took an event. Its id follows.
pub(crate) const HELD_IN: &str = "in digest ";

fn window(context: &Context, lane: &Lane) -> Option<Duration> {
    context.directory.peek().policies.get(lane)?.digest
}

/// Holds back those that belong in a digest, and gives the others.
pub(crate) async fn hold<'a>(
    context: &Context,
    lane: &Lane,
    slot: &Slot,
    notices: Vec<Notice<'a>>,
) -> Result<Vec<Notice<'a>>, Stopped> {
    let length = window(context, lane);
    if notices.is_empty() {
        return Ok(notices);
    }
    // Also with no window: an event may have been counted while the lane had one.
    let sort = |windows: &mut Windows, capacity| {
        (
            length.is_some(),
            windows.sort(lane, &notices, length, Timestamp::now(), capacity),
        )
    };
    let fates = update(context, slot, sort).await?;
    let sorted: Vec<_> = notices.into_iter().zip(fates).collect();
    for same in sorted.chunk_by(|a, b| a.1 == b.1) {
        let reply = match same[0].1 {
            Fate::GoesOut => continue,
            Fate::CountedBefore => "in the digest that took it before a retry".into(),
            Fate::HeldIn(digest) => {
                context
                    .monitor
                    .count(lane, |counts| counts.digested += same.len() as u64);
                format!("{HELD_IN}{digest}")
            }
        };
        let entry = TraceEntry::new(lane, None, None, 0).ended("digested", &reply);
        same.iter()
            .for_each(|(notice, _)| context.tracer.record(notice.id(), entry.clone()));
    }
    Ok(sorted
        .into_iter()
        .filter(|(_, fate)| *fate == Fate::GoesOut)
        .map(|(notice, _)| notice)
        .collect())
}

/// Puts each digest on the lane's queue once it is due, also after the lane has lost its policy.
pub(crate) async fn send_when_due(
    context: Arc<Context>,
    lane: Lane,
    slot: Slot,
    queue: Queue,
) -> Result<(), Stopped> {
    loop {
        let had_window = window(&context, &lane).is_some();
        let (_, windows) = context
            .persist("read a lane's digests", || recall::<Windows>(&slot))
            .await?;
        match windows.ok().and_then(|windows| windows.next_due()) {
            Some(due) if due <= Timestamp::now() => {
                send_due(&context, &lane, &slot, &queue).await?
            }
            None if !had_window => {
                // Not for good: a notifier with older tables may still be counting.
                let since = std::time::Instant::now();
                while window(&context, &lane).is_none() && since.elapsed() < PATIENCE {
                    context.sleep(4 * POLL).await?;
                }
            }
            _ => {}
        }
        context.sleep(POLL).await?;
    }
}

async fn send_due(
    context: &Context,
    lane: &Lane,
    slot: &Slot,
    queue: &Queue,
) -> Result<(), Stopped> {
    let mut ready_by = Timestamp::now();
    for before in [&context.layout.messages, queue] {
        let oldest = before
            .backlog()
            .await
            .ok()
            .and_then(|backlog| backlog.oldest);
        ready_by = oldest.map_or(ready_by, |oldest| oldest.min(ready_by));
    }
    let close = |windows: &mut Windows, _| {
        let closed = windows.close(ready_by.max(Timestamp::now() - PATIENCE), Timestamp::now());
        (!closed.is_empty(), closed)
    };
    let closed = update(context, slot, close).await?;
    let notices = closed
        .iter()
        .filter_map(|(_, record)| Notice::decode(record));
    let frames: Vec<_> = notices.map(|notice| frame_of(lane, &notice)).collect();
    if !closed.is_empty() {
        context
            .persist("queue a digest", || queue.send_all(frames.clone()))
            .await?;
        update(context, slot, |windows: &mut Windows, _| {
            (
                true,
                windows.forget_closed(|id| closed.iter().any(|(queued, _)| *queued == id)),
            )
        })
        .await?;
    }
    Ok(())
}
