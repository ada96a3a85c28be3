//! A back end that has no room must still give up its messages.

use crate::{bodies, broker, take};
use csf_core::{ErrorKind, Fault};
use csf_queue::internal::{BrokerExt, QueueExt};
use csf_queue::{Broker, Delivery, Limits, Message, Queue};
use csf_testkit::{Nats, NatsVersion, SmallDisk};
use std::time::Duration;

fn on(disk: &SmallDisk) -> Broker {
    broker(&format!(
        "url = 'sqlite://{}'",
        disk.path("queue.db").display()
    ))
}

/// Sends ever smaller messages until each size is refused, and gives the number that was taken.
async fn fill(queue: &Queue) -> usize {
    let mut count = 0;
    for size in [500_000, 20_000, 500] {
        loop {
            match queue.send(Message::new(vec![7; size])).await {
                Ok(()) => count += 1,
                Err(error) => break assert_eq!(error.kind(), ErrorKind::Full, "{error:?}"),
            }
        }
    }
    count
}

async fn drain(queue: &Queue, count: usize, mut between: impl FnMut()) {
    for _ in 0..count {
        between();
        Delivery::ack_all(take(queue, 1).await).await.unwrap();
    }
    assert_eq!(queue.backlog().await.unwrap().depth, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_queue_that_has_filled_its_disk_drains_and_then_takes_as_much_again() {
    for mib in [4, 16, 64] {
        let disk = SmallDisk::of_mib(mib);
        let queue = on(&disk).queue("A").unwrap();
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
        let mut broker = on(&disk);
        for _ in 0..100 {
            broker
                .queue("A")
                .unwrap()
                .send(Message::new(vec![7; 300_000]))
                .await
                .unwrap();
        }
        if is_reopened {
            broker.close().await;
            broker = on(&disk);
        }
        disk.fill(0);
        let queue = broker.queue("A").unwrap();
        drain(&queue, 100, || disk.fill(0)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_queue_can_be_purged() {
    let disk = SmallDisk::of_mib(16);
    let broker = on(&disk);
    let count = fill(&broker.queue("A").unwrap()).await;
    broker.close().await;
    disk.fill(0);
    assert_eq!(
        on(&disk).queue("A").unwrap().purge().await.unwrap(),
        count as u64
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_reserve_takes_dead_letters_and_slots_when_nothing_else_fits() {
    let disk = SmallDisk::of_mib(16);
    let servers = [NatsVersion::Packaged, NatsVersion::Current]
        .map(|version| Nats::with_limits(version, "max_file_store: 8MB", ""));
    for broker in servers
        .iter()
        .map(|server| broker(&format!("url = '{}'", server.url())))
        .chain([on(&disk)])
    {
        let dead = broker.queue("A.dead").unwrap();
        dead.prepare().await.unwrap();
        broker.keep_reserve().await.unwrap();
        fill(&broker.queue("A").unwrap()).await;
        let letter = Message::new(vec![1; 30_000]);
        assert_eq!(
            dead.send(letter.clone()).await.unwrap_err().kind(),
            ErrorKind::Full
        );
        dead.using_reserve().send(letter).await.unwrap();
        assert!(
            broker
                .slot("S")
                .unwrap()
                .replace(0, &[1; 30_000])
                .await
                .unwrap()
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_handoff_lasts_until_each_message_is_acknowledged_or_stored() {
    let disk = SmallDisk::of_mib(16);
    let queue = on(&disk).queue("A").unwrap();
    let receive = async {
        let mut taken = take(&queue, 3).await;
        assert_eq!(bodies(&taken), ["done", "dropped", "later"]);
        assert_eq!(queue.backlog().await.unwrap().depth, 0);
        taken.remove(0).ack().await.unwrap();
        drop(taken.remove(0));
        let again = take(&queue, 1).await.remove(0);
        assert_eq!(again.attempt(), 2);
        again.ack().await.unwrap();
        taken
            .remove(0)
            .retry_after(Duration::from_secs(3600))
            .await
            .unwrap();
    };
    tokio::join!(
        queue.hand_off(["done", "dropped", "later"].map(Message::new).into()),
        receive
    );
    let stored = queue.browse(0, Limits::up_to(9)).await.unwrap();
    assert_eq!(
        Vec::from_iter(stored.iter().map(|queued| queued.message().body())),
        [b"later"]
    );
}
