//! A lane to a file or a table. It writes many events for one sync, and keeps their order.

use super::batch::{Batch, Evidence};
use super::batch_size::BatchSize;
use super::context::LaneContext;
use super::frame_source::{FrameSource, Frames};
use super::outage::Outage;
use crate::control::Stopped;
use crate::dead::DeadLetter;
use crate::failure::{Failure, FailureKind};
use crate::trace::{Outcome, TraceEntry};
use crate::transport::BulkTransport;
use csf_core::Timestamp;
use csf_message_handling::internal::{LaneExt, NoticeExt};
use csf_message_handling::{Lane, Notice};
use csf_queue::Delivery;
use csf_queue::internal::FrameWriter;
use std::sync::Arc;
use std::time::Instant;

const BATCH_BYTES: usize = 2 << 20;
/// How many further messages a lane takes in search of an event that gets through.
const MAX_HELD_DELIVERIES: usize = 2000;

pub(super) async fn run(
    context: Arc<LaneContext>,
    mut source: FrameSource,
    transport: Arc<dyn BulkTransport>,
) -> Result<(), Stopped> {
    let mut writer = Writer {
        context: &context,
        transport,
        destination: None,
        outage: None,
        batch_size: BatchSize::UNLIMITED,
        last_unexplained_error: String::new(),
    };
    let mut frames = source.next(BATCH_BYTES).await?;
    loop {
        let undecided = writer.write(&source.notices(&frames).await?).await?;
        // The next batch may be long in coming, and there may be a thousand lanes.
        let mut deliveries = frames.into_received();
        if undecided.count() > 0 {
            deliveries.extend(Box::pin(writer.decide(undecided, &mut source)).await?);
        }
        let acknowledge = context.control.settle(Delivery::ack_all(deliveries));
        let ((), next) = tokio::join!(acknowledge, source.next(BATCH_BYTES));
        frames = next?;
    }
}

struct Writer<'a> {
    context: &'a LaneContext,
    transport: Arc<dyn BulkTransport>,
    /// The lane's destination at the last attempt.
    destination: Option<String>,
    outage: Option<Outage>,
    batch_size: BatchSize,
    last_unexplained_error: String,
}

