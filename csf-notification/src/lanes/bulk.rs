//! A lane to a file or a table: many events for one sync, in order.

use super::FrameSource;
use super::batch::{Batch, Evidence};
use super::batch_size::BatchSize;
use super::breaker::{Outage, gave_up};
use crate::Failure;
use crate::dead::DeadLetter;
use crate::service::{Context, Stopped};
use crate::trace::TraceEntry;
use crate::transport::FailureKind;
use crate::transports::Bulk;
use csf_message_handling::internal::{LaneExt, NoticeExt};
use csf_message_handling::{Lane, Notice};
use csf_queue::Delivery;
use csf_queue::internal::FrameWriter;
use std::time::Instant;

const BATCH_BYTES: usize = 2 << 20;
/// How many further messages a lane takes in search of an event that gets through.
const MAX_HELD: usize = 2000;

pub(super) async fn run(mut source: FrameSource, transport: Bulk) -> Result<(), Stopped> {
    let (context, lane) = (source.context.clone(), source.lane.clone());
    let mut writer = Writer {
        context: &context,
        lane: &lane,
        transport,
        destination: None,
        outage: None,
        batch_size: BatchSize::UNLIMITED,
        last_unexplained: String::new(),
    };
    let mut next = source.next(BATCH_BYTES).await;
    loop {
        let (mut deliveries, frames) = next?;
        let undecided = writer
            .write(&source.notices(&deliveries, &frames).await?)
            .await?;
        // The next batch may be long in coming, and there may be a thousand lanes.
        drop(frames);
        if undecided.count() > 0 {
            deliveries.extend(Box::pin(writer.decide(undecided, &mut source)).await?);
        }
        ((), next) = tokio::join!(
            context.settled(Delivery::ack_all(deliveries)),
            source.next(BATCH_BYTES)
        );
    }
}

struct Writer<'a> {
    context: &'a Context,
    lane: &'a Lane,
    transport: Bulk,
    /// As of the last attempt.
    destination: Option<String>,
    outage: Option<Outage>,
    batch_size: BatchSize,
    /// The error of the latest suspect.
    last_unexplained: String,
}

