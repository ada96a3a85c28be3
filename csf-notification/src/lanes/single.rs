//! One delivery to one recipient: its attempt, and what follows from that.

use super::breaker::{backoff, gave_up};
use crate::addressed::Address;
use crate::dead::DeadLetter;
use crate::service::{Context, Stopped};
use crate::trace::TraceEntry;
use crate::transport::Guarded;
use crate::{Attempt, Failure};
use csf_core::Timestamp;
use csf_message_handling::internal::NoticeExt;
use csf_message_handling::{Lane, Notice};
use csf_queue::internal::{Frame, FrameError, Kind, QueueExt};
use csf_queue::{Delivery, Queue};
use std::sync::Arc;

pub(super) struct Job {
    delivery: Delivery,
    frame: Frame,
    pub(super) address: Address,
    pub(super) routed_at: Timestamp,
}

impl Job {
    pub(super) fn sequence(&self) -> u64 {
        self.delivery.queued().sequence()
    }

    /// The delivery is handed over only if it can be read.
    pub(super) fn read(
        delivery: &Delivery,
    ) -> Result<impl FnOnce(Delivery) -> Self + use<>, FrameError> {
        let frame = Frame::decode_as(Kind::Addressed, delivery.message().body())?;
        let (address, routed_at) =
            Address::decode(&frame).map(|(address, notice)| (address, notice.routed_at()))?;
        Ok(move |delivery| Self {
            delivery,
            frame,
            address,
            routed_at,
        })
    }
}

fn notice(frame: &Frame) -> Option<Notice<'_>> {
    frame.records().nth(1).and_then(Notice::decode)
}

pub(super) struct Ending {
    destination: Option<String>,
    result: Result<Reached, Failure>,
}

enum Reached {
    Recipient {
        reply: String,
    },
    /// The recipient has left the destination, and these have joined it.
    Successors(Vec<Address>),
    /// A silence has begun since it was addressed.
    Silence,
}

impl Ending {
    pub(super) fn failure(&self) -> Option<&Failure> {
        self.result.as_ref().err()
    }
}

pub(super) struct Sender {
    pub(super) context: Arc<Context>,
    pub(super) lane: Lane,
    pub(super) queue: Queue,
    pub(super) transport: Arc<dyn Guarded>,
}

impl Sender {
    pub(super) async fn recipients(
        &self,
        notice: &Notice<'_>,
    ) -> (Option<String>, Result<Vec<String>, Failure>) {
        self.context
            .locate(&self.lane, notice.routed_at(), |destination| {
                self.transport.recipients(destination)
            })
            .await
    }

    pub(super) fn is_overdue(&self, notice: &Notice<'_>) -> bool {
        notice.routed_at() + self.context.give_up_after(&self.lane) <= Timestamp::now()
    }

    /// If it is, that is counted and traced.
    pub(super) fn is_silenced(&self, notice: &Notice<'_>, recipient: Option<&str>) -> bool {
        let (Self { context, lane, .. }, directory) = (self, self.context.directory.peek());
        let Some(silence) = directory.silence_of(notice, Timestamp::now()) else {
            return false;
        };
        let entry = TraceEntry::new(lane, directory.destination(lane).ok(), recipient, 0);
        context
            .tracer
            .record(notice.id(), entry.ended("silenced", &silence.to_string()));
        context
            .monitor
            .count(lane, |counts| counts.silenced += notice.count());
        true
    }

    pub(super) async fn attempt(&self, job: &Job) -> Ending {
        let recipient = job.address.recipient.as_str();
        let Some(notice) = notice(&job.frame) else {
            return Ending {
                destination: None,
                result: Err(Failure::permanent("the event cannot be read")),
            };
        };
        if self.is_silenced(&notice, Some(recipient)) {
            return Ending {
                destination: None,
                result: Ok(Reached::Silence),
            };
        }
        self.context.catch_up_with_replays(&[notice]).await;
        let is_listed = |today: &[String]| {
            today
                .iter()
                .any(|listed| listed.eq_ignore_ascii_case(recipient))
        };
        let mut found = self.recipients(&notice).await;
        if found.1.as_ref().is_ok_and(|today| !is_listed(today)) {
            // Another notifier may have addressed it from a newer snapshot than ours.
            self.context
                .directory
                .catch_up(job.delivery.queued().time())
                .await;
            found = self.recipients(&notice).await;
        }
        let destination = found.0.as_deref().unwrap_or_default();
        let result = match found.1 {
            Ok(today) if is_listed(&today) => {
                let attempt = Attempt {
                    notice,
                    lane: &self.lane,
                    destination,
                    recipient,
                };
                self.transport
                    .deliver(&attempt)
                    .await
                    .map(|reply| Reached::Recipient { reply })
            }
            Ok(today) => Some(job.address.successors(&today))
                .filter(|new| !new.is_empty())
                .map(Reached::Successors)
                .ok_or_else(|| {
                    Failure::permanent(format_args!(
                        "{recipient} is no longer in {destination}, and nobody has joined it"
                    ))
                }),
            Err(failure) => Err(failure),
        };
        Ending {
            destination: found.0,
            result,
        }
    }

