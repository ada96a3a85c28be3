//! What the tests share.

use csf_core::{Fault, Settings};
use csf_queue::{Broker, Converter, Delivery, Limits, Messaging, Queue, QueueError, Receiver};
use csf_testkit::{Nats, NatsVersion, scratch};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::any::Any;
use std::path::Path;
use std::time::Duration;

/// The time limit for something that must happen. It only ends a test that would otherwise hang.
pub(crate) const DEADLINE: Duration = Duration::from_secs(40);
/// How long to wait for something that must not happen, or between two polls.
pub(crate) const SHORT_WAIT: Duration = Duration::from_millis(200);

pub(crate) const NATS_VERSIONS: [NatsVersion; 2] = [NatsVersion::Packaged, NatsVersion::Current];

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Order {
    pub(crate) id: u32,
}

/// A queue file or a NATS server that exists for one test.
///
/// Each handle that it returns has its own connections, as another process would.
pub(crate) struct TestBackend {
    pub(crate) url: String,
    /// The folder or the server, which is removed when this is dropped.
    _resource: Box<dyn Any + Send + Sync>,
}

impl TestBackend {
    pub(crate) fn embedded() -> Self {
        let folder = scratch();
        Self {
            url: format!("sqlite://{}/new/queue.db", folder.path().display()),
            _resource: Box::new(folder),
        }
    }

    pub(crate) fn nats(version: NatsVersion) -> Self {
        let server = Nats::with(version, false, "");
        Self {
            url: server.url(),
            _resource: Box::new(server),
        }
    }

    pub(crate) fn settings(&self, extra_toml: &str) -> Settings {
        let toml = format!("queue.url = '{}'\n{extra_toml}", self.url);
        Settings::from_toml(&toml, "/").unwrap()
    }

    pub(crate) fn broker(&self) -> Broker {
        broker_at(&self.url)
    }

    pub(crate) fn queue(&self) -> Queue {
        self.broker().queue("Orders.new").unwrap()
    }

    pub(crate) fn messaging(&self) -> Messaging {
        Messaging::new(&self.settings(""))
    }
}

/// Runs each of the named tests on the embedded queue and on both versions of NATS.
macro_rules! on_every_backend {
    ($($test:ident),* $(,)?) => {
        csf_testkit::suite! {
            async [
                embedded = TestBackend::embedded(),
                packaged_nats = TestBackend::nats(csf_testkit::NatsVersion::Packaged),
                current_nats = TestBackend::nats(csf_testkit::NatsVersion::Current),
            ]
            $($test),*
        }
    };
}
pub(crate) use on_every_backend;

/// Returns a broker for this URL, with further lines of the `[queue]` settings.
pub(crate) fn broker_with(url: &str, queue_settings: &str) -> Broker {
    let toml = format!("[queue]\nurl = '{url}'\n{queue_settings}");
    Broker::new(&Settings::from_toml(&toml, "/").unwrap().queue)
}

pub(crate) fn broker_at(url: &str) -> Broker {
    broker_with(url, "")
}

/// Returns the queue `A` on a new broker.
pub(crate) fn queue_at(url: &str) -> Queue {
    broker_at(url).queue("A").unwrap()
}

pub(crate) fn sqlite_url(path: &Path) -> String {
    format!("sqlite://{}", path.display())
}

pub(crate) async fn depth(queue: &Queue) -> u64 {
    queue.backlog().await.unwrap().depth
}

pub(crate) async fn wait_until_empty(queue: &Queue) {
    while depth(queue).await > 0 {
        tokio::time::sleep(SHORT_WAIT).await;
    }
}

/// Receives exactly `count` messages, and does not acknowledge them.
pub(crate) async fn take(queue: &Queue, count: usize) -> Vec<Delivery> {
    let mut taken = Vec::new();
    while taken.len() < count {
        let limits = Limits::up_to(count - taken.len()).wait(DEADLINE);
        let more = queue.receive(limits).await.unwrap();
        assert!(
            !more.is_empty(),
            "only {} of {count} messages came",
            taken.len()
        );
        taken.extend(more);
    }
    taken
}

pub(crate) async fn take_one(queue: &Queue) -> Delivery {
    take(queue, 1).await.remove(0)
}

pub(crate) fn bodies(deliveries: &[Delivery]) -> Vec<String> {
    deliveries
        .iter()
        .map(|delivery| String::from_utf8_lossy(delivery.message().body()).into())
        .collect()
}

/// Receives and acknowledges the next value.
pub(crate) async fn next_value<T: DeserializeOwned>(receiver: &Receiver<impl Converter>) -> T {
    let (value, delivery) = receiver.receive(DEADLINE).await.unwrap().unwrap();
    delivery.ack().await.unwrap();
    value
}

pub(crate) async fn next_delivery(receiver: &Receiver) -> Delivery {
    receiver.receive_message(DEADLINE).await.unwrap().unwrap()
}

pub(crate) async fn receives_nothing(receiver: &Receiver) -> bool {
    receiver
        .receive_message(SHORT_WAIT)
        .await
        .unwrap()
        .is_none()
}

/// Retries until an attempt succeeds. Temporary errors are expected while a server restarts or a
/// cluster elects a leader.
pub(crate) async fn eventually<T>(attempt: impl AsyncFn() -> Result<T, QueueError>) -> T {
    let attempts = async {
        loop {
            match attempt().await {
                Ok(value) => return value,
                Err(error) => assert!(error.is_retryable(), "{error:?}"),
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(DEADLINE, attempts).await.unwrap()
}
