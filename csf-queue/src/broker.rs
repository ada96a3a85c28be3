use crate::backend::{Backend, Settlement};
use crate::delivery::Leases;
use crate::embedded::Embedded;
use crate::handoff::Handoffs;
use crate::{Delivery, Message, QueueError, Queued, frame};
use csf_core::internal::SecretUrlExt;
use csf_core::settings::QueueSettings;
use csf_core::{Finding, Timestamp};
use std::sync::Arc;
use std::time::Duration;

pub(crate) fn is_queue_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-=".contains(&byte);
    name.len() <= 200
        && name
            .split('.')
            .all(|part| !part.is_empty() && part.bytes().all(is_allowed))
}

/// The home of some queues. It connects when it is first used, and again whenever it has to.
#[derive(Clone)]
pub struct Broker {
    pub(crate) backend: Arc<dyn Backend>,
    leases: Arc<Leases>,
    handoffs: Arc<Handoffs>,
    receive_timeout: Duration,
    is_embedded: bool,
}

impl Broker {
    /// The broker at `queue.url`.
    pub fn new(settings: &QueueSettings) -> Self {
        let path = settings.url.sqlite_path();
        let backend: Arc<dyn Backend> = match path {
            Some(path) => Arc::new(Embedded::new(path, settings.max_messages)),
            #[cfg(feature = "nats")]
            None => Arc::new(crate::nats::Nats::new(settings)),
            #[cfg(not(feature = "nats"))]
            None => Arc::new(crate::without_nats::WithoutNats::new(settings)),
        };
        let leases = Arc::new(Leases::new(backend.clone()));
        Self {
            backend,
            leases,
            handoffs: Arc::default(),
            receive_timeout: settings.receive_timeout,
            is_embedded: path.is_some(),
        }
    }

    /// The queue of this name, which is created when it is first sent to or received from.
    ///
    /// A name is up to 200 letters, digits, `_`, `-` and `=`, with single dots between its parts.
    pub fn queue(&self, name: &str) -> Result<Queue, QueueError> {
        if !is_queue_name(name) {
            let rule = "use up to 200 letters, digits, _ and -, with single dots between parts";
            return Err(QueueError::InvalidName {
                name: name.into(),
                what: "a queue's name",
                rule,
            });
        }
        Ok(self.queue_at(name))
    }

    /// Also a topic, a subscription or a place for replies.
    pub(crate) fn queue_at(&self, address: &str) -> Queue {
        Queue {
            broker: self.clone(),
            name: address.into(),
            uses_reserve: false,
        }
    }

    /// The queues that exist, by name.
    pub async fn queues(&self) -> Result<Vec<Queue>, QueueError> {
        let mut names = self.backend.queue_names().await?;
        names.sort();
        Ok(names
            .iter()
            .filter_map(|name| self.queue(name).ok())
            .collect())
    }

    /// What keeps this broker from never losing a message.
    pub async fn check(&self) -> Result<Vec<Finding>, QueueError> {
        self.backend.findings().await
    }

    /// Hands back the deliveries that were dropped, so that nobody waits for their leases to end,
    /// and disconnects.
    pub async fn close(&self) {
        let closing = async {
            self.leases.release_dropped().await;
            self.backend.close().await;
        };
        let _ = tokio::time::timeout(Duration::from_secs(3), closing).await;
    }
}

/// What the other CSF crates need of [`Broker`] beyond its public API.
pub trait BrokerExt {
    /// Whether it is a local file and not a server.
    fn is_embedded(&self) -> bool;

    /// The slot of this name, which follows the rules for a queue's.
    fn slot(&self, name: &str) -> Result<crate::slot::Slot, QueueError>;

    /// Sets room aside for slots and for [`Queue::using_reserve`]. Repeat the call, since the room
    /// gets used.
    fn keep_reserve(&self) -> impl Future<Output = Result<(), QueueError>> + Send;
}

impl BrokerExt for Broker {
    fn is_embedded(&self) -> bool {
        self.is_embedded
    }

    fn slot(&self, name: &str) -> Result<crate::slot::Slot, QueueError> {
        Ok(crate::slot::Slot {
            backend: self.backend.clone(),
            name: self.queue(name)?.name,
        })
    }

    async fn keep_reserve(&self) -> Result<(), QueueError> {
        self.backend.keep_reserve().await
    }
}

impl std::fmt::Debug for Broker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Broker")
            .field("is_embedded", &self.is_embedded)
            .finish_non_exhaustive()
    }
}

/// How much one receive or browse may bring.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub(crate) messages: usize,
    pub(crate) bytes: usize,
    wait: Option<Duration>,
}

impl Limits {
    /// At most this many messages (1 to 10,000), and 4 MiB.
    pub fn up_to(messages: usize) -> Self {
        Self {
            messages: messages.clamp(1, 10_000),
            bytes: 4 << 20,
            wait: None,
        }
    }

    /// At most this many bytes, but always one message, however large.
    pub fn bytes(self, bytes: usize) -> Self {
        Self {
            bytes: bytes.max(1),
            ..self
        }
    }

    /// Waits this long for the first message, in place of `queue.receive_timeout`.
    pub fn wait(self, wait: Duration) -> Self {
        Self {
            wait: Some(wait),
            ..self
        }
    }
}

/// What waits in a queue, including what receivers hold and what waits for a retry.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backlog {
    /// The number of messages.
    pub depth: u64,
    /// Their size.
    pub bytes: u64,
    /// When the oldest was stored.
    pub oldest: Option<Timestamp>,
}

/// One queue. Each message goes to one of its receivers.
#[derive(Debug, Clone)]
pub struct Queue {
    broker: Broker,
    name: Arc<str>,
    uses_reserve: bool,
}

