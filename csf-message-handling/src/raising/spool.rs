use csf_core::{Backoff, SecretUrl, Settings, describe};
use csf_queue::internal::{BrokerExt, QueueExt};
use csf_queue::{Broker, Delivery, Limits, Message, Queue, QueueError};
use std::path::{Path, PathBuf};
use std::time::Duration;

const RETRY_BACKOFF: Backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(2));
/// How long to wait before looking at an empty spool again.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// How long to wait before offering NATS an event again that it refused as too large.
const OVERSIZED_RETRY_DELAY: Duration = Duration::from_secs(30);

/// An embedded queue in which frames wait while NATS is unreachable. Its file is created when the
/// first frame is spooled.
#[derive(Debug, Clone)]
pub struct Spool {
    path: PathBuf,
    broker: Broker,
    queue: Queue,
    target: Queue,
}

impl Spool {
    /// Returns the spool for `target`, or `None` if `target` is embedded and so needs no spool.
    ///
    /// # Errors
    ///
    /// Fails if `message_handling.queue` is not a valid queue name.
    pub fn new(settings: &Settings, target: &Broker) -> Result<Option<Self>, QueueError> {
        if target.is_embedded() {
            return Ok(None);
        }
        let path = settings.message_handling.spool.clone();
        let name = &settings.message_handling.queue;
        let mut spool_settings = settings.queue.clone();
        spool_settings.url = SecretUrl::new(format!("sqlite://{}", path.display()));
        let broker = Broker::new(&spool_settings);
        Ok(Some(Self {
            path,
            queue: broker.queue(name)?,
            broker,
            target: target.queue(name)?,
        }))
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Returns the spool's queue.
    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    /// Returns the spool's queue, or `None` if nothing has ever been spooled.
    pub fn existing_queue(&self) -> Option<&Queue> {
        self.path.exists().then_some(&self.queue)
    }

    /// Moves frames from the spool to NATS until the future is dropped. `on_attempt` is called with
    /// the result of each attempt.
    pub async fn forward(&self, mut on_attempt: impl FnMut(&Result<(), QueueError>)) {
        let mut failures = 0;
        loop {
            let result = self.forward_batch().await;
            on_attempt(&result);
            if result.is_ok() {
                failures = 0;
            } else {
                failures += 1;
                tokio::time::sleep(RETRY_BACKOFF.delay(failures)).await;
            }
        }
    }

    /// Moves one batch to NATS.
    ///
    /// # Errors
    ///
    /// Fails if the spool cannot be read, or NATS does not take the batch.
    pub async fn forward_batch(&self) -> Result<(), QueueError> {
        // NATS is tried first, so that a process that cannot reach it leases no frames that another
        // process could forward.
        self.target.prepare().await?;
        if !self.path.exists() {
            tokio::time::sleep(POLL_INTERVAL).await;
            return Ok(());
        }
        let limits = Limits::up_to(256).bytes(1 << 20).wait(POLL_INTERVAL);
        let frames = self.queue.receive(limits).await?;
        let mut unsent = frames.iter().map(|frame| frame.message().clone()).collect();
        match self.target.send_frames(&mut unsent).await {
            Ok(()) => Delivery::ack_all(frames).await,
            Err(error @ QueueError::TooLarge { .. }) => {
                tracing::error!(
                    path = self.path.display().to_string(),
                    error = describe(&error),
                    "an event waits in the spool until the max_payload of NATS is raised"
                );
                self.keep_only_oversized(frames, unsent).await
            }
            Err(error) => Err(error),
        }
    }

    /// Leaves only the `oversized` messages of `frames` in the spool. The other events have reached
    /// NATS, and must not be sent again with each retry of the oversized ones.
    async fn keep_only_oversized(
        &self,
        frames: Vec<Delivery>,
        mut oversized: Vec<Message>,
    ) -> Result<(), QueueError> {
        let is_same = |frame: &Delivery, message: &Message| frame.message().id() == message.id();
        let (waiting, forwarded): (Vec<_>, Vec<_>) = frames
            .into_iter()
            .partition(|frame| oversized.iter().any(|message| is_same(frame, message)));
        // A frame that was refused whole is in the spool already. A part of a split frame is not.
        oversized.retain(|message| !waiting.iter().any(|frame| is_same(frame, message)));
        self.queue.using_reserve().send_all(oversized).await?;
        for frame in waiting {
            frame.retry_after(OVERSIZED_RETRY_DELAY).await?;
        }
        Delivery::ack_all(forwarded).await
    }

    /// Releases the frames that this process has leased, and closes the file.
    pub async fn close(&self) {
        self.broker.close().await;
    }
}
