//! Sending each round of the formatter to its lanes, and settling the messages that the round was
//! made from.

use super::deferred::{Completion, Deferred, Progress, Target};
use super::outlet::{Obstacle, Outlet};
use super::{Context, Stopped, outlet, short_cut};
use crate::dead::DeadLetter;
use csf_core::internal::{Origin, lock};
use csf_message_handling::Lane;
use csf_message_handling::internal::{Formatted, LaneExt, Rejected};
use csf_queue::Delivery;
use csf_queue::internal::FrameWriter;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, TryStreamExt};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Mutex, Semaphore, mpsc, watch};
use tokio::task::JoinSet;

/// How long a target holds up the others once its queue has failed, or once it has begun to write
/// dead letters.
const WAIT_FOR_QUEUE: Duration = Duration::from_secs(1);
const WAIT_FOR_DEAD_LETTERS: Duration = Duration::from_secs(10);
const CONCURRENT_SENDS: usize = 256;
/// How many rounds may stay in memory until their sends in the background have ended.
const MAX_HELD_ROUNDS: usize = 32;

/// Some messages of the message queue, formatted.
pub(super) struct Round {
    pub(super) formatted: Formatted,
    pub(super) deliveries: Vec<Delivery>,
    pub(super) progress: Arc<Progress>,
    pub(super) was_deferred: bool,
}

/// One send to one target.
struct PendingSend {
    target: Target,
    work: BoxFuture<'static, Result<(), Stopped>>,
    obstacle: watch::Receiver<Obstacle>,
}

struct Sender {
    context: Arc<Context>,
    /// Each is locked by the send that is using it, which may be that of an earlier round.
    outlets: HashMap<Lane, Arc<Mutex<Outlet>>>,
    writing_rejected: Arc<Mutex<()>>,
    /// The sends that the formatter no longer waits for.
    background: JoinSet<()>,
    held_rounds: Arc<Semaphore>,
    deferred: Arc<std::sync::Mutex<Deferred>>,
}

pub(super) async fn run(
    context: Arc<Context>,
    mut rounds: mpsc::Receiver<Round>,
    deferred: Arc<std::sync::Mutex<Deferred>>,
) -> Result<(), Stopped> {
    let mut sender = Sender {
        context: context.clone(),
        outlets: HashMap::new(),
        writing_rejected: Arc::default(),
        background: JoinSet::new(),
        held_rounds: Arc::new(Semaphore::new(MAX_HELD_ROUNDS)),
        deferred,
    };
    let mut acknowledging = Vec::new();
    loop {
        let next = async { sender.finish(rounds.recv().await.ok_or(Stopped)?).await };
        let ((), finished) = tokio::join!(context.settled(Delivery::ack_all(acknowledging)), next);
        acknowledging = finished?;
    }
}

/// Leaves messages on the message queue for a while.
pub(super) async fn defer(
    context: &Context,
    deliveries: Vec<Delivery>,
    deferred: &std::sync::Mutex<Deferred>,
) {
    let retries = deliveries
        .into_iter()
        .map(|delivery| delivery.retry_after(lock(deferred).delay()));
    let outcomes = futures_util::future::join_all(retries).await;
    context
        .settled(async { outcomes.into_iter().collect() })
        .await;
}

impl Sender {
    /// Gives the round's deliveries if all their events are durable. Otherwise it sees to them
    /// itself.
    async fn finish(&mut self, round: Round) -> Result<Vec<Delivery>, Stopped> {
        let Round {
            formatted,
            deliveries,
            mut progress,
            was_deferred,
        } = round;
        if was_deferred {
            let mut deferred = lock(&self.deferred);
            deliveries
                .iter()
                .for_each(|delivery| deferred.forget(delivery.queued()));
        } else {
            self.context.monitor.count(&Lane::unrouted(), |counts| {
                counts.accepted += formatted.accepted;
                counts.filtered += formatted.filtered;
                counts.unrouted += formatted.unrouted;
            });
        }
        let targets = self.send_to_targets(formatted, &mut progress).await?;
        // `None` if some target was too busy even to begin.
        let sends: Option<Vec<_>> = targets
            .iter()
            .map(|target| progress.sends.get(target).cloned())
            .collect();
        if sends
            .as_ref()
            .is_some_and(|sends| sends.iter().all(Completion::is_complete))
        {
            return Ok(deliveries);
        }
        // While we hold the messages, no other notifier takes them and sends their events again.
        if let Some(sends) = sends
            && let Ok(room) = self.held_rounds.clone().try_acquire_owned()
        {
            let context = self.context.clone();
            self.background.spawn(async move {
                futures_util::future::join_all(sends.iter().map(Completion::wait)).await;
                context.settled(Delivery::ack_all(deliveries)).await;
                drop(room);
            });
        } else {
            deliveries.iter().for_each(|delivery| {
                lock(&self.deferred).remember(delivery.queued(), progress.clone())
            });
            defer(&self.context, deliveries, &self.deferred).await;
        }
        Ok(Vec::new())
    }

