//! Sends frames to the message queue, or to the spool while NATS is unreachable.

use super::Spool;
use csf_core::{ErrorKind, Fault, Settings, describe};
use csf_queue::internal::QueueExt;
use csf_queue::{Broker, Message, Queue, QueueError};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio_util::task::AbortOnDropHandle;

/// How long a caller waits for NATS before its events go to the spool.
const NATS_TIMEOUT: Duration = Duration::from_secs(2);

/// The result of a request that the queue did not refuse.
#[derive(PartialEq)]
enum RequestOutcome {
    Done,
    Unreachable,
}

pub(super) struct Sink {
    broker: Broker,
    queue: Queue,
    /// This is `None` if the queue is embedded, since that is always reachable.
    spool: Option<Spool>,
    /// While this is set, frames go straight to the spool. The forwarder clears it.
    is_nats_down: Arc<AtomicBool>,
    /// The task that moves frames from the spool to NATS.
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
            is_nats_down: Arc::default(),
            forwarder: None,
        };
        sink.try_request(sink.queue.prepare()).await?;
        if let Some(spool) = sink.spool.clone() {
            let task = tokio::spawn(forward(spool, sink.is_nats_down.clone()));
            sink.forwarder = Some(AbortOnDropHandle::new(task));
        }
        Ok(sink)
    }

    /// Runs a request to the queue, and notes if NATS is unreachable. A refusal is returned as an
    /// error and does not lead to the spool, because the caller must learn of it.
    async fn try_request(
        &self,
        request: impl Future<Output = Result<(), QueueError>>,
    ) -> Result<RequestOutcome, QueueError> {
        let Some(spool) = &self.spool else {
            request.await?;
            return Ok(RequestOutcome::Done);
        };
        let problem = match tokio::time::timeout(NATS_TIMEOUT, request).await {
            Ok(Ok(())) => return Ok(RequestOutcome::Done),
            Ok(Err(error)) if error.kind() == ErrorKind::Unavailable => describe(&error),
            Ok(Err(refusal)) => return Err(refusal),
            Err(_) => format!("NATS has not answered within {NATS_TIMEOUT:?}"),
        };
        tracing::warn!(
            path = spool.path().display().to_string(),
            error = problem,
            "events wait in the spool until NATS is reachable again"
        );
        self.is_nats_down.store(true, Relaxed);
        Ok(RequestOutcome::Unreachable)
    }

    /// Sends the frames to the queue, or to the spool if NATS is unreachable.
    pub(super) async fn send(&self, mut frames: Vec<Message>) -> Result<(), QueueError> {
        if !self.is_nats_down.load(Relaxed) {
            // The timeout can cancel the request while it splits the frames, so it gets a copy.
            let mut copy = frames.clone();
            if self.try_request(self.queue.send_frames(&mut copy)).await? == RequestOutcome::Done {
                return Ok(());
            }
        }
        let queue = self.spool.as_ref().map_or(&self.queue, Spool::queue);
        queue.send_frames(&mut frames).await
    }

    /// Like [`send`](Self::send), but also spools the frames if NATS refuses an event as too large.
    /// This is for emitted frames, whose callers cannot be told of the refusal.
    pub(super) async fn send_or_spool(&self, frames: Vec<Message>) -> Result<(), QueueError> {
        let result = self.send(frames.clone()).await;
        if let Err(QueueError::TooLarge { .. }) = result
            && let Some(spool) = &self.spool
        {
            return spool.queue().send_all(frames).await;
        }
        result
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

/// Forwards spooled frames, and clears `is_nats_down` as soon as NATS answers. A refusal counts as
/// an answer, so that callers get that error instead of having their events spooled.
async fn forward(spool: Spool, is_nats_down: Arc<AtomicBool>) {
    let on_attempt = |result: &Result<(), QueueError>| {
        let is_unreachable = matches!(result, Err(error) if error.kind() == ErrorKind::Unavailable);
        if !is_unreachable {
            is_nats_down.store(false, Relaxed);
        }
    };
    spool.forward(on_attempt).await;
}