impl Writer<'_> {
    /// Returns once each notice is at the destination or among the dead letters, or is undecided.
    /// While the destination is down the batch is held, which keeps the order, and the rest of the
    /// backlog stays on disk.
    ///
    /// It gives the undecided notices: those that failed with no explanation while no other got
    /// through.
    async fn write(&mut self, notices: &[Notice<'_>]) -> Result<FrameWriter, Stopped> {
        self.context.catch_up_with_replays(notices).await;
        let mut batch = Batch::new(notices);
        while let Some(mut part) = batch.next_part() {
            if let Some(outage) = &self.outage {
                let is_overdue = |notice: &&Notice<'_>| {
                    outage.has_outlasted(self.context, self.lane, notice.routed_at())
                };
                let count = part.iter().take_while(is_overdue).count();
                let error = gave_up(self.context, self.lane, &outage.error);
                batch
                    .dead_letters
                    .extend(self.letters(&part[..count], &error, outage.failures));
                self.context
                    .bury(std::mem::take(&mut batch.dead_letters))
                    .await?;
                // One event is probe enough.
                let Some((probe, rest)) = part[count..].split_at_checked(1) else {
                    continue;
                };
                outage
                    .wait_for_probe(self.context, self.lane, probe[0].routed_at())
                    .await?;
                batch.put_back(rest);
                part = probe;
            }
            if part.len() > self.batch_size.max_events() {
                batch.put_back_split(part, self.batch_size.max_events());
            } else {
                self.write_part(part, &mut batch).await;
            }
        }
        let undecided = batch.undecided();
        self.context
            .bury(batch.dead_letters)
            .await
            .map(|()| undecided)
    }

    async fn write_part<'n>(&mut self, part: &'n [Notice<'n>], batch: &mut Batch<'n>) {
        let attempts = self.outage.as_ref().map_or(1, |outage| outage.failures + 1);
        let started = Instant::now();
        let outcome = self.attempt(part).await;
        let earlier_outage = self.outage.take();
        let Err(failure) = outcome else {
            self.batch_size = self.batch_size.after_success(part.len(), started.elapsed());
            if batch.evidence == Evidence::Refused {
                batch.evidence = Evidence::RefusesSomeEvents;
            }
            return Box::pin(self.retry_suspects(batch)).await;
        };
        if failure.kind == FailureKind::Unexplained && batch.evidence == Evidence::None {
            batch.evidence = Evidence::Refused;
        }
        match failure.kind {
            FailureKind::TooSlow if part.len() > 1 => {
                self.batch_size = BatchSize::after_time_out(part.len(), started.elapsed());
                batch.put_back(part);
            }
            FailureKind::BadEvent | FailureKind::Unexplained if part.len() > 1 => {
                batch.put_back_split(part, part.len() / 2);
            }
            FailureKind::Unexplained if batch.evidence == Evidence::RefusesSomeEvents => {
                batch
                    .dead_letters
                    .extend(self.letters(part, &failure.message, attempts));
            }
            FailureKind::BadEvent | FailureKind::Permanent => {
                batch
                    .dead_letters
                    .extend(self.letters(part, &failure.message, attempts));
            }
            FailureKind::TooSlow | FailureKind::Unexplained => {
                self.record_retry(part, &failure, attempts);
                self.last_unexplained = failure.message;
                part.iter().for_each(|notice| batch.suspect(*notice));
            }
            FailureKind::Temporary | FailureKind::Unreachable => {
                self.record_retry(part, &failure, attempts);
                self.context
                    .errors
                    .write(format!("{} will try again: {failure}", self.lane))
                    .await;
                self.outage = Some(Outage::after(earlier_outage, self.context, failure.message));
                batch.evidence = Evidence::None;
                batch.put_back(part);
            }
        }
    }

    /// Another event has just got through, so a suspect that fails again is itself at fault.
    async fn retry_suspects(&mut self, batch: &mut Batch<'_>) {
        let suspects = std::mem::take(&mut batch.suspects);
        let mut were_at_fault = suspects.is_empty();
        for suspect in suspects {
            match self.attempt(&[suspect]).await {
                Ok(()) => {}
                Err(failure)
                    if matches!(
                        failure.kind,
                        FailureKind::Temporary | FailureKind::Unreachable
                    ) =>
                {
                    batch.suspects.push(suspect);
                }
                Err(failure) => {
                    batch
                        .dead_letters
                        .extend(self.letters(&[suspect], &failure.message, 2));
                    were_at_fault = true;
                }
            }
        }
        if !were_at_fault {
            // The destination was down, and has come back.
            batch.evidence = Evidence::None;
        }
    }

    /// Goes on with undecided notices until none is left. The destination counts as down meanwhile,
    /// but newer events are tried as they come: one that gets through shows that the others are at
    /// fault.
    ///
    /// It gives the deliveries of those newer events.
    async fn decide(
        &mut self,
        mut undecided: FrameWriter,
        source: &mut FrameSource,
    ) -> Result<Vec<Delivery>, Stopped> {
        let Self { context, lane, .. } = *self;
        let mut held = Vec::new();
        let mut earlier = None;
        while undecided.count() > 0 {
            let outage = Outage::after(
                earlier.take(),
                context,
                std::mem::take(&mut self.last_unexplained),
            );
            context
                .errors
                .write(format!("{lane} will try again: {}", outage.error))
                .await;
            let (overdue, mut notices): (Vec<_>, Vec<_>) = undecided
                .records()
                .filter_map(Notice::decode)
                .partition(|notice| outage.has_outlasted(context, lane, notice.routed_at()));
            context
                .bury(self.letters(
                    &overdue,
                    &gave_up(context, lane, &outage.error),
                    outage.failures,
                ))
                .await?;
            let Some(oldest) = notices.iter().map(Notice::routed_at).min() else {
                break;
            };
            let has_room = undecided.size() < BATCH_BYTES && held.len() < MAX_HELD;
            let (deliveries, frames) = loop {
                context
                    .sleep(context.settings.notification.retry.first)
                    .await?;
                let newer = if has_room {
                    source.ready(BATCH_BYTES).await?
                } else {
                    Default::default()
                };
                if !newer.0.is_empty() || outage.is_probe_due(context, lane, oldest) {
                    break newer;
                }
            };
            notices.extend(source.notices(&deliveries, &frames).await?);
            undecided = self.write(&notices).await?;
            held.extend(deliveries);
            earlier = Some(outage);
        }
        Ok(held)
    }

    async fn attempt(&mut self, notices: &[Notice<'_>]) -> Result<(), Failure> {
        let Some(last) = notices.last() else {
            return Ok(());
        };
        let located = self
            .context
            .locate(self.lane, last.routed_at(), |destination| {
                self.transport.look_up(destination)
            })
            .await;
        self.destination = located.0;
        located.1?;
        self.transport
            .deliver(self.destination.as_deref().unwrap_or_default(), notices)
            .await?;
        if *self.lane != Lane::unrouted() {
            self.context.monitor.delivered(self.lane, notices);
        }
        Ok(())
    }

    fn letters(&self, notices: &[Notice<'_>], error: &str, attempts: u32) -> Vec<DeadLetter> {
        let letter = |notice| {
            DeadLetter::failed(
                self.lane,
                self.destination.as_deref(),
                None,
                notice,
                error,
                attempts,
            )
        };
        notices.iter().map(letter).collect()
    }

    fn record_retry(&self, notices: &[Notice<'_>], failure: &Failure, attempts: u32) {
        let entry = TraceEntry::new(self.lane, self.destination.as_deref(), None, attempts)
            .ended("retried", &failure.message);
        notices
            .iter()
            .for_each(|notice| self.context.tracer.record(notice.id(), entry.clone()));
        self.context
            .monitor
            .failed(self.lane, &failure.message, |counts| {
                counts.retried += notices.len() as u64
            });
    }
}

#[cfg(test)]
mod tests {
    /// There may be a thousand of them, and an await that is not boxed adds its whole future.
    #[test]
    fn a_lanes_task_is_small() {
        fn size_of_task<A, B, F>(_: fn(A, B) -> F) -> usize {
            size_of::<F>()
        }
        assert!(
            size_of_task(super::run) < 8 << 10,
            "{} bytes",
            size_of_task(super::run)
        );
    }
}
