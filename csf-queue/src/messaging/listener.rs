use super::missed::Missed;
use super::{Converter, Receiver};
use crate::{Delivery, Limits, Message};
use csf_core::internal::text::one_line;
use csf_core::{Backoff, Cause, describe};
use futures_util::FutureExt;
use serde::de::DeserializeOwned;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

/// A receive is not cancelled, which would delay what is on its way, so this is how long closing
/// can take.
const WAIT: Duration = Duration::from_millis(500);
/// Deliveries beyond `attempts` that may end in no verdict, by a pause or because the handler ended
/// the process.
const UNSETTLED: u32 = 10;
const QUEUE_RETRY: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));

/// How a [`Listener`] works.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ListenOptions {
    /// The messages that are handled at once; 4 by default. With 1, and no failure, they are
    /// handled in order.
    pub concurrency: usize,
    /// How often a message is delivered before a failure makes it a dead letter; 5 by default.
    pub attempts: u32,
    /// The delays between those; from a second to a minute by default.
    pub backoff: Backoff,
}

impl Default for ListenOptions {
    fn default() -> Self {
        Self {
            concurrency: 4,
            attempts: 5,
            backoff: Backoff::new(Duration::from_secs(1), Duration::from_secs(60)),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum State {
    Running,
    Paused,
    Closed,
}

/// Runs a handler for each message, and outlasts outages of the queue. Dropping it closes it
/// without waiting.
#[derive(Debug)]
#[must_use = "a listener that is dropped stops"]
pub struct Listener {
    state: watch::Sender<State>,
    missed: Arc<Missed>,
    task: JoinHandle<()>,
}

impl Listener {
    /// Starts no further handler. Those that are running go on.
    ///
    /// After five minutes, a subscription that is not durable starts to [miss](Self::missed)
    /// messages.
    pub fn pause(&self) {
        self.state.send_replace(State::Paused);
    }

    /// Undoes [`pause`](Self::pause).
    pub fn resume(&self) {
        self.state.send_replace(State::Running);
    }

    /// As [`Receiver::missed`]. What a pause has cost is known once the listener has been resumed.
    pub fn missed(&self) -> u64 {
        self.missed.total()
    }

    /// Starts no further handler, and waits for those that are running.
    pub async fn close(mut self) {
        self.state.send_replace(State::Closed);
        let _ = (&mut self.task).await;
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.state.send_replace(State::Closed);
    }
}

enum Failure {
    Passing(String),
    Permanent(String),
}

impl<C: Converter> Receiver<C> {
    /// Runs `handler` for each value, with the message that it came in. Success acknowledges the
    /// message. After an error or a panic it comes again, and in the end it moves to the [dead
    /// letters](Self::dead_letters), as one that is no such value does at once.
    pub fn listen<T, F>(
        self,
        options: ListenOptions,
        handler: impl Fn(T, Message) -> F + Send + Sync + 'static,
    ) -> Listener
    where
        T: DeserializeOwned,
        F: Future<Output = Result<(), Cause>> + Send + 'static,
    {
        let messaging = self.messaging.clone();
        self.start(options, move |message| match messaging.decode(&message) {
            Ok(value) => Ok(handler(value, message)),
            Err(error) => Err(describe(&error)),
        })
    }

    /// As [`listen`](Self::listen), for messages as they are.
    pub fn listen_to_messages<F>(
        self,
        options: ListenOptions,
        handler: impl Fn(Message) -> F + Send + Sync + 'static,
    ) -> Listener
    where
        F: Future<Output = Result<(), Cause>> + Send + 'static,
    {
        self.start(options, move |message| Ok(handler(message)))
    }

    fn start<F>(
        self,
        options: ListenOptions,
        begin: impl Fn(Message) -> Result<F, String> + Send + Sync + 'static,
    ) -> Listener
    where
        F: Future<Output = Result<(), Cause>> + Send + 'static,
    {
        let (state, watched) = watch::channel(State::Running);
        let missed = self.missed.clone();
        Listener {
            state,
            missed,
            task: tokio::spawn(
                Arc::new(Worker {
                    receiver: self,
                    options,
                    begin,
                })
                .run(watched),
            ),
        }
    }
}

struct Worker<C, B> {
    receiver: Receiver<C>,
    options: ListenOptions,
    begin: B,
}

impl<C: Converter, B, F> Worker<C, B>
where
    B: Fn(Message) -> Result<F, String> + Send + Sync + 'static,
    F: Future<Output = Result<(), Cause>> + Send + 'static,
{
    async fn run(self: Arc<Self>, mut state: watch::Receiver<State>) {
        let (mut running, mut failures, concurrency) =
            (JoinSet::new(), 0, self.options.concurrency.max(1));
        loop {
            while running.try_join_next().is_some() {}
            if running.len() >= concurrency {
                running.join_next().await;
            }
            if !state
                .wait_for(|state| *state != State::Paused)
                .await
                .is_ok_and(|state| *state == State::Running)
            {
                break;
            }
            match self
                .receiver
                .receive_up_to(Limits::up_to(concurrency - running.len()).wait(WAIT))
                .await
            {
                // Those that come during a pause are dropped, and so go back.
                Ok(deliveries) => {
                    failures = 0;
                    let state = state.borrow();
                    for delivery in deliveries.into_iter().filter(|_| *state == State::Running) {
                        running.spawn(self.clone().handle(delivery));
                    }
                }
                Err(error) => {
                    failures += 1;
                    if failures == 1 {
                        tracing::warn!(
                            "cannot receive from {}: {}",
                            self.receiver.queue.name(),
                            describe(&error)
                        );
                    }
                    tokio::time::sleep(QUEUE_RETRY.delay(failures)).await;
                }
            }
        }
        while running.join_next().await.is_some() {}
        self.receiver.end_if_temporary().await;
    }

    async fn handle(self: Arc<Self>, delivery: Delivery) {
        let work = async {
            if delivery.attempt() > self.options.attempts.saturating_add(UNSETTLED) {
                return Err(Failure::Permanent(
                    "it was delivered again and again, and no handler finished".into(),
                ));
            }
            let handling = (self.begin)(delivery.message().clone()).map_err(Failure::Permanent)?;
            handling
                .await
                .map_err(|error| Failure::Passing(describe(error.as_ref())))
        };
        let outcome = AssertUnwindSafe(work)
            .catch_unwind()
            .await
            .unwrap_or_else(|_| Err(Failure::Passing("the handler panicked".into())));
        let (attempt, name) = (delivery.attempt(), self.receiver.queue.name());
        let settled = match outcome {
            Ok(()) => delivery.ack().await,
            Err(Failure::Passing(error)) if attempt < self.options.attempts => {
                tracing::warn!(
                    "a message of {name} will be tried again: {}",
                    one_line(&error)
                );
                delivery
                    .retry_after(self.options.backoff.delay(attempt))
                    .await
            }
            Err(Failure::Passing(error) | Failure::Permanent(error)) => {
                self.receiver.bury(delivery, &error).await
            }
        };
        if let Err(error) = settled {
            tracing::warn!("a message of {name} will come again: {}", describe(&error));
            tokio::time::sleep(self.options.backoff.delay(attempt).min(WAIT)).await;
        }
    }
}
