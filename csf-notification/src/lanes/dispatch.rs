//! Pacing a lane of single deliveries: several at a time while they work, and one probe at a time
//! while none does.

use super::breaker::Outage;
use super::set_aside;
use super::single::{Ending, Job, Sender};
use crate::service::Stopped;
use crate::transport::FailureKind;
use csf_core::Timestamp;
use csf_queue::Limits;
use futures_util::future::{BoxFuture, OptionFuture};
use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::task::JoinSet;

/// What is delivered but not yet acknowledged is what a crash repeats.
const MOST_UNSETTLED: usize = 32;
/// A recipient who has put off this many different deliveries in a row is only probed from then on.
const REFUSALS_FOR_OUTAGE: usize = 8;

struct Dispatcher {
    sender: Arc<Sender>,
    waiting: VecDeque<Job>,
    /// Each with the `epoch` that it started in.
    attempts: JoinSet<(u64, Job, Ending)>,
    settling: JoinSet<Result<(), Stopped>>,
    outage: Option<Outage>,
    /// Until when the destination has asked to be left alone, and in which words. No other success
    /// ends that.
    asked_to_wait: Option<(Timestamp, String)>,
    /// Rises with each failure that counts, so that attempts that fail together count once.
    epoch: u64,
    /// By recipient, since each one's last success.
    refusals: HashMap<String, Refusals>,
}

#[derive(Default)]
struct Refusals {
    deliveries: HashSet<u64>,
    outage: Option<Outage>,
}

pub(super) async fn run(
    sender: Arc<Sender>,
    is_starving: watch::Sender<bool>,
) -> Result<(), Stopped> {
    let (waiting, attempts, settling, refusals) = Default::default();
    let mut lane = Dispatcher {
        sender: sender.clone(),
        waiting,
        attempts,
        settling,
        outage: None,
        asked_to_wait: None,
        epoch: 0,
        refusals,
    };
    // Kept across turns of the loop, since cancelling a receive delays what was on its way.
    let mut receiving: Option<BoxFuture<'_, _>> = None;
    loop {
        lane.start_what_can_start();
        if lane.waiting.is_empty() && receiving.is_none() {
            receiving = Some(Box::pin(receive(&sender, &is_starving)));
        }
        let stuck = lane
            .waiting
            .front()
            .map(|job| job.routed_at)
            .filter(|_| lane.attempts.is_empty() && lane.settling.is_empty());
        let (outage, is_asked_to_wait, sender) =
            (&lane.outage, lane.asked_to_wait.is_some(), &sender);
        let probe = stuck.map(|routed_at| async move {
            match outage {
                Some(outage) if !is_asked_to_wait => {
                    outage
                        .wait_for_probe(&sender.context, &sender.lane, routed_at)
                        .await
                }
                _ => sender.context.sleep(Duration::from_millis(100)).await,
            }
        });
        tokio::select! {
            biased;
            () = sender.context.stop.cancelled() => break,
            Some(Ok((epoch, job, ending))) = lane.attempts.join_next() => lane.conclude(epoch, job, ending),
            Some(_) = lane.settling.join_next() => {}
            Some(jobs) = OptionFuture::from(receiving.as_mut()) => {
                lane.waiting.extend(jobs.unwrap_or_default());
                receiving = None;
            }
            Some(_) = OptionFuture::from(probe) => {}
        }
    }
    drop(receiving);
    lane.waiting.clear();
    while let Some(Ok((epoch, job, ending))) = lane.attempts.join_next().await {
        lane.conclude(epoch, job, ending);
    }
    while lane.settling.join_next().await.is_some() {}
    Err(Stopped)
}

/// Tells the splitter while there is nothing to receive.
async fn receive(sender: &Sender, is_starving: &watch::Sender<bool>) -> Result<Vec<Job>, Stopped> {
    let (
        Sender {
            context,
            lane,
            queue,
            ..
        },
        limits,
    ) = (sender, Limits::up_to(64).bytes(128 << 10));
    let mut deliveries = context.receive_ready(queue, limits).await?;
    if deliveries.is_empty() {
        is_starving.send_replace(true);
        deliveries = context.receive(queue, limits).await?;
    }
    is_starving.send_replace(deliveries.is_empty());
    let mut jobs = Vec::new();
    for delivery in deliveries {
        match Job::read(&delivery) {
            Ok(read) => jobs.push(read(delivery)),
            Err(error) => set_aside(context, lane, queue, delivery, error).await?,
        }
    }
    Ok(jobs)
}

