//! One delivery to one recipient: making its attempt, and settling it afterwards.

use super::breaker::Candidate;
use super::context::{LaneContext, Lookup};
use super::retry::{self, AfterFailure};
use crate::addressed::{Address, Addressed};
use crate::control::Stopped;
use crate::dead::DeadLetter;
use crate::failure::Failure;
use crate::pace::SendLimits;
use crate::trace::{Outcome, TraceEntry};
use crate::transport::{Attempt, DynTransport};
use csf_core::Timestamp;
use csf_message_handling::Notice;
use csf_message_handling::internal::NoticeExt;
use csf_queue::internal::{Frame, FrameError, FrameKind, QueueExt};
use csf_queue::{Delivery, Queue};
use std::sync::Arc;

/// One delivery, as it was received from the lane's `.each` queue.
pub(super) struct Job {
    pub(super) delivery: Delivery,
    pub(super) content: JobContent,
}

pub(super) struct JobContent {
    frame: Frame,
    address: Address,
    routed_at: Timestamp,
    readdressings: u32,
}

impl Job {
    pub(super) fn decode(delivery: &Delivery) -> Result<JobContent, FrameError> {
        let frame = Frame::decode_as(FrameKind::Addressed, delivery.message().body())?;
        let Addressed {
            address,
            notice,
            readdressings,
        } = Addressed::decode(&frame)?;
        let routed_at = notice.routed_at();
        Ok(JobContent {
            frame,
            address,
            routed_at,
            readdressings,
        })
    }

    pub(super) fn candidate(&self) -> Candidate<'_> {
        Candidate {
            sequence: self.delivery.queued().sequence(),
            recipient: &self.content.address.recipient,
            group_size: self.content.address.group_size(),
            routed_at: self.content.routed_at,
        }
    }
}

impl JobContent {
    /// A notice borrows from its frame, so it is decoded anew for each use.
    fn notice(&self) -> Option<Notice<'_>> {
        self.frame.records().nth(1).and_then(Notice::decode)
    }
}

/// How an attempt ended.
pub(super) struct AttemptResult {
    destination: Option<String>,
    result: Result<Success, Failure>,
}

enum Success {
    Delivered {
        reply: String,
    },
    /// The recipient has left the destination, and these recipients have joined it.
    Readdressed {
        successors: Vec<Address>,
    },
    /// A silence has begun since the delivery was addressed.
    Silenced,
}

impl AttemptResult {
    pub(super) fn failure(&self) -> Option<&Failure> {
        self.result.as_ref().err()
    }

    pub(super) fn is_delivered(&self) -> bool {
        matches!(self.result, Ok(Success::Delivered { .. }))
    }

    /// Has a refused delivery tried again, since the receiver is refusing everything.
    pub(super) fn make_temporary(&mut self) {
        if let Err(failure) = &mut self.result {
            *failure = Failure::temporary(format_args!(
                "{failure} (as were many deliveries before it)"
            ));
        }
    }
}

/// Returns true if the recipient is among the current ones.
fn has_recipient(current: &[String], recipient: &str) -> bool {
    current
        .iter()
        .any(|listed| listed.eq_ignore_ascii_case(recipient))
}

pub(super) struct Deliverer {
    pub(super) context: Arc<LaneContext>,
    /// The lane's queue of addressed deliveries.
    pub(super) queue: Queue,
    pub(super) transport: Arc<dyn DynTransport>,
}

impl Deliverer {
    pub(super) fn limits(&self) -> SendLimits {
        self.transport
            .limits(&self.context.destination().unwrap_or_default())
    }

    pub(super) async fn look_up_recipients(&self, routed_at: Timestamp) -> Lookup<Vec<String>> {
        let recipients = |destination: &str| self.transport.recipients(destination);
        self.context.look_up(routed_at, recipients).await
    }

    /// Returns true if a silence matches, and records that in the trace and the metrics.
    pub(super) fn apply_silences(&self, notice: &Notice<'_>, recipient: Option<&str>) -> bool {
        let LaneContext {
            lane,
            tracer,
            monitor,
            ..
        } = &*self.context;
        let directory = self.context.directory.peek();
        let Some(silence) = directory.silence_of(notice, Timestamp::now()) else {
            return false;
        };
        let entry = TraceEntry::new(
            lane,
            Outcome::Silenced {
                silence: &silence.to_string(),
            },
        );
        tracer.record(
            [notice.id()],
            entry.sent_to(directory.destination(lane).ok(), recipient),
        );
        monitor.count(lane, |counts| counts.silenced += notice.count());
        true
    }

