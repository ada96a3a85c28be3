//! Where frames go: to the message queue, or to the spool while NATS is unreachable.

use super::Spool;
use csf_core::{ErrorKind, Fault, Settings, describe};
use csf_queue::internal::QueueExt;
use csf_queue::{Broker, Message, Queue, QueueError};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio_util::task::AbortOnDropHandle;

/// How long a caller waits for NATS before its events go to the spool.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Sink {
    broker: Broker,
    queue: Queue,
    spool: Option<Spool>,
    /// While it is set, frames go straight to the spool. The forwarder clears it.
    is_down: Arc<AtomicBool>,
    forwarder: Option<AbortOnDropHandle<()>>,
}

impl Sink {
    pub(super) async fn connect(settings: &Settings) -> Result<Self, QueueError> {
        let broker = Broker::new(&settings.queue);
        let queue = broker.queue(&settings.message_handling.queue)?;
        let spool = Spool::new(settings, &broker)?;
        let mut sink = Self {
            broker,
            queue,
            spool,
            is_down: Arc::default(),
            forwarder: None,
        };
        sink.attempt(sink.queue.prepare()).await?;
        if let Some(spool) = sink.spool.clone() {
            let is_down = sink.is_down.clone();
            // Once NATS answers, even with a refusal, callers must hear it again.
            let is_unreachable = |outcome: &Result<(), QueueError>| {
                outcome
                    .as_ref()
                    .is_err_and(|error| error.kind() == ErrorKind::Unavailable)
            };
            let forward = async move {
                spool
                    .forward(|outcome| _ = is_down.fetch_and(is_unreachable(outcome), Relaxed))
                    .await
            };
            sink.forwarder = Some(AbortOnDropHandle::new(tokio::spawn(forward)));
        }
        Ok(sink)
    }

    /// `Ok(false)` if NATS is unreachable. A refusal is not spooled: the caller must learn of it.
    async fn attempt(
        &self,
        work: impl Future<Output = Result<(), QueueError>>,
    ) -> Result<bool, QueueError> {
        let Some(spool) = &self.spool else {
            return work.await.map(|()| true);
        };
        let problem = match tokio::time::timeout(PATIENCE, work).await {
            Ok(Err(error)) if error.kind() == ErrorKind::Unavailable => describe(&error),
            Ok(outcome) => return outcome.map(|()| true),
            Err(_) => format!("NATS has not answered within {PATIENCE:?}"),
        };
        tracing::warn!(
            "{problem}; events wait in {} until it is back",
            spool.path().display()
        );
        self.is_down.store(true, Relaxed);
        Ok(false)
    }

    pub(super) async fn send(&self, mut frames: Vec<Message>) -> Result<(), QueueError> {
        // A time-out can cut an attempt short while it is splitting the frames, so it gets a copy.
        if !self.is_down.load(Relaxed)
            && self
                .attempt(self.queue.send_frames(&mut frames.clone()))
                .await?
        {
            return Ok(());
        }
        self.spool
            .as_ref()
            .map_or(&self.queue, Spool::queue)
            .send_frames(&mut frames)
            .await
    }

    /// For emitted frames, whose callers cannot be told that NATS refuses an event as too large.
    pub(super) async fn send_or_spool(&self, frames: Vec<Message>) -> Result<(), QueueError> {
        match (self.send(frames.clone()).await, &self.spool) {
            (Err(QueueError::TooLarge { .. }), Some(spool)) => spool.queue().send_all(frames).await,
            (outcome, _) => outcome,
        }
    }

    pub(super) async fn close(&mut self) {
        if let Some(forwarder) = self.forwarder.take() {
            forwarder.abort();
            let _ = forwarder.await;
        }
        if let Some(spool) = &self.spool {
            spool.close().await;
        }
        self.broker.close().await;
    }
}