impl Writer<'_> {
    /// Returns once each notice is at the destination, is a dead letter, or is undecided. While the
    /// destination is down the batch is held, which keeps the order. The rest of the backlog stays
    /// on disk.
    ///
    /// It returns the undecided notices: those that failed with no explanation while no other
    /// notice got through.
    async fn write(&mut self, notices: &[Notice<'_>]) -> Result<FrameWriter, Stopped> {
        self.context.catch_up_with_replays(notices).await;
        let mut batch = Batch::new(notices);
        while let Some(mut part) = batch.next_part() {
            if let Some(outage) = &self.outage {
                let now = self.context.retry_context();
                let is_overdue =
                    |notice: &&Notice<'_>| outage.has_outlasted(notice.routed_at(), now);
                let (overdue, others) = part.split_at(part.iter().take_while(is_overdue).count());
                batch.dead_letters.extend(self.give_up(overdue, outage));
                self.context
                    .dead_letters
                    .write(std::mem::take(&mut batch.dead_letters))
                    .await?;
                // One event is enough for a probe.
                let Some((probe, rest)) = others.split_at_checked(1) else {
                    continue;
                };
                self.wait_for_probe(outage, probe[0].routed_at()).await?;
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
        self.context.dead_letters.write(batch.dead_letters).await?;
        Ok(undecided)
    }

    async fn wait_for_probe(&self, outage: &Outage, routed_at: Timestamp) -> Result<(), Stopped> {
        loop {
            let now = self.context.retry_context();
            if outage.is_probe_due(routed_at, now) {
                return Ok(());
            }
            self.context
                .control
                .sleep(outage.check_again_in(now))
                .await?;
        }
    }

    async fn write_part<'n>(&mut self, part: &'n [Notice<'n>], batch: &mut Batch<'n>) {
        let attempts = self.outage.as_ref().map_or(1, |outage| outage.failures + 1);
        let started = Instant::now();
        let result = self.attempt(part).await;
        let earlier_outage = self.outage.take();
        let Err(failure) = result else {
            self.batch_size = self.batch_size.after_success(part.len(), started.elapsed());
            if batch.evidence == Evidence::Refused {
                batch.evidence = Evidence::RefusesSomeEvents;
            }
            return Box::pin(self.retry_suspects(batch)).await;
        };
        if failure.kind == FailureKind::Unexplained && batch.evidence == Evidence::None {
            batch.evidence = Evidence::Refused;
        }
        let error = failure.message;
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
                    .extend(self.dead_letters(part, &error, attempts));
            }
            FailureKind::BadEvent | FailureKind::Permanent => {
                batch
                    .dead_letters
                    .extend(self.dead_letters(part, &error, attempts));
            }
            FailureKind::TooSlow | FailureKind::Unexplained => {
                self.record_retry(part, &error, attempts);
                self.last_unexplained_error = error;
                for notice in part {
                    batch.suspect(*notice);
                }
            }
            FailureKind::Temporary | FailureKind::Unreachable => {
                self.record_retry(part, &error, attempts);
                self.outage = Some(self.extend_outage(earlier_outage, error).await);
                batch.evidence = Evidence::None;
                batch.put_back(part);
            }
        }
    }

    /// Logs one more failure of the destination, and returns the outage after it.
    async fn extend_outage(&self, earlier: Option<Outage>, error: String) -> Outage {
        let outage = Outage::after_failure(earlier, error, self.context.retry_context());
        let entry = self
            .context
            .retry_log_entry(&outage.last_error, outage.failures);
        self.context.control.errors.write(entry).await;
        outage
    }

    /// Another event has just got through, so a suspect that fails again is itself at fault.
    async fn retry_suspects(&mut self, batch: &mut Batch<'_>) {
        if batch.suspects.is_empty() {
            return;
        }
        let earlier_letters = batch.dead_letters.len();
        for suspect in std::mem::take(&mut batch.suspects) {
            let Err(failure) = self.attempt(&[suspect]).await else {
                continue;
            };
            if matches!(
                failure.kind,
                FailureKind::Temporary | FailureKind::Unreachable
            ) {
                batch.suspects.push(suspect);
            } else {
                batch
                    .dead_letters
                    .extend(self.dead_letters(&[suspect], &failure.message, 2));
            }
        }
        if batch.dead_letters.len() == earlier_letters {
            // No suspect was at fault, so the destination was down and has come back.
            batch.evidence = Evidence::None;
        }
    }

    /// Goes on with undecided notices until none is left. The destination counts as down meanwhile,
    /// but newer events are tried as they come. One that gets through shows that the others are at
    /// fault.
    ///
    /// It returns the deliveries of those newer events.
    async fn decide(
        &mut self,
        mut undecided: FrameWriter,
        source: &mut FrameSource,
    ) -> Result<Vec<Delivery>, Stopped> {
        let context = self.context;
        let mut held = Vec::new();
        let mut earlier_outage = None;
        while undecided.count() > 0 {
            let error = std::mem::take(&mut self.last_unexplained_error);
            let outage = self.extend_outage(earlier_outage.take(), error).await;
            let now = context.retry_context();
            let (overdue, mut notices): (Vec<_>, Vec<_>) = undecided
                .records()
                .filter_map(Notice::decode)
                .partition(|notice| outage.has_outlasted(notice.routed_at(), now));
            context
                .dead_letters
                .write(self.give_up(&overdue, &outage))
                .await?;
            let Some(oldest) = notices.iter().map(Notice::routed_at).min() else {
                break;
            };
            let has_room = undecided.size() < BATCH_BYTES && held.len() < MAX_HELD_DELIVERIES;
            let newer = loop {
                context.control.sleep(now.policy.first_delay).await?;
                let newer = if has_room {
                    source.ready(BATCH_BYTES).await?
                } else {
                    Frames::default()
                };
                if !newer.deliveries.is_empty()
                    || outage.is_probe_due(oldest, context.retry_context())
                {
                    break newer;
                }
            };
            notices.extend(source.notices(&newer).await?);
            undecided = self.write(&notices).await?;
            held.extend(newer.into_received());
            earlier_outage = Some(outage);
        }
        Ok(held)
    }

    async fn attempt(&mut self, notices: &[Notice<'_>]) -> Result<(), Failure> {
        let Some(newest) = notices.last() else {
            return Ok(());
        };
        let check = |destination: &str| self.transport.look_up(destination);
        let lookup = self.context.look_up(newest.routed_at(), check).await;
        self.destination = lookup.destination;
        lookup.result?;
        let destination = self.destination.as_deref().unwrap_or_default();
        self.transport.deliver(destination, notices).await?;
        if self.context.lane != Lane::unrouted() {
            self.context
                .monitor
                .count_delivered(&self.context.lane, notices);
        }
        Ok(())
    }

    fn give_up(&self, notices: &[Notice<'_>], outage: &Outage) -> Vec<DeadLetter> {
        let error = self
            .context
            .retry_context()
            .policy
            .give_up_error(&outage.last_error);
        self.dead_letters(notices, &error, outage.failures)
    }

    fn dead_letters(&self, notices: &[Notice<'_>], error: &str, attempts: u32) -> Vec<DeadLetter> {
        let lane = &self.context.lane;
        let destination = self.destination.as_deref();
        let letter = |notice| DeadLetter::failed(lane, destination, None, notice, error, attempts);
        notices.iter().map(letter).collect()
    }

    fn record_retry(&self, notices: &[Notice<'_>], error: &str, attempts: u32) {
        let LaneContext {
            lane,
            tracer,
            monitor,
            ..
        } = self.context;
        let entry = TraceEntry::new(lane, Outcome::Retried { error })
            .sent_to(self.destination.as_deref(), None)
            .at_attempt(attempts);
        tracer.record(notices.iter().map(Notice::id), entry);
        monitor.count_failure(lane, error, |counts| counts.retried += notices.len() as u64);
    }
}

#[cfg(test)]
mod tests {
    /// There may be a thousand lanes, and each await that is not boxed adds its whole future.
    #[test]
    fn a_lanes_task_is_small() {
        fn size_of_task<A, B, C, F>(_: fn(A, B, C) -> F) -> usize {
            size_of::<F>()
        }
        let bytes = size_of_task(super::run);
        assert!(bytes < 8 << 10, "{bytes} bytes");
    }
}
