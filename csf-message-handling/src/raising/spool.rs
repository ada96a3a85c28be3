use csf_core::{Backoff, SecretUrl, Settings};
use csf_queue::internal::{BrokerExt, QueueExt};
use csf_queue::{Broker, Delivery, Limits, Message, Queue, QueueError};
use std::path::{Path, PathBuf};
use std::time::Duration;

const RETRY: Backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(2));
const LOOK_AGAIN: Duration = Duration::from_secs(1);
const OVERSIZED_RETRY: Duration = Duration::from_secs(30);

/// An embedded queue in which frames wait while NATS is unreachable. Its file is made by the first
/// frame.
#[derive(Debug, Clone)]
pub struct Spool {
    path: PathBuf,
    broker: Broker,
    queue: Queue,
    target: Queue,
}

impl Spool {
    /// The spool in front of `target`, unless that is embedded and needs none.
    pub fn new(settings: &Settings, target: &Broker) -> Result<Option<Self>, QueueError> {
        if target.is_embedded() {
            return Ok(None);
        }
        let (path, name) = (
            settings.message_handling.spool.clone(),
            &settings.message_handling.queue,
        );
        let mut local = settings.queue.clone();
        local.url = SecretUrl::new(format!("sqlite://{}", path.display()));
        let broker = Broker::new(&local);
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

    pub(super) fn queue(&self) -> &Queue {
        &self.queue
    }

    /// Its queue, unless nothing has ever been spooled.
    pub fn existing_queue(&self) -> Option<&Queue> {
        self.path.exists().then_some(&self.queue)
    }

    /// Moves frames on to NATS until it is dropped, and tells `observe` how each round went.
    pub async fn forward(&self, mut observe: impl FnMut(&Result<(), QueueError>)) {
        let mut failures = 0;
        loop {
            let outcome = self.forward_some().await;
            observe(&outcome);
            failures = if outcome.is_ok() { 0 } else { failures + 1 };
            if failures > 0 {
                tokio::time::sleep(RETRY.delay(failures)).await;
            }
        }
    }

    async fn forward_some(&self) -> Result<(), QueueError> {
        // First, so that a process that cannot reach NATS holds no frames that another could
        // forward.
        self.target.prepare().await?;
        if !self.path.exists() {
            tokio::time::sleep(LOOK_AGAIN).await;
            return Ok(());
        }
        let frames = self
            .queue
            .receive(Limits::up_to(256).bytes(1 << 20).wait(LOOK_AGAIN))
            .await?;
        let mut unsent = frames.iter().map(|frame| frame.message().clone()).collect();
        match self.target.send_frames(&mut unsent).await {
            Ok(()) => Delivery::ack_all(frames).await,
            Err(error @ QueueError::TooLarge { .. }) => {
                let spool = self.path.display();
                tracing::error!(
                    "an event waits in {spool} until the max_payload of NATS is raised: {error}"
                );
                self.keep_only_oversized(frames, unsent).await
            }
            Err(error) => Err(error),
        }
    }

    /// The frames' other events are on their way, and must not be sent again with each retry of the
    /// oversized ones.
    async fn keep_only_oversized(
        &self,
        frames: Vec<Delivery>,
        mut oversized: Vec<Message>,
    ) -> Result<(), QueueError> {
        let is_oversized = |frame: &Delivery| {
            oversized
                .iter()
                .any(|message| message.id() == frame.message().id())
        };
        let (waiting, forwarded): (Vec<_>, Vec<_>) = frames.into_iter().partition(is_oversized);
        oversized.retain(|message| {
            waiting
                .iter()
                .all(|frame| frame.message().id() != message.id())
        });
        self.queue.using_reserve().send_all(oversized).await?;
        for frame in waiting {
            frame.retry_after(OVERSIZED_RETRY).await?;
        }
        Delivery::ack_all(forwarded).await
    }

    /// Hands back what it holds, and closes the file.
    pub async fn close(&self) {
        self.broker.close().await;
    }
}
