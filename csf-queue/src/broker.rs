//! The broker, which chooses a back end and opens queues and slots on it.

use crate::backend::Backend;
use crate::delivery::Leases;
use crate::embedded::Embedded;
use crate::handoff::Handoffs;
use crate::slot::Slot;
use crate::{Queue, QueueError, address};
use csf_core::Finding;
use csf_core::internal::SecretUrlExt;
use csf_core::settings::QueueSettings;
use std::sync::Arc;
use std::time::Duration;

const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);

/// A handle to the NATS server or the SQLite file that stores the queues.
///
/// The broker connects when it is first used, and reconnects whenever it has to.
#[derive(Clone)]
pub struct Broker {
    pub(crate) backend: Arc<dyn Backend>,
    leases: Arc<Leases>,
    handoffs: Arc<Handoffs>,
    receive_timeout: Duration,
    is_embedded: bool,
}

impl Broker {
    /// Creates a handle to the broker at `queue.url`.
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

    /// Returns the queue with this name. The first send or receive creates the queue.
    ///
    /// A name is up to 200 letters, digits, `_`, `-` and `=`, with single dots between its parts.
    ///
    /// # Errors
    ///
    /// Returns [`QueueError::InvalidName`] if the name breaks that rule.
    pub fn queue(&self, name: &str) -> Result<Queue, QueueError> {
        if !address::is_queue_name(name) {
            return Err(QueueError::InvalidName {
                name: name.into(),
                what: "a queue's name",
                rule: "use up to 200 letters, digits, _ and -, with single dots between parts",
            });
        }
        Ok(self.queue_at(name))
    }

    /// Returns a handle to any address: a queue, a topic, a subscription or a reply inbox. The
    /// address is not checked.
    pub(crate) fn queue_at(&self, address: &str) -> Queue {
        Queue {
            backend: self.backend.clone(),
            leases: self.leases.clone(),
            handoffs: self.handoffs.clone(),
            receive_timeout: self.receive_timeout,
            name: address.into(),
            uses_reserve: false,
        }
    }

    /// Returns the queues that exist, sorted by name.
    ///
    /// # Errors
    ///
    /// Fails if the broker cannot be reached or cannot be used.
    pub async fn queues(&self) -> Result<Vec<Queue>, QueueError> {
        let mut names = self.backend.queue_names().await?;
        names.sort();
        let queues = names.iter().filter_map(|name| self.queue(name).ok());
        Ok(queues.collect())
    }

    /// Returns a finding for each way in which this broker could lose a message.
    ///
    /// # Errors
    ///
    /// Fails if the broker cannot be reached or cannot be used.
    pub async fn check(&self) -> Result<Vec<Finding>, QueueError> {
        self.backend.findings().await
    }

    /// Returns dropped deliveries to their queues, and then disconnects. Other receivers therefore
    /// need not wait for the leases of those deliveries to expire.
    pub async fn close(&self) {
        let closing = async {
            self.leases.release_dropped().await;
            self.backend.close().await;
        };
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, closing).await;
    }
}

/// What the other CSF crates need of [`Broker`] beyond its public API.
pub trait BrokerExt {
    /// Returns true if the broker is a local file, and false if it is a server.
    fn is_embedded(&self) -> bool;

    /// Returns the slot with this name.
    ///
    /// # Errors
    ///
    /// Returns [`QueueError::InvalidName`] if the name would not be valid for a queue.
    fn slot(&self, name: &str) -> Result<Slot, QueueError>;

    /// Sets space aside for slots and for
    /// [`using_reserve`](crate::internal::QueueExt::using_reserve). Call this regularly, since the
    /// reserve gets used up.
    ///
    /// # Errors
    ///
    /// Fails if NATS cannot be reached or has no space for the reserve. It never fails on the
    /// embedded queue.
    fn refill_reserve(&self) -> impl Future<Output = Result<(), QueueError>> + Send;
}

impl BrokerExt for Broker {
    fn is_embedded(&self) -> bool {
        self.is_embedded
    }

    fn slot(&self, name: &str) -> Result<Slot, QueueError> {
        Ok(Slot {
            backend: self.backend.clone(),
            name: self.queue(name)?.name,
        })
    }

    async fn refill_reserve(&self) -> Result<(), QueueError> {
        self.backend.refill_reserve().await
    }
}

impl std::fmt::Debug for Broker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Broker")
            .field("is_embedded", &self.is_embedded)
            .finish_non_exhaustive()
    }
}
