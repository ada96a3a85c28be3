//! Running a handler for each message, with retries and dead letters.

use super::missed::MissedCounter;
use super::{Converter, Receiver};
use crate::{Delivery, Limits, Message};

use csf_core::{Backoff, Cause, describe};
use futures_util::FutureExt;
use serde::de::DeserializeOwned;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

/// How long one receive waits, and therefore how long closing can take. A receive is never
/// cancelled, since that would delay any message in flight.
const RECEIVE_WAIT: Duration = Duration::from_millis(500);
/// How many deliveries a message may have beyond `attempts`. A delivery can end with no result,
/// because of a pause or because the handler ended the process.
const MAX_UNSETTLED_DELIVERIES: u32 = 10;
/// The delays after failed receives.
const RECEIVE_BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));

/// The options of a [`Listener`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ListenOptions {
    /// How many messages are handled at the same time. The default is 4. With 1, messages are
    /// handled in order as long as none fails.
    pub concurrency: usize,
    /// How many times a message is delivered before a failure makes it a dead letter. The default
    /// is 5.
    pub attempts: u32,
    /// The delays between attempts. By default, they grow from a second to a minute.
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

/// Runs a handler for each message, and keeps going through outages of the queue. Dropping the
/// listener closes it without waiting for running handlers.
#[derive(Debug)]
#[must_use = "a listener that is dropped stops"]
pub struct Listener {
    state: watch::Sender<State>,
    missed: Arc<MissedCounter>,
    task: JoinHandle<()>,
}

impl Listener {
    /// Stops starting handlers. The handlers that are running continue.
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

    /// Returns the same count as [`Receiver::missed`]. The messages that were missed during a pause
    /// are counted once the listener has been resumed.
    pub fn missed(&self) -> u64 {
        self.missed.total()
    }

    /// Stops starting handlers, and waits for those that are running.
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

/// Why a message was not handled. Only a temporary failure is retried.
enum Failure {
    Temporary(String),
    Permanent(String),
}

impl<C: Converter> Receiver<C> {
    /// Runs `handler` for each value, and also passes it the message that held the value.
    ///
    /// If the handler succeeds, the message is acknowledged. After an error or a panic, the message
    /// is redelivered. When its attempts are used up, it moves to the
    /// [dead letters](Self::dead_letters). A message that is not a `T` moves there at once.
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

    /// Works like [`listen`](Self::listen), but passes each message to `handler` without decoding
    /// it.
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
        call_handler: impl Fn(Message) -> Result<F, String> + Send + Sync + 'static,
    ) -> Listener
    where
        F: Future<Output = Result<(), Cause>> + Send + 'static,
    {
        let (state, state_receiver) = watch::channel(State::Running);
        let missed = self.missed.clone();
        let worker = Arc::new(Worker {
            receiver: self,
            options,
            call_handler,
        });
        let task = tokio::spawn(worker.run(state_receiver));
        Listener {
            state,
            missed,
            task,
        }
    }
}

/// Waits while the listener is paused. Returns true if it is then running, and false if it is
/// closed.
async fn wait_until_running(state: &mut watch::Receiver<State>) -> bool {
    let unpaused = state.wait_for(|state| *state != State::Paused).await;
    unpaused.is_ok_and(|state| *state == State::Running)
}

/// The background task of a listener.
struct Worker<C, H> {
    receiver: Receiver<C>,
    options: ListenOptions,
    /// Returns the handler's future for a message, or the reason why the message cannot be decoded.
    call_handler: H,
}

impl<C: Converter, H, F> Worker<C, H>
where
    H: Fn(Message) -> Result<F, String> + Send + Sync + 'static,
    F: Future<Output = Result<(), Cause>> + Send + 'static,
{
    async fn run(self: Arc<Self>, mut state: watch::Receiver<State>) {
        let concurrency = self.options.concurrency.max(1);
        let mut handlers = JoinSet::new();
        let mut failed_receives = 0;
        loop {
            // Finished handlers must not count against the concurrency.
            while handlers.try_join_next().is_some() {}
            if handlers.len() >= concurrency {
                handlers.join_next().await;
            }
            if !wait_until_running(&mut state).await {
                break;
            }
            let limits = Limits::up_to(concurrency - handlers.len()).wait(RECEIVE_WAIT);
            match self.receiver.receive_up_to(limits).await {
                Ok(deliveries) => {
                    failed_receives = 0;
                    // The borrow keeps a pause from starting while handlers are being spawned.
                    // Deliveries that arrive during a pause are dropped, and so return to the
                    // queue.
                    let state = state.borrow();
                    if *state == State::Running {
                        for delivery in deliveries {
                            handlers.spawn(self.clone().handle(delivery));
                        }
                    }
                }
                Err(error) => {
                    failed_receives += 1;
                    if failed_receives == 1 {
                        tracing::warn!(
                            queue = self.receiver.queue.name(),
                            error = describe(&error),
                            "cannot receive from a queue"
                        );
                    }
                    tokio::time::sleep(RECEIVE_BACKOFF.delay(failed_receives)).await;
                }
            }
        }
        while handlers.join_next().await.is_some() {}
        self.receiver.unsubscribe_if_temporary().await;
    }

    /// Runs the handler, and then acknowledges the message, retries it or makes it a dead letter.
    async fn handle(self: Arc<Self>, delivery: Delivery) {
        let outcome = match AssertUnwindSafe(self.run_handler(&delivery))
            .catch_unwind()
            .await
        {
            Ok(outcome) => outcome,
            Err(_) => Err(Failure::Temporary("the handler panicked".into())),
        };
        let attempt = delivery.attempt();
        let queue = self.receiver.queue.name();
        let settled = match outcome {
            Ok(()) => delivery.ack().await,
            Err(Failure::Temporary(error)) if attempt < self.options.attempts => {
                tracing::warn!(queue, attempt, error, "a message will be tried again");
                let delay = self.options.backoff.delay(attempt);
                delivery.retry_after(delay).await
            }
            Err(Failure::Temporary(error) | Failure::Permanent(error)) => {
                self.receiver.dead_letter(delivery, &error).await
            }
        };
        if let Err(error) = settled {
            tracing::warn!(
                queue,
                attempt,
                error = describe(&error),
                "cannot settle a message, so it will be redelivered"
            );
            tokio::time::sleep(self.options.backoff.delay(attempt).min(RECEIVE_WAIT)).await;
        }
    }

    async fn run_handler(&self, delivery: &Delivery) -> Result<(), Failure> {
        let max_deliveries = self
            .options
            .attempts
            .saturating_add(MAX_UNSETTLED_DELIVERIES);
        if delivery.attempt() > max_deliveries {
            let reason = "it was delivered again and again, and no handler finished";
            return Err(Failure::Permanent(reason.into()));
        }
        let message = delivery.message().clone();
        let handling = (self.call_handler)(message).map_err(Failure::Permanent)?;
        let outcome = handling.await;
        outcome.map_err(|error| Failure::Temporary(describe(error.as_ref())))
    }
}
