//! Running the attempts of a lane that delivers to one recipient at a time. The
//! [breaker](super::breaker) decides, and this module carries its decisions out.

use super::breaker::{Action, Breaker, Epoch, Load};
use super::deliverer::{AttemptResult, Deliverer, Job};
use super::refusals::{self, Refusals, Verdict};
use crate::control::Stopped;
use crate::pace::{Pace, SendLimits};
use csf_core::internal::lock;
use csf_queue::Limits;
use futures_util::future::{BoxFuture, OptionFuture};
use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use tokio::sync::watch;
use tokio::task::JoinSet;

/// A crash repeats the deliveries that are made but not yet acknowledged, so their number is
/// limited.
const MAX_UNSETTLED: usize = 32;

struct FinishedAttempt {
    job: Job,
    epoch: Epoch,
    started_at: Instant,
    result: AttemptResult,
}

struct Dispatcher {
    deliverer: Arc<Deliverer>,
    breaker: Breaker,
    refusals: Refusals,
    /// The limits when the lane last looked for a job to start.
    limits: SendLimits,
    /// The pace, unless the transport has one that several lanes share.
    own_pace: Arc<Mutex<Pace>>,
    waiting: VecDeque<Job>,
    attempts: JoinSet<FinishedAttempt>,
    settling: JoinSet<Result<(), Stopped>>,
}

/// `report_idle` tells the splitter when the lane has nothing to receive.
pub(super) async fn run(
    deliverer: Arc<Deliverer>,
    report_idle: watch::Sender<bool>,
) -> Result<(), Stopped> {
    let mut dispatcher = Dispatcher {
        deliverer: deliverer.clone(),
        breaker: Breaker::default(),
        refusals: Refusals::default(),
        limits: deliverer.limits(),
        own_pace: Arc::default(),
        waiting: VecDeque::new(),
        attempts: JoinSet::new(),
        settling: JoinSet::new(),
    };
    // The future outlives each pass of the loop, since cancelling a receive delays its messages.
    let mut receiving: Option<BoxFuture<'_, _>> = None;
    loop {
        let next_check = dispatcher.start_waiting_jobs().map(tokio::time::sleep);
        if dispatcher.waiting.is_empty() && receiving.is_none() {
            receiving = Some(Box::pin(receive(&deliverer, &report_idle)));
        }
        tokio::select! {
            biased;
            () = deliverer.context.control.stop.cancelled() => break,
            Some(Ok(attempt)) = dispatcher.attempts.join_next() => dispatcher.finish(attempt),
            Some(_) = dispatcher.settling.join_next() => {}
            Some(jobs) = OptionFuture::from(receiving.as_mut()) => {
                dispatcher.waiting.extend(jobs.unwrap_or_default());
                receiving = None;
            }
            Some(()) = OptionFuture::from(next_check) => {}
        }
    }
    drop(receiving);
    dispatcher.finish_running_attempts().await;
    Err(Stopped)
}

async fn receive(
    deliverer: &Deliverer,
    report_idle: &watch::Sender<bool>,
) -> Result<Vec<Job>, Stopped> {
    let Deliverer { context, queue, .. } = deliverer;
    let limits = Limits::up_to(64).bytes(128 << 10);
    let mut deliveries = context.control.receive_ready(queue, limits).await?;
    if deliveries.is_empty() {
        report_idle.send_replace(true);
        deliveries = context.control.receive(queue, limits).await?;
    }
    report_idle.send_replace(deliveries.is_empty());
    let mut jobs = Vec::new();
    for delivery in deliveries {
        match Job::decode(&delivery) {
            Ok(content) => jobs.push(Job { delivery, content }),
            Err(error) => context.settle_unreadable(queue, delivery, error).await?,
        }
    }
    Ok(jobs)
}

impl Dispatcher {
    fn pace(&self) -> Arc<Mutex<Pace>> {
        self.limits
            .shared_pace
            .as_ref()
            .unwrap_or(&self.own_pace)
            .clone()
    }

    /// Returns when to call this again, unless only the end of a task or a new job can change
    /// anything.
    fn start_waiting_jobs(&mut self) -> Option<Duration> {
        if self.waiting.is_empty() {
            return None;
        }
        self.limits = self.deliverer.limits();
        if self.refusals.is_probing() {
            self.limits.concurrency = 1;
            self.limits.interval = self.limits.interval.max(refusals::PROBE_INTERVAL);
        }
        let pace = self.pace();
        while self.settling.len() < MAX_UNSETTLED
            && let Some(job) = self.waiting.pop_front()
        {
            let started_at = Instant::now();
            let mut pace = lock(&pace);
            let wait = pace.wait(self.limits.interval, started_at);
            if !wait.is_zero() {
                self.waiting.push_front(job);
                return Some(wait);
            }
            let deliverer = self.deliverer.clone();
            let load = Load {
                running: self.attempts.len(),
                max_running: self.limits.concurrency,
            };
            let now = deliverer.context.retry_context();
            let (breaker, action) =
                std::mem::take(&mut self.breaker).admit(job.candidate(), load, now);
            self.breaker = breaker;
            match action {
                Action::Attempt(epoch) => {
                    pace.start(started_at);
                    self.attempts.spawn(async move {
                        let result = deliverer.attempt(&job).await;
                        FinishedAttempt {
                            job,
                            epoch,
                            started_at,
                            result,
                        }
                    });
                }
                Action::Postpone => {
                    self.settling.spawn(deliverer.postpone(job));
                }
                Action::GiveUp(last_error) => {
                    self.settling.spawn(deliverer.give_up(job, last_error));
                }
                Action::Wait => {
                    self.waiting.push_front(job);
                    return self
                        .attempts
                        .is_empty()
                        .then(|| self.breaker.check_again_in(now));
                }
            }
        }
        None
    }

    fn finish(&mut self, attempt: FinishedAttempt) {
        let FinishedAttempt {
            job,
            epoch,
            started_at,
            mut result,
        } = attempt;
        let now = self.deliverer.context.retry_context();
        let breaker = std::mem::take(&mut self.breaker);
        self.breaker = breaker.record(job.candidate(), epoch, result.failure(), now);

        let sequence = job.candidate().sequence;
        let pace = self.pace();
        match result.failure() {
            None if result.is_delivered() => {
                lock(&pace).speed_up();
                self.refusals.succeed(sequence);
            }
            None => lock(&pace).undo_start(started_at),
            Some(failure) if failure.is_throttled => {
                lock(&pace).slow_down(self.limits.interval, started_at, Instant::now());
            }
            Some(failure) => {
                let verdict = failure
                    .refusal_code
                    .map(|code| self.refusals.refuse(sequence, code));
                if verdict == Some(Verdict::Keep) {
                    result.make_temporary();
                }
            }
        }
        self.settling
            .spawn(self.deliverer.clone().record_and_settle(job, result));
    }

    /// The jobs that have not started are dropped, and so go back to their queue.
    async fn finish_running_attempts(mut self) {
        self.waiting.clear();
        while let Some(Ok(attempt)) = self.attempts.join_next().await {
            self.finish(attempt);
        }
        while self.settling.join_next().await.is_some() {}
    }
}
