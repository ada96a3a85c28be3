//! Handing the events of a lane's dead letters to its fallback lane.

use crate::addressed::frame_of;
use crate::dead::DeadLetter;
use crate::memory::{Seen, update};
use crate::service::{Context, Quota, Sent, Stopped};
use crate::trace::TraceEntry;
use csf_core::internal::lock;
use csf_message_handling::internal::NoticeExt;
use csf_message_handling::{Lane, Notice};
use csf_queue::internal::QueueExt;
use std::collections::BTreeSet;

/// Lanes may name each other in a circle.
const MOST_FALLBACKS: u8 = 3;

/// Returns once the fallback lanes have the events. An event that dies for several recipients goes
/// there once.
pub(crate) async fn hand_over(context: &Context, letters: &[DeadLetter]) -> Result<(), Stopped> {
    let directory = context.directory.get();
    for same in letters.chunk_by(|a, b| a.lane() == b.lane()) {
        if let Some(lane) = same[0].lane()
            && let Some(fallback) = directory
                .policies
                .get(lane)
                .and_then(|policy| policy.fallback.as_ref())
        {
            let notices = same
                .iter()
                .filter_map(DeadLetter::notice)
                .filter(|notice| notice.fallbacks() < MOST_FALLBACKS);
            send(context, lane, fallback, notices.collect()).await?;
        }
    }
    Ok(())
}

async fn send(
    context: &Context,
    lane: &Lane,
    fallback: &Lane,
    mut notices: Vec<Notice<'_>>,
) -> Result<(), Stopped> {
    let refused = async |reason: String| {
        context
            .errors
            .write(format!("{lane} cannot fall back to {fallback}: {reason}"))
            .await;
        Ok(())
    };
    let (slot, queue) = match (
        context.layout.slot(lane, "fallback"),
        context.layout.frames(fallback),
    ) {
        (Ok(slot), Ok(queue)) => (slot, queue),
        (Err(error), _) | (_, Err(error)) => return refused(error.to_string()).await,
    };
    let turn = lock(&context.falling_back)
        .entry(lane.clone())
        .or_default()
        .clone();
    let _alone = turn.lock().await;
    let origins: BTreeSet<_> = notices.iter().map(Notice::origin).collect();
    let mut handed_over = update(context, &slot, |seen: &mut Seen, _| {
        (false, seen.among(&origins))
    })
    .await?;
    notices.retain(|notice| handed_over.insert(notice.origin()));
    if notices.is_empty() {
        return Ok(());
    }
    let mut frames: Vec<_> = notices
        .iter()
        .map(|notice| frame_of(fallback, &notice.falling_back()))
        .collect();
    // A handoff could wait for good here, since lanes may name each other in a circle.
    let mut quota = Quota::new(queue.using_reserve());
    loop {
        match quota.send(context, &mut frames).await {
            Sent::Stored => break,
            Sent::Refused(reason) | Sent::TooLarge(reason) => return refused(reason).await,
            Sent::NoRoom | Sent::Unknown => quota.back_off(context).await?,
        }
    }
    let entry = TraceEntry::new(lane, None, None, 0).ended("fallback", &format!("to {fallback}"));
    notices
        .iter()
        .for_each(|notice| context.tracer.record(notice.id(), entry.clone()));
    let remember = |seen: &mut Seen, capacity| {
        notices.iter().for_each(|notice| seen.add(notice.origin()));
        (true, seen.forget_oldest(capacity))
    };
    update(context, &slot, remember).await
}
