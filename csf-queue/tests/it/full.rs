//! A back end that has no room must still deliver its messages.

use crate::support::{
    NATS_VERSIONS, bodies, broker_at, broker_with, depth, eventually, sqlite_url, take, take_one,
};
use csf_core::{ErrorKind, Fault};
use csf_queue::internal::{BrokerExt, QueueExt};
use csf_queue::{Broker, Limits, Message, Queue};
use csf_testkit::{Nats, SmallDisk};
use std::time::Duration;

fn broker_on(disk: &SmallDisk) -> Broker {
    broker_at(&sqlite_url(&disk.path("queue.db")))
}

/// Sends ever smaller messages until each size is refused, and returns how many were accepted.
async fn fill(queue: &Queue) -> usize {
    let mut count = 0;
    for size in [500_000, 20_000, 500] {
        loop {
            match queue.send(Message::new(vec![7; size])).await {
                Ok(()) => count += 1,
                Err(error) => {
                    assert_eq!(error.kind(), ErrorKind::Full, "{error:?}");
                    break;
                }
            }
        }
    }
    count
}

async fn drain(queue: &Queue, count: usize, mut before_each: impl FnMut()) {
    for _ in 0..count {
        before_each();
        take_one(queue).await.ack().await.unwrap();
    }
    assert_eq!(depth(queue).await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_queue_that_has_filled_its_disk_drains_and_then_takes_as_much_again() {
    for mib in [4, 16, 64] {
        let disk = SmallDisk::of_mib(mib);
        let queue = broker_on(&disk).queue("A").unwrap();
        for _ in 0..2 {
            let count = fill(&queue).await;
            let bytes = queue.backlog().await.unwrap().bytes;
            assert!(
                bytes > (mib << 20) / 2,
                "only {bytes} bytes fit on {mib} MiB"
            );
            drain(&queue, count, || {}).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_queue_drains_while_another_program_takes_every_free_byte() {
    for is_reopened in [false, true] {
        let disk = SmallDisk::of_mib(256);
        let mut broker = broker_on(&disk);
        for _ in 0..100 {
            let queue = broker.queue("A").unwrap();
            queue.send(Message::new(vec![7; 300_000])).await.unwrap();
        }
        if is_reopened {
            broker.close().await;
            broker = broker_on(&disk);
        }
        disk.fill(0);
        let queue = broker.queue("A").unwrap();
        drain(&queue, 100, || disk.fill(0)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_queue_can_be_purged() {
    let disk = SmallDisk::of_mib(16);
    let broker = broker_on(&disk);
    let count = fill(&broker.queue("A").unwrap()).await;
    broker.close().await;
    disk.fill(0);
    let reopened = broker_on(&disk).queue("A").unwrap();
    assert_eq!(reopened.purge().await.unwrap(), count as u64);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_reserve_takes_dead_letters_and_slots_when_nothing_else_fits() {
    let disk = SmallDisk::of_mib(16);
    let servers =
        NATS_VERSIONS.map(|version| Nats::with_limits(version, "max_file_store: 8MB", ""));
    let nats_brokers = servers.iter().map(|server| broker_at(&server.url()));
    for broker in nats_brokers.chain([broker_on(&disk)]) {
        let dead = broker.queue("A.dead").unwrap();
        dead.prepare().await.unwrap();
        broker.refill_reserve().await.unwrap();
        fill(&broker.queue("A").unwrap()).await;
        let dead_letter = Message::new(vec![1; 30_000]);
        let error = dead.send(dead_letter.clone()).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Full);
        dead.using_reserve().send(dead_letter).await.unwrap();
        let slot = broker.slot("S").unwrap();
        assert!(slot.replace(0, &[1; 30_000]).await.unwrap());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handoff_lasts_until_each_message_is_acknowledged_or_stored() {
    let disk = SmallDisk::of_mib(16);
    let queue = broker_on(&disk).queue("A").unwrap();
    let receive = async {
        let mut taken = take(&queue, 3).await;
        assert_eq!(bodies(&taken), ["done", "dropped", "later"]);
        assert_eq!(depth(&queue).await, 0);
        taken.remove(0).ack().await.unwrap();
        drop(taken.remove(0));
        let again = take_one(&queue).await;
        assert_eq!(again.attempt(), 2);
        again.ack().await.unwrap();
        let later = taken.remove(0);
        later.retry_after(Duration::from_secs(3600)).await.unwrap();
    };
    let messages = ["done", "dropped", "later"].map(Message::new);
    tokio::join!(queue.hand_off(messages.into()), receive);
    let stored = queue.browse(0, Limits::up_to(9)).await.unwrap();
    assert_eq!(stored.len(), 1);
    assert_eq!(stored[0].message().body(), b"later");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_drains_at_its_accounts_limit_and_is_reported_if_it_has_none() {
    let mut nodes = Nats::cluster();
    let url = nodes[0].url();
    let mut restart_with_limit = |limit| {
        nodes.iter_mut().for_each(Nats::stop);
        for node in &mut nodes {
            node.account_limit = limit;
            // This test fills the store faster than the nodes learn of each other's usage.
            node.configure("max_file_store: 30MB", "");
            node.start_again();
        }
        broker_with(&url, "replicas = 3")
    };

    let broker = restart_with_limit(None);
    let findings = eventually(async || broker.check().await).await;
    assert_eq!(findings.len(), 1, "{findings:?}");
    assert!(findings[0].message().contains("max_file"), "{findings:?}");

    let broker = restart_with_limit(Some(24 << 20));
    assert_eq!(eventually(async || broker.check().await).await, []);
    let queue = broker.queue("A").unwrap();
    eventually(async || queue.send(Message::new("first").with_id("1")).await).await;
    let count = fill(&queue).await;
    for _ in 0..=count {
        take_one(&queue).await.ack().await.unwrap();
    }
    // A cluster removes a message a moment after its acknowledgement.
    let large = Message::new(vec![7; 500_000]);
    eventually(async || queue.send(large.clone()).await).await;
}