impl Dispatcher {
    fn start_what_can_start(&mut self) {
        let context = &self.sender.context;
        while self.settling.len() < MOST_UNSETTLED
            && let Some(job) = self.waiting.pop_front()
        {
            let sender = self.sender.clone();
            self.asked_to_wait
                .take_if(|(until, _)| *until <= Timestamp::now());
            if let Some((_, error)) = &self.asked_to_wait {
                if job.routed_at + context.give_up_after(&sender.lane) > Timestamp::now() {
                    return self.waiting.push_front(job);
                }
                self.settling.spawn(sender.give_up(job, error.clone()));
                continue;
            }
            let can_start = match &self.outage {
                Some(outage) if outage.has_outlasted(context, &sender.lane, job.routed_at) => {
                    self.settling
                        .spawn(sender.give_up(job, outage.error.clone()));
                    continue;
                }
                Some(outage) => {
                    self.attempts.is_empty()
                        && outage.is_probe_due(context, &sender.lane, job.routed_at)
                }
                None => self.attempts.len() < sender.transport.concurrency(),
            };
            if !can_start {
                return self.waiting.push_front(job);
            }
            // One full mailbox must neither pause the rest of its group nor take up the lane's
            // attempts.
            if let Some(Refusals {
                outage: own @ Some(_),
                ..
            }) = self.refusals.get_mut(&job.address.recipient)
                && let Some(outage) = own.as_ref().filter(|_| self.outage.is_none())
            {
                let error = outage.error.clone();
                if !outage.is_probe_due(context, &sender.lane, job.routed_at) {
                    match outage.has_outlasted(context, &sender.lane, job.routed_at) {
                        true => self.settling.spawn(sender.give_up(job, error)),
                        false => self.settling.spawn(sender.postpone(job)),
                    };
                    continue;
                }
                *own = Some(Outage::after(own.take(), context, error));
            }
            let epoch = self.epoch;
            self.attempts.spawn(async move {
                let ending = sender.attempt(&job).await;
                (epoch, job, ending)
            });
        }
    }

    fn conclude(&mut self, epoch: u64, job: Job, ending: Ending) {
        match ending.failure().filter(|failure| !failure.is_permanent()) {
            Some(failure) => {
                let is_down = failure.kind == FailureKind::Unreachable
                    || self.count_refusal(&job, &failure.message);
                if epoch == self.epoch {
                    let earlier = self.outage.take();
                    if is_down {
                        self.outage = Some(Outage::after(
                            earlier,
                            &self.sender.context,
                            failure.message.clone(),
                        ));
                        self.epoch += 1;
                    }
                }
                if failure.kind == FailureKind::Unreachable && !failure.wait.is_zero() {
                    self.asked_to_wait = self.asked_to_wait.take().max(Some((
                        Timestamp::now() + failure.wait,
                        failure.message.clone(),
                    )));
                }
            }
            None => {
                self.outage = None;
                self.refusals.remove(&job.address.recipient);
            }
        }
        self.settling.spawn(self.sender.clone().settle(job, ending));
    }

    /// Says whether every recipient now refuses everything.
    fn count_refusal(&mut self, job: &Job, error: &str) -> bool {
        let own = self
            .refusals
            .entry(job.address.recipient.clone())
            .or_default();
        if own.outage.is_none()
            && own.deliveries.insert(job.sequence())
            && own.deliveries.len() == REFUSALS_FOR_OUTAGE
        {
            own.outage = Some(Outage::after(None, &self.sender.context, error.into()));
        }
        own.outage.is_some()
            && self
                .refusals
                .values()
                .filter(|other| other.outage.is_some())
                .count()
                >= job.address.company_size()
    }
}