    pub(super) async fn attempt(&self, job: &Job) -> AttemptResult {
        let address = &job.content.address;
        let without_destination = |result| AttemptResult {
            destination: None,
            result,
        };
        let Some(notice) = job.content.notice() else {
            return without_destination(Err(Failure::permanent("the event cannot be read")));
        };
        if self.apply_silences(&notice, Some(&address.recipient)) {
            return without_destination(Ok(Success::Silenced));
        }
        self.context.catch_up_with_replays(&[notice]).await;
        let mut lookup = self.look_up_recipients(notice.routed_at()).await;
        if let Ok(current) = &lookup.result
            && !has_recipient(current, &address.recipient)
        {
            // Another notifier may have addressed the delivery from a newer snapshot than ours.
            self.context
                .directory
                .catch_up(job.delivery.queued().time())
                .await;
            lookup = self.look_up_recipients(notice.routed_at()).await;
        }
        let destination = lookup.destination.as_deref().unwrap_or_default();
        let result = match lookup.result {
            Ok(current) if has_recipient(&current, &address.recipient) => {
                let attempt =
                    Attempt::new(notice, &self.context.lane, destination, &address.recipient);
                let delivered = self.transport.deliver(&attempt).await;
                delivered.map(|reply| Success::Delivered { reply })
            }
            Ok(current) => find_successors(address, &current, destination),
            Err(failure) => Err(failure),
        };
        AttemptResult {
            destination: lookup.destination,
            result,
        }
    }

    /// Records how the attempt ended, and then acknowledges the delivery or asks for it again.
    pub(super) async fn record_and_settle(
        self: Arc<Self>,
        job: Job,
        ended: AttemptResult,
    ) -> Result<(), Stopped> {
        let Job { delivery, content } = job;
        let LaneContext {
            lane,
            control,
            tracer,
            monitor,
            ..
        } = &*self.context;
        let Some(notice) = content.notice() else {
            return Ok(());
        };
        let address = &content.address;
        let destination = ended.destination.as_deref();
        // The queue counts how often the message was received, so a postponement counts too.
        let attempts = delivery.attempt();
        let trace = |outcome: Outcome<'_>| {
            let entry =
                TraceEntry::new(lane, outcome).sent_to(destination, Some(&address.recipient));
            tracer.record([notice.id()], entry.at_attempt(attempts));
        };
        match ended.result {
            Ok(Success::Delivered { reply }) => {
                trace(Outcome::Delivered { reply: &reply });
                monitor.count_delivered(lane, &[notice]);
            }
            Ok(Success::Silenced) => {}
            Ok(Success::Readdressed { successors }) => {
                self.readdress(&notice, &successors, content.readdressings.wrapping_add(1))
                    .await?;
                let names: Vec<_> = successors
                    .iter()
                    .map(|address| address.recipient.as_str())
                    .collect();
                trace(Outcome::Readdressed {
                    recipients: &names.join(", "),
                });
            }
            Err(failure) => match retry::after_failure(
                &failure,
                attempts,
                content.routed_at,
                self.context.retry_context(),
            ) {
                AfterFailure::DeadLetter(error) => {
                    let letter = DeadLetter::failed(
                        lane,
                        destination,
                        Some(address),
                        &notice,
                        &error,
                        attempts,
                    );
                    self.context.dead_letters.write(vec![letter]).await?;
                }
                AfterFailure::RetryAfter(delay) => {
                    let error = &failure.message;
                    trace(Outcome::Retried { error });
                    monitor.count_failure(lane, error, |counts| counts.retried += 1);
                    control.settle(delivery.retry_after(delay)).await;
                    let mut entry = self.context.retry_log_entry(error, attempts);
                    entry.recipient = Some(address.recipient.clone());
                    entry.event_id = Some(notice.id());
                    control.errors.write(entry).await;
                    return Ok(());
                }
            },
        }
        control.settle(delivery.ack()).await;
        Ok(())
    }

    async fn readdress(
        &self,
        notice: &Notice<'_>,
        successors: &[Address],
        readdressings: u32,
    ) -> Result<(), Stopped> {
        let message = |address: &Address| {
            address.readdressed_message(&self.context.lane, notice, readdressings)
        };
        let messages: Vec<_> = successors.iter().map(message).collect();
        let queue = self.queue.using_reserve();
        let send = || queue.send_all(messages.clone());
        self.context
            .control
            .retry_until_stopped("cannot readdress a delivery", send)
            .await
    }

    /// Leaves the job for later with no attempt, since its recipient has just failed other
    /// deliveries.
    pub(super) async fn postpone(self: Arc<Self>, job: Job) -> Result<(), Stopped> {
        let delay = self.context.retry_context().backoff(job.delivery.attempt());
        self.context
            .control
            .settle(job.delivery.retry_after(delay))
            .await;
        Ok(())
    }

    /// Makes a dead letter with no further attempt, since a probe has just failed.
    pub(super) async fn give_up(
        self: Arc<Self>,
        job: Job,
        last_error: String,
    ) -> Result<(), Stopped> {
        let error = self
            .context
            .retry_context()
            .policy
            .give_up_error(&last_error);
        let ended = AttemptResult {
            destination: self.context.destination().ok(),
            result: Err(Failure::permanent(error)),
        };
        self.record_and_settle(job, ended).await
    }
}

fn find_successors(
    address: &Address,
    current: &[String],
    destination: &str,
) -> Result<Success, Failure> {
    let successors = address.successors(current);
    if successors.is_empty() {
        let recipient = &address.recipient;
        return Err(Failure::permanent(format_args!(
            "{recipient} is no longer in {destination}, and nobody has joined it"
        )));
    }
    Ok(Success::Readdressed { successors })
}
