//! A delivery whose recipient leaves the destination while it waits for a retry.

use crate::Fixture;
use csf_core::Timestamp;
use csf_core::internal::lock;
use csf_notification::{Attempt, Counts, Failure, Notifier, Silence, Silences, Transport};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Has one recipient at a time, and fails temporarily for everyone but `last`.
#[derive(Clone, Default)]
struct Changing {
    recipient: Arc<Mutex<&'static str>>,
    tried: Arc<Mutex<Vec<String>>>,
}

impl Transport for Changing {
    async fn deliver(&self, attempt: &Attempt<'_>) -> Result<String, Failure> {
        lock(&self.tried).push(attempt.recipient().into());
        match attempt.recipient() {
            "last" => Ok("fine".into()),
            _ => Err(Failure::temporary("not now")),
        }
    }

    fn recipients(&self, _: &str) -> Result<Vec<String>, Failure> {
        Ok(vec![lock(&self.recipient).to_string()])
    }
}

impl Changing {
    /// Replaces the recipient, and waits until the delivery has been tried for the new one.
    async fn change_to(&self, recipient: &'static str) {
        *lock(&self.recipient) = recipient;
        while lock(&self.tried)
            .last()
            .is_none_or(|last| last != recipient)
        {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    /// Runs a notifier until nothing is left, while `operator` makes changes.
    async fn drain(&self, site: &Fixture, operator: impl Future<Output = ()>) -> Counts {
        let notifier = Notifier::new(&site.settings).transport("OWN", self.clone());
        let running = notifier.until_drained().run(std::future::pending());
        let both = async { tokio::join!(operator, running) };
        let ((), counts) = tokio::time::timeout(Duration::from_secs(40), both)
            .await
            .unwrap();
        counts.unwrap()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_silence_holds_back_a_delivery_that_was_readdressed() {
    let site = Fixture::raise(&["x"], "8s").await;
    let transport = Changing::default();
    let operator = async {
        transport.change_to("first").await;
        transport.change_to("second").await;
        let now = Timestamp::now();
        let silence = Silence::new(now, now + Duration::from_secs(3600), "maintenance");
        Silences::new(&site.settings).add(silence).await.unwrap();
    };
    let counts = transport.drain(&site, operator).await;
    assert_eq!(counts.silenced, 1);
    assert_eq!(counts.dead, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delivery_that_returns_to_an_earlier_recipient_is_not_dropped_as_a_repeat() {
    let site = Fixture::raise(&["x"], "1h").await;
    let transport = Changing::default();
    let operator = async {
        for recipient in ["first", "second", "first", "second", "last"] {
            transport.change_to(recipient).await;
        }
    };
    assert_eq!(transport.drain(&site, operator).await.delivered, 1);
}