    /// Sends to each target that `progress` does not have yet, and gives all the targets.
    async fn send_to_targets(
        &mut self,
        formatted: Formatted,
        progress: &mut Arc<Progress>,
    ) -> Result<Vec<Target>, Stopped> {
        let Formatted {
            lanes, rejected, ..
        } = formatted;
        let may_cut_short = lanes.len() <= short_cut::MOST_LANES;
        let was_sent = |target: &Target| progress.sends.contains_key(target);
        let mut targets = Vec::new();
        let mut sends = Vec::new();
        for (lane, frames) in lanes {
            let target = Target::Lane(lane.clone());
            if !was_sent(&target) {
                sends.extend(self.to_lane(lane, frames, may_cut_short));
            }
            targets.push(target);
        }
        if !rejected.is_empty() {
            if !was_sent(&Target::DeadLetters) {
                sends.extend(self.to_dead_letters(rejected));
            }
            targets.push(Target::DeadLetters);
        }
        let started = self.start_all(sends).await?;
        if !started.is_empty() {
            Arc::make_mut(progress).sends.extend(started);
        }
        Ok(targets)
    }

    /// `None` while the lane is busy with an earlier round.
    fn to_lane(
        &mut self,
        lane: Lane,
        frames: Vec<(Origin, FrameWriter)>,
        may_cut_short: bool,
    ) -> Option<PendingSend> {
        let context = self.context.clone();
        let target = Target::Lane(lane.clone());
        let outlet = match self.outlets.get(&lane) {
            Some(outlet) => Ok(outlet.clone()),
            None => Outlet::new(&context, &lane).map(|outlet| {
                self.outlets
                    .entry(lane.clone())
                    .or_insert(Arc::new(outlet.into()))
                    .clone()
            }),
        };
        let (report, obstacle) = watch::channel(Obstacle::None);
        let work: BoxFuture<'static, _> = match outlet {
            Ok(outlet) => {
                let outlet = outlet.try_lock_owned().ok()?;
                Box::pin(async move {
                    Outlet::send(outlet, &context, frames, may_cut_short, &report).await
                })
            }
            Err(error) => Box::pin(async move {
                outlet::refuse(&context, &lane, &outlet::finish(frames), &error.to_string()).await
            }),
        };
        Some(PendingSend {
            target,
            work,
            obstacle,
        })
    }

    /// `None` while the rejected messages of an earlier round are still being written.
    fn to_dead_letters(&self, rejected: Vec<Rejected>) -> Option<PendingSend> {
        let turn = self.writing_rejected.clone().try_lock_owned().ok()?;
        let context = self.context.clone();
        let work = async move {
            let _turn = turn;
            let queue = context.layout.messages.name();
            let letters = |bad: &Rejected| {
                DeadLetter::unreadable(queue, bad.key, bad.event, &bad.bytes, &bad.error)
            };
            let letters: Vec<_> = rejected.iter().flat_map(letters).collect();
            context.bury(letters).await
        };
        let (_, obstacle) = watch::channel(Obstacle::DeadLetters);
        Some(PendingSend {
            target: Target::DeadLetters,
            work: Box::pin(work),
            obstacle,
        })
    }

    /// Returns once each send has ended, or has been left to go on in the background.
    async fn start_all(
        &mut self,
        sends: Vec<PendingSend>,
    ) -> Result<HashMap<Target, Completion>, Stopped> {
        while let Some(ended) = self.background.try_join_next() {
            // A send that has panicked would leave its messages deferred for good.
            ended
                .unwrap_or_else(|failure| std::panic::resume_unwind(Box::new(failure.to_string())));
        }
        let waits: Vec<_> = sends
            .into_iter()
            .map(|send| wait_for(&self.context, send))
            .collect();
        let waited: Vec<_> = futures_util::stream::iter(waits)
            .buffer_unordered(CONCURRENT_SENDS)
            .try_collect()
            .await?;
        let mut started = HashMap::new();
        for (target, unfinished) in waited {
            let completion = Completion::default();
            started.insert(target, completion.clone());
            match unfinished {
                None => completion.complete(),
                Some(work) => {
                    _ = self
                        .background
                        .spawn(async move { _ = work.await.map(|()| completion.complete()) })
                }
            }
        }
        Ok(started)
    }
}

type Unfinished = Option<BoxFuture<'static, Result<(), Stopped>>>;

async fn wait_for(context: &Context, send: PendingSend) -> Result<(Target, Unfinished), Stopped> {
    let PendingSend {
        target,
        mut work,
        obstacle,
    } = send;
    tokio::select! {
        biased;
        outcome = &mut work => outcome.map(|()| (target, None)),
        () = Box::pin(has_taken_too_long(context, obstacle)) => Ok((target, Some(work))),
    }
}

/// While the message queue is down too, there is no other round to go on with, and waiting keeps
/// the order.
async fn has_taken_too_long(context: &Context, mut obstacle: watch::Receiver<Obstacle>) {
    let found = obstacle
        .wait_for(|obstacle| *obstacle != Obstacle::None)
        .await
        .map(|obstacle| *obstacle);
    let mut limit = match found {
        Ok(Obstacle::Queue) => WAIT_FOR_QUEUE,
        Ok(_) => WAIT_FOR_DEAD_LETTERS,
        Err(_) => std::future::pending().await,
    };
    loop {
        let is_up = async || context.layout.messages.backlog().await.is_ok();
        let was_up = is_up().await;
        tokio::time::sleep(limit).await;
        if was_up && is_up().await {
            return;
        }
        // After an outage, the send must get the time for its next retry.
        limit = limit.max(3 * WAIT_FOR_QUEUE);
    }
}