    pub(super) async fn settle(
        self: Arc<Self>,
        job: Job,
        Ending {
            destination,
            result,
        }: Ending,
    ) -> Result<(), Stopped> {
        let (
            Self {
                context,
                lane,
                queue,
                ..
            },
            Job {
                delivery,
                frame,
                address,
                ..
            },
        ) = (&*self, job);
        let (retry, attempts, Some(notice)) = (
            &context.settings.notification.retry,
            delivery.attempt(),
            notice(&frame),
        ) else {
            return Ok(());
        };
        let entry = TraceEntry::new(
            lane,
            destination.as_deref(),
            Some(&address.recipient),
            attempts,
        );
        let letter = |error: &str| {
            [DeadLetter::failed(
                lane,
                destination.as_deref(),
                Some(&address),
                &notice,
                error,
                attempts,
            )]
        };
        match result {
            Ok(Reached::Recipient { reply }) => {
                context
                    .tracer
                    .record(notice.id(), entry.ended("delivered", &reply));
                context.monitor.delivered(lane, &[notice]);
            }
            Ok(Reached::Silence) => {}
            Ok(Reached::Successors(successors)) => {
                let messages: Vec<_> = successors
                    .iter()
                    .map(|address| address.message(lane, &notice.replayed()))
                    .collect();
                let queue = queue.using_reserve();
                context
                    .persist("readdress a delivery", || queue.send_all(messages.clone()))
                    .await?;
                let names: Vec<_> = successors
                    .iter()
                    .map(|address| address.recipient.as_str())
                    .collect();
                context.tracer.record(
                    notice.id(),
                    entry.ended("readdressed", &format!("to {}", names.join(", "))),
                );
            }
            Err(failure) if failure.is_permanent() => {
                context.bury(letter(&failure.message)).await?
            }
            Err(failure) if self.is_overdue(&notice) => {
                context
                    .bury(letter(&gave_up(context, lane, &failure.message)))
                    .await?
            }
            Err(failure) => {
                context
                    .tracer
                    .record(notice.id(), entry.ended("retried", &failure.message));
                context
                    .monitor
                    .failed(lane, &failure.message, |counts| counts.retried += 1);
                // A lane's short time to give up must not be slept through, or its fallback would
                // hear late.
                let left =
                    (notice.routed_at() + context.give_up_after(lane)).since(Timestamp::now());
                context
                    .settled(
                        delivery.retry_after(
                            backoff(retry).delay(attempts).max(failure.wait).min(left),
                        ),
                    )
                    .await;
                let (event, recipient) = (notice.id(), &address.recipient);
                context
                    .errors
                    .write(format!(
                        "{lane} will try event {event} to {recipient} again: {failure}"
                    ))
                    .await;
                return Ok(());
            }
        }
        context.settled(delivery.ack()).await;
        Ok(())
    }

    /// Leaves it for later with no attempt, since its recipient has just refused others.
    pub(super) async fn postpone(
        self: Arc<Self>,
        Job { delivery, .. }: Job,
    ) -> Result<(), Stopped> {
        let delay = backoff(&self.context.settings.notification.retry).delay(delivery.attempt());
        self.context.settled(delivery.retry_after(delay)).await;
        Ok(())
    }

    /// Makes a dead letter with no further attempt, since the lane's probe has just failed.
    pub(super) async fn give_up(self: Arc<Self>, job: Job, error: String) -> Result<(), Stopped> {
        let destination = self
            .context
            .directory
            .get()
            .destination(&self.lane)
            .ok()
            .map(String::from);
        let failure = Failure::permanent(gave_up(&self.context, &self.lane, &error));
        self.settle(
            job,
            Ending {
                destination,
                result: Err(failure),
            },
        )
        .await
    }
}
