//! The format step: from the message queue, through the formatter, to the lanes.
//!
//! One task receives messages and formats them in batches. Another task [sends](sending) each batch
//! to its lanes while the next batch is being formatted.

mod context;
mod deferred;
mod fast_path;
mod lane_writer;
mod sending;

pub(crate) use context::FormatterContext;

use crate::control::{Stopped, until_stopped};
use crate::error::NotificationError;
use crate::tasks::Tasks;
use csf_core::internal::lock;
use csf_message_handling::internal::Formatter;
use csf_queue::{Delivery, Limits};
use deferred::{Deferred, Progress};
use sending::FormattedBatch;
use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::Instant;

/// The most that one batch produces, before compression.
const MAX_BATCH_BYTES: usize = 4 << 20;
const MAX_MESSAGES_PER_RECEIVE: usize = 1000;

/// Each batch causes disk syncs in its lanes. At these rates, in events a second, the formatter
/// waits for `SPACING` between batches, so that its syncs do not slow the producers. At lower rates
/// there are few batches, and at higher rates the batches are large by themselves.
const SPACED_RATES: std::ops::Range<f64> = 3000.0..60_000.0;
const SPACING: Duration = Duration::from_millis(20);

/// Starts the formatter's two tasks.
pub(crate) fn start(context: FormatterContext, tasks: &mut Tasks<NotificationError>) {
    let context = Arc::new(context);
    let deferred = Arc::<Mutex<Deferred>>::default();
    let (batches, formatted) = mpsc::channel(1);
    tasks.spawn(
        "the formatter's sender",
        sending::run(context.clone(), formatted, deferred.clone()),
    );
    tasks.spawn(
        "the formatter",
        until_stopped(format_batches(context, batches, deferred)),
    );
}

/// A received message, with how far it got if it was deferred.
struct Received {
    delivery: Delivery,
    earlier: Option<Arc<Progress>>,
}

impl Received {
    /// Messages can share a batch only if all are new, or all were deferred together.
    fn progress_key(&self) -> Option<usize> {
        self.earlier
            .as_ref()
            .map(|progress| Arc::as_ptr(progress).addr())
    }
}

async fn format_batches(
    context: Arc<FormatterContext>,
    batches: mpsc::Sender<FormattedBatch>,
    deferred: Arc<Mutex<Deferred>>,
) -> Result<(), Stopped> {
    let control = &context.control;
    control
        .wait_until(|| context.catalogue.peek().is_complete())
        .await?;
    let mut waiting = VecDeque::new();
    let mut last_batch_at = Instant::now();
    loop {
        let permit = control
            .unless_stopped(batches.reserve())
            .await?
            .map_err(|_| Stopped)?;
        if waiting.is_empty() {
            waiting = receive(&context, &deferred).await?.into();
        }
        let batch = format_batch(&context, &mut waiting).await;
        let interval = last_batch_at.elapsed().max(SPACING / 4);
        last_batch_at = Instant::now();
        let rate = batch.formatted.accepted as f64 / interval.as_secs_f64();
        let has_caught_up = waiting.is_empty() && batch.deliveries.len() < MAX_MESSAGES_PER_RECEIVE;
        permit.send(batch);
        if has_caught_up && SPACED_RATES.contains(&rate) {
            control
                .unless_stopped(tokio::time::sleep_until(last_batch_at + SPACING))
                .await?;
        } else {
            // The sending task would otherwise wait on this thread until the next batch is
            // formatted.
            tokio::task::yield_now().await;
        }
    }
}

/// Formats the first messages of `waiting`.
async fn format_batch(
    context: &FormatterContext,
    waiting: &mut VecDeque<Received>,
) -> FormattedBatch {
    let progress_key = waiting.front().and_then(Received::progress_key);
    let progress = match waiting.front().and_then(|first| first.earlier.clone()) {
        Some(earlier) => earlier,
        None => Arc::new(Progress {
            catalogue: context.catalogue.get(),
            sends: HashMap::new(),
        }),
    };
    let mut formatter = Formatter::new(&progress.catalogue, &context.full_queue_name);
    let mut deliveries = Vec::new();
    while formatter.bytes() < MAX_BATCH_BYTES
        && let Some(Received { delivery, .. }) =
            waiting.pop_front_if(|next| next.progress_key() == progress_key)
    {
        match formatter.add(delivery.queued()) {
            Ok(()) => deliveries.push(delivery),
            Err(_) => {
                context
                    .control
                    .leave_newer_frame(&context.queues.messages, delivery)
                    .await
            }
        }
    }
    FormattedBatch {
        formatted: formatter.finish(),
        deliveries,
        progress,
        was_deferred: progress_key.is_some(),
    }
}

async fn receive(
    context: &FormatterContext,
    deferred: &Mutex<Deferred>,
) -> Result<Vec<Received>, Stopped> {
    let limits = Limits::up_to(MAX_MESSAGES_PER_RECEIVE).bytes(1 << 20);
    let deliveries = context
        .control
        .receive(&context.queues.messages, limits)
        .await?;
    let mut received = Vec::with_capacity(deliveries.len());
    let mut unread = Vec::new();
    {
        let mut deferred = lock(deferred);
        let has_room = deferred.make_room();
        for delivery in deliveries {
            match deferred.progress(delivery.queued()) {
                None if !has_room => unread.push(delivery),
                earlier => received.push(Received { delivery, earlier }),
            }
        }
    }
    sending::defer(&context.control, unread, deferred).await;
    received.sort_by_key(Received::progress_key);
    Ok(received)
}
