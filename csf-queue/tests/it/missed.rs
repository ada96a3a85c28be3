//! A subscription that is not durable expires while its listener is paused.

use crate::support::{DEADLINE, NATS_VERSIONS};
use csf_core::Settings;
use csf_queue::{ListenOptions, Messaging};
use csf_testkit::{Database, Nats};
use std::time::Duration;
use tokio::sync::mpsc;

/// `expire` must end the subscription, as five minutes without a receive would.
async fn a_paused_listener_counts_what_it_has_missed(url: &str, expire: impl FnOnce()) {
    let settings = Settings::from_toml(&format!("queue.url = '{url}'"), "/").unwrap();
    let messaging = Messaging::new(&settings);
    let topic = messaging.sender("topic:Prices").unwrap();
    topic.send(&0).await.unwrap();
    let (handled, mut values) = mpsc::unbounded_channel();
    let receiver = messaging.receiver("topic:Prices").await.unwrap();
    let listener = receiver.listen(ListenOptions::default(), move |value: u32, _| {
        let _ = handled.send(value);
        async { Ok(()) }
    });
    topic.send(&1).await.unwrap();
    assert_eq!(values.recv().await, Some(1));
    listener.pause();
    // The receive that was under way ends within half a second.
    tokio::time::sleep(Duration::from_secs(1)).await;
    for value in 2..5 {
        topic.send(&value).await.unwrap();
    }
    expire();
    for value in 5..7 {
        topic.send(&value).await.unwrap();
    }
    if url.starts_with("sqlite") {
        // The embedded queue renews a subscription only every half minute.
        tokio::time::pause();
        tokio::time::advance(Duration::from_secs(31)).await;
        tokio::time::resume();
    }
    assert_eq!(listener.missed(), 0);
    listener.resume();
    let counted = async {
        while listener.missed() == 0 {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(DEADLINE, counted).await.unwrap();
    topic.send(&7).await.unwrap();
    assert_eq!(values.recv().await, Some(7));
    assert_eq!(listener.missed(), 5);
}

#[tokio::test]
async fn on_the_embedded_queue() {
    let file = Database::sqlite();
    let expire = || {
        file.sql("UPDATE subscriptions SET expires = 0;");
    };
    a_paused_listener_counts_what_it_has_missed(&file.url(), expire).await;
}

#[tokio::test]
async fn on_nats() {
    for version in NATS_VERSIONS {
        let server = Nats::start(version);
        let expire = || {
            let names = server.api("CONSUMER.NAMES.csf~topic:Prices", "{}").unwrap();
            let name = names["consumers"][0].as_str().unwrap();
            let endpoint = format!("CONSUMER.DELETE.csf~topic:Prices.{name}");
            let deletion = server.api(&endpoint, "").unwrap();
            assert_eq!(deletion["success"], true);
        };
        a_paused_listener_counts_what_it_has_missed(&server.url(), expire).await;
    }
}
