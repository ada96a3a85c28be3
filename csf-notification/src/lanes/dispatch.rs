//! Running the attempts of a lane that delivers to one recipient at a time. The
//! [breaker](super::breaker) decides, and this module carries its decisions out.

use super::breaker::{Action, Breaker, Epoch, Load};
use super::deliverer::{AttemptResult, Deliverer, Job};
use crate::control::Stopped;
use csf_queue::Limits;
use futures_util::future::{BoxFuture, OptionFuture};
use std::collections::VecDeque;
use std::sync::Arc;
use tokio::sync::watch;
use tokio::task::JoinSet;

/// A crash repeats the deliveries that are made but not yet acknowledged, so their number is
/// limited.
const MAX_UNSETTLED: usize = 32;

struct FinishedAttempt {
    job: Job,
    epoch: Epoch,
    result: AttemptResult,
}

struct Dispatcher {
    deliverer: Arc<Deliverer>,
    breaker: Breaker,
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
        waiting: VecDeque::new(),
        attempts: JoinSet::new(),
        settling: JoinSet::new(),
    };
    // The future outlives each pass of the loop, since cancelling a receive delays its messages.
    let mut receiving: Option<BoxFuture<'_, _>> = None;
    loop {
        dispatcher.start_waiting_jobs();
        if dispatcher.waiting.is_empty() && receiving.is_none() {
            receiving = Some(Box::pin(receive(&deliverer, &report_idle)));
        }
        let next_check = dispatcher.is_blocked().then(|| {
            tokio::time::sleep(
                dispatcher
                    .breaker
                    .check_again_in(deliverer.context.retry_context()),
            )
        });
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
    /// Returns true if jobs are waiting, and only the passing of time can let one start.
    fn is_blocked(&self) -> bool {
        !self.waiting.is_empty() && self.attempts.is_empty() && self.settling.is_empty()
    }

    fn start_waiting_jobs(&mut self) {
        while self.settling.len() < MAX_UNSETTLED
            && let Some(job) = self.waiting.pop_front()
        {
            let deliverer = self.deliverer.clone();
            let load = Load {
                running: self.attempts.len(),
                max_running: deliverer.transport.concurrency(),
            };
            let breaker = std::mem::take(&mut self.breaker);
            let (breaker, action) =
                breaker.admit(job.candidate(), load, deliverer.context.retry_context());
            self.breaker = breaker;
            match action {
                Action::Attempt(epoch) => {
                    self.attempts.spawn(async move {
                        let result = deliverer.attempt(&job).await;
                        FinishedAttempt { job, epoch, result }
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
                    return;
                }
            }
        }
    }

    fn finish(&mut self, FinishedAttempt { job, epoch, result }: FinishedAttempt) {
        let now = self.deliverer.context.retry_context();
        let breaker = std::mem::take(&mut self.breaker);
        self.breaker = breaker.record(job.candidate(), epoch, result.failure(), now);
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
