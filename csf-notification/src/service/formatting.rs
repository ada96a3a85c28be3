//! The second hop: from the message queue, through the formatter, to the lanes.

use super::deferred::{Deferred, Progress};
use super::sending::Round;
use super::{Context, Stopped, sending};
use csf_core::internal::lock;
use csf_message_handling::internal::Formatter;
use csf_queue::{Delivery, Limits};
use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

/// What one round produces, before compression.
const ROUND_BYTES: usize = 4 << 20;

/// Each round costs its lanes some syncs. At these many events a second, rounds are therefore
/// spaced, which leaves the disk to the producers. Below, there are few rounds; above, they are
/// large by themselves.
const BUSY: std::ops::Range<f64> = 3000.0..60_000.0;
const SPACING: Duration = Duration::from_millis(20);

/// A received message, with how far it got if it was deferred.
struct Received {
    delivery: Delivery,
    earlier: Option<Arc<Progress>>,
}

impl Received {
    /// Messages can share a round only if the same lanes have them already.
    fn group(&self) -> Option<usize> {
        self.earlier
            .as_ref()
            .map(|progress| Arc::as_ptr(progress).addr())
    }
}

/// One round is formatted while the last is on its way to the lanes.
pub(super) async fn run(context: Arc<Context>) -> Result<(), Stopped> {
    context
        .wait_until(|context| context.catalogue.peek().is_complete())
        .await?;
    let (rounds, formatted) = mpsc::channel(1);
    let deferred = Arc::<Mutex<Deferred>>::default();
    let sending = AbortOnDropHandle::new(tokio::spawn(sending::run(
        context.clone(),
        formatted,
        deferred.clone(),
    )));
    let _stopped = format_rounds(&context, rounds, &deferred).await;
    sending
        .await
        .unwrap_or_else(|failure| std::panic::resume_unwind(Box::new(failure.to_string())))
}

async fn format_rounds(
    context: &Context,
    rounds: mpsc::Sender<Round>,
    deferred: &Mutex<Deferred>,
) -> Result<(), Stopped> {
    let (queue, mut waiting) = (&context.layout.messages, VecDeque::new());
    let full_name = format!("{}.{}", context.settings.queue.prefix, queue.name());
    let (mut last_round, mut next_round) = (Instant::now(), Instant::now());
    loop {
        if next_round > Instant::now() {
            context
                .unless_stopped(tokio::time::sleep_until(next_round))
                .await?;
        }
        let room = context
            .unless_stopped(rounds.reserve())
            .await?
            .map_err(|_| Stopped)?;
        if waiting.is_empty() {
            waiting = receive(context, deferred).await?.into();
        }
        let group = waiting.front().and_then(Received::group);
        let earlier = waiting.front().and_then(|first| first.earlier.clone());
        let progress = earlier.unwrap_or_else(|| {
            Progress {
                catalogue: context.catalogue.get(),
                sends: HashMap::new(),
            }
            .into()
        });
        let mut formatter = Formatter::new(&progress.catalogue, &full_name);
        let mut taken = Vec::new();
        while formatter.bytes() < ROUND_BYTES
            && let Some(Received { delivery, .. }) =
                waiting.pop_front_if(|next| next.group() == group)
        {
            match formatter.add(delivery.queued()) {
                Ok(()) => taken.push(delivery),
                Err(_) => context.leave_newer(queue, delivery).await,
            }
        }
        let formatted = formatter.finish();
        let interval = std::mem::replace(&mut last_round, Instant::now())
            .elapsed()
            .max(SPACING / 4);
        if waiting.is_empty()
            && taken.len() < 1000
            && BUSY.contains(&(formatted.accepted as f64 / interval.as_secs_f64()))
        {
            next_round = last_round + SPACING;
        }
        room.send(Round {
            formatted,
            deliveries: taken,
            progress,
            was_deferred: group.is_some(),
        });
        // The sending task would otherwise wait on this thread until the next round is formatted.
        tokio::task::yield_now().await;
    }
}

async fn receive(context: &Context, deferred: &Mutex<Deferred>) -> Result<Vec<Received>, Stopped> {
    let deliveries = context
        .receive(&context.layout.messages, Limits::up_to(1000).bytes(1 << 20))
        .await?;
    let mut received = Vec::with_capacity(deliveries.len());
    let mut unread = Vec::new();
    {
        let mut deferred = lock(deferred);
        let is_full = deferred.is_full();
        for delivery in deliveries {
            match deferred.progress(delivery.queued()) {
                None if is_full => unread.push(delivery),
                earlier => received.push(Received { delivery, earlier }),
            }
        }
    }
    sending::defer(context, unread, deferred).await;
    received.sort_by_key(Received::group);
    Ok(received)
}