impl Queue {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Connects and creates the queue now, to learn early whether that works.
    pub async fn prepare(&self) -> Result<(), QueueError> {
        self.broker.backend.prepare(&self.name).await
    }

    /// Returns once the message is on disk, or acknowledged by JetStream.
    pub async fn send(&self, message: Message) -> Result<(), QueueError> {
        self.send_all(vec![message]).await
    }

    /// Sends several messages in order, for the cost of about one. After an error, some may have
    /// been stored.
    pub async fn send_all(&self, mut messages: Vec<Message>) -> Result<(), QueueError> {
        self.send_leaving_unsent(&mut messages).await
    }

    async fn send_leaving_unsent(&self, messages: &mut Vec<Message>) -> Result<(), QueueError> {
        for message in messages.iter_mut() {
            message.validate()?;
            message.may_use_reserve = self.uses_reserve;
        }
        if messages.is_empty() {
            Ok(())
        } else {
            self.broker.backend.send(&self.name, messages).await
        }
    }

    async fn hand_off_one(&self, message: Message) {
        let queued = self.broker.handoffs.numbered(message);
        for attempt in 1..=u32::MAX {
            match self
                .broker
                .handoffs
                .offer(&self.name, queued.clone(), attempt)
                .await
            {
                Ok(Settlement::Ack) => return,
                // A stored message can wait for its retry without holding up the caller.
                Ok(Settlement::RetryAfter(_))
                    if self
                        .using_reserve()
                        .send(queued.message.clone())
                        .await
                        .is_ok() =>
                {
                    return;
                }
                Ok(Settlement::RetryAfter(delay)) => tokio::time::sleep(delay).await,
                Ok(Settlement::RenewLease) | Err(_) => tokio::task::yield_now().await,
            }
        }
    }

    /// The messages that are ready, as soon as there is one; none once the wait is over.
    ///
    /// If this is cancelled, a message that was on its way comes again within 10 seconds.
    pub async fn receive(&self, limits: Limits) -> Result<Vec<Delivery>, QueueError> {
        const LONGEST_WAIT: Duration = Duration::from_secs(10 * 365 * 24 * 3600);
        let wait = limits
            .wait
            .unwrap_or(self.broker.receive_timeout)
            .min(LONGEST_WAIT);
        let Broker {
            backend,
            leases,
            handoffs,
            ..
        } = &self.broker;
        tokio::select! {
            biased;
            () = handoffs.wait(&self.name) => {
                Ok(handoffs.take(&self.name, limits).into_iter().map(|offer| leases.hold_offer(offer)).collect())
            }
            received = backend.receive(&self.name, limits, wait) => Ok(leases.hold(received?)),
        }
    }

    /// The messages after a sequence number (0 for the first), without consuming them.
    pub async fn browse(&self, after: u64, limits: Limits) -> Result<Vec<Queued>, QueueError> {
        self.broker.backend.browse(&self.name, after, limits).await
    }

    /// Removes the messages with these sequence numbers, if they are still there.
    pub async fn remove(&self, sequences: &[u64]) -> Result<(), QueueError> {
        if sequences.is_empty() {
            Ok(())
        } else {
            self.broker.backend.remove(&self.name, sequences).await
        }
    }

    /// Removes every message, and gives their number.
    pub async fn purge(&self) -> Result<u64, QueueError> {
        self.broker.backend.purge(&self.name).await
    }

    /// What waits in it.
    pub async fn backlog(&self) -> Result<Backlog, QueueError> {
        self.broker.backend.backlog(&self.name).await
    }
}

/// What the other CSF crates need of [`Queue`] beyond its public API.
pub trait QueueExt {
    /// Sends frames, and splits those that are too large for the back end. After an error, `frames`
    /// holds those that are not known to be stored. A single record that is too large holds up no
    /// other.
    fn send_frames(
        &self,
        frames: &mut Vec<Message>,
    ) -> impl Future<Output = Result<(), QueueError>> + Send;

    /// The same queue, for the few messages without which a full back end could not drain.
    fn using_reserve(&self) -> Self;

    /// Passes messages to this broker's receivers of the queue in memory, for when the back end has
    /// no room.
    ///
    /// It returns once each message is acknowledged or has been stored after all. Until then the
    /// caller must keep what the messages were made from.
    fn hand_off(&self, messages: Vec<Message>) -> impl Future<Output = ()> + Send;

    /// Completes once a message of [`hand_off`](Self::hand_off) waits to be received.
    fn wait_for_handoff(&self) -> impl Future<Output = ()> + Send;
}

impl QueueExt for Queue {
    async fn send_frames(&self, frames: &mut Vec<Message>) -> Result<(), QueueError> {
        let limit = match self.send_leaving_unsent(frames).await {
            Err(QueueError::TooLarge { limit, .. }) => limit,
            outcome => return outcome,
        };
        let parts = frames
            .drain(..)
            .flat_map(|frame| frame::split_to_fit(frame, limit));
        let (fitting, oversized): (Vec<_>, Vec<_>) = parts.partition(|part| part.size() <= limit);
        *frames = fitting;
        let outcome = self.send_leaving_unsent(frames).await;
        let largest = oversized.iter().map(Message::size).max();
        frames.extend(oversized);
        outcome?;
        largest.map_or(Ok(()), |size| Err(QueueError::TooLarge { size, limit }))
    }

    fn using_reserve(&self) -> Self {
        Self {
            uses_reserve: true,
            ..self.clone()
        }
    }

    async fn hand_off(&self, messages: Vec<Message>) {
        futures_util::future::join_all(
            messages
                .into_iter()
                .map(|message| self.hand_off_one(message)),
        )
        .await;
    }

    async fn wait_for_handoff(&self) {
        self.broker.handoffs.wait(&self.name).await;
    }
}
