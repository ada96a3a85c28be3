use crate::{DEADLINE, bodies, broker, take};
use csf_core::{ErrorKind, Fault, Timestamp};
use csf_queue::internal::BrokerExt;
use csf_queue::{Broker, Delivery, Limits, Message, Queue};
use csf_testkit::{Nats, NatsVersion, scratch, suite};
use std::any::Any;
use std::time::Duration;

suite! {
    async [embedded = Home::embedded(), packaged_nats = Home::nats(NatsVersion::Packaged), current_nats = Home::nats(NatsVersion::Current)]
    messages_come_whole_and_in_order, a_waiting_receiver_is_woken, what_is_not_acknowledged_comes_back,
    a_held_message_stays_held_and_a_dead_holder_loses_it, receivers_share_the_work, a_repeated_id_is_stored_once,
    a_full_queue_refuses_and_evicts_nothing, a_receive_keeps_to_its_limits, browsing_consumes_nothing, bad_input_is_refused,
    of_those_who_replace_a_slot_one_wins,
}

pub(crate) struct Home {
    pub(crate) url: String,
    _kept: Box<dyn Any + Send + Sync>,
}

impl Home {
    pub(crate) fn embedded() -> Self {
        let folder = scratch();
        Self {
            url: format!("sqlite://{}/new/queue.db", folder.path().display()),
            _kept: Box::new(folder),
        }
    }

    pub(crate) fn nats(version: NatsVersion) -> Self {
        let server = Nats::with(version, false, "");
        Self {
            url: server.url(),
            _kept: Box::new(server),
        }
    }

    /// Each has its own connections, as another process would.
    fn broker(&self) -> Broker {
        broker(&format!("url = '{}'", self.url))
    }

    fn queue(&self) -> Queue {
        self.broker().queue("Orders.new").unwrap()
    }
}

fn numbered(count: usize) -> Vec<Message> {
    (0..count)
        .map(|number| Message::new(number.to_string()))
        .collect()
}

async fn is_idle(queue: &Queue) -> bool {
    queue
        .receive(Limits::up_to(10).wait(Duration::from_millis(100)))
        .await
        .unwrap()
        .is_empty()
}

async fn messages_come_whole_and_in_order(home: Home) {
    let (queue, first) = (
        home.queue(),
        Message::new([0, 255, 10])
            .with_id("a b")
            .with_header("Kind", "ü: x"),
    );
    queue.send(first.clone()).await.unwrap();
    queue
        .send_all([vec![Message::new("")], numbered(600)].concat())
        .await
        .unwrap();
    let deliveries = take(&home.queue(), 602).await;
    assert_eq!(
        (
            deliveries[0].message(),
            deliveries[0].attempt(),
            deliveries[1].message()
        ),
        (&first, 1, &Message::new(""))
    );
    assert_eq!(
        bodies(&deliveries[2..]),
        (0..600)
            .map(|number| number.to_string())
            .collect::<Vec<_>>()
    );
    assert_eq!(queue.backlog().await.unwrap().depth, 602);
    Delivery::ack_all(deliveries).await.unwrap();
    assert!(is_idle(&queue).await);
    assert_eq!(queue.backlog().await.unwrap(), Default::default());
}

async fn a_waiting_receiver_is_woken(home: Home) {
    let (receiver, sender) = (home.queue(), home.queue());
    assert!(is_idle(&receiver).await);
    let (deliveries, sent) = tokio::join!(take(&receiver, 1), sender.send(Message::new("late")));
    assert_eq!(
        (bodies(&deliveries), sent.is_ok()),
        (vec!["late".into()], true)
    );
}

async fn what_is_not_acknowledged_comes_back(home: Home) {
    let queue = home.queue();
    queue.send_all(numbered(2)).await.unwrap();
    let mut deliveries = take(&queue, 2).await;
    deliveries
        .remove(0)
        .retry_after(Duration::from_secs(3600))
        .await
        .unwrap();
    drop(deliveries);
    let again = take(&queue, 1).await.remove(0);
    assert_eq!((again.message().body(), again.attempt()), (&b"1"[..], 2));
    again.retry_after(Duration::from_millis(50)).await.unwrap();
    let third = take(&home.queue(), 1).await.remove(0);
    assert_eq!((third.message().body(), third.attempt()), (&b"1"[..], 3));
    third.ack().await.unwrap();
    assert!(is_idle(&queue).await, "the delayed one must stay away");
    assert_eq!(queue.backlog().await.unwrap().depth, 1);
}

async fn a_held_message_stays_held_and_a_dead_holder_loses_it(home: Home) {
    let queue = home.queue();
    queue.send_all(numbered(2)).await.unwrap();
    let held = take(&queue, 1).await;
    let doomed = home.queue();
    // A runtime that ends with the delivery unsettled is as silent as a process that is killed.
    std::thread::spawn(move || {
        std::mem::forget(
            tokio::runtime::Runtime::new()
                .unwrap()
                .block_on(take(&doomed, 1)),
        )
    })
    .join()
    .unwrap();
    let other = home.queue();
    let orphan = take(&other, 1).await;
    assert_eq!(
        (bodies(&held), bodies(&orphan)),
        (vec!["0".into()], vec!["1".into()])
    );
    assert!(is_idle(&other).await, "the older lease has been renewed");
}

async fn receivers_share_the_work(home: Home) {
    home.queue().send_all(numbered(300)).await.unwrap();
    let work = async |queue: Queue| {
        let mut done = Vec::new();
        while queue.backlog().await.unwrap().depth > 0 {
            let deliveries = queue
                .receive(Limits::up_to(7).wait(Duration::from_millis(50)))
                .await
                .unwrap();
            done.extend(bodies(&deliveries));
            Delivery::ack_all(deliveries).await.unwrap();
        }
        done
    };
    let workers = futures_util::future::join_all([(); 3].map(|()| work(home.queue())));
    let mut done: Vec<usize> = tokio::time::timeout(DEADLINE, workers)
        .await
        .unwrap()
        .concat()
        .iter()
        .map(|body| body.parse().unwrap())
        .collect();
    done.sort_unstable();
    assert_eq!(done, (0..300).collect::<Vec<_>>());
}

async fn a_repeated_id_is_stored_once(home: Home) {
    let (queue, other, message) = (
        home.queue(),
        home.broker().queue("Other").unwrap(),
        Message::new("x").with_id("same"),
    );
    queue
        .send_all(vec![message.clone(), message.clone()])
        .await
        .unwrap();
    queue
        .send(message.clone())
        .await
        .and(other.send(message).await)
        .unwrap();
    assert_eq!(
        (
            queue.backlog().await.unwrap().depth,
            other.backlog().await.unwrap().depth
        ),
        (1, 1)
    );
    Delivery::ack_all(take(&queue, 1).await).await.unwrap();
    queue.send(Message::new("x").with_id("same")).await.unwrap();
    assert!(
        is_idle(&queue).await,
        "it is a repeat even once the first has been consumed"
    );
}

async fn a_full_queue_refuses_and_evicts_nothing(home: Home) {
    let limited = |most| {
        broker(&format!("url = '{}'\nmax_messages = {most}", home.url))
            .queue("Small")
            .unwrap()
    };
    let (queue, last) = (limited(3), Message::new("last").with_id("last"));
    queue.send_all(numbered(3)).await.unwrap();
    for sender in [&queue, &limited(1)] {
        let error = sender.send(last.clone()).await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Full && error.to_string().contains("queue Small is full"),
            "{error:?}"
        );
    }
    let deliveries = take(&queue, 3).await;
    assert_eq!(bodies(&deliveries), ["0", "1", "2"]);
    limited(4).send(last).await.unwrap();
    assert_eq!(
        bodies(&take(&queue, 1).await),
        ["last"],
        "a refused id must not count as seen"
    );
}

async fn a_receive_keeps_to_its_limits(home: Home) {
    let queue = home.queue();
    queue
        .send_all(vec![Message::new(vec![7; 10_000]); 9])
        .await
        .unwrap();
    let mut held = Vec::new();
    for (limits, count) in [
        (Limits::up_to(2), 2),
        (Limits::up_to(9).bytes(35_000), 3),
        (Limits::up_to(9).bytes(1), 1),
        (Limits::up_to(9), 3),
    ] {
        held.push(queue.receive(limits).await.unwrap());
        assert_eq!(held.last().unwrap().len(), count, "{limits:?}");
    }
}

async fn browsing_consumes_nothing(home: Home) {
    let (queue, before) = (home.queue(), Timestamp::now() - Duration::from_secs(1));
    assert!(queue.browse(0, Limits::up_to(9)).await.unwrap().is_empty());
    assert_eq!(queue.purge().await.unwrap(), 0);
    queue.send_all(numbered(5)).await.unwrap();
    let first = queue.browse(0, Limits::up_to(2)).await.unwrap();
    for _ in 0..2 {
        queue.remove(&[first[0].sequence(), 999]).await.unwrap();
    }
    let rest = queue
        .browse(first[1].sequence(), Limits::up_to(9))
        .await
        .unwrap();
    assert_eq!(
        first
            .iter()
            .chain(&rest)
            .map(|queued| queued.message().clone())
            .collect::<Vec<_>>(),
        numbered(5)
    );
    let backlog = queue.backlog().await.unwrap();
    assert!(
        backlog.depth == 4 && backlog.bytes >= 4 && backlog.oldest > Some(before),
        "{backlog:?}"
    );
    assert_eq!(
        home.broker()
            .queues()
            .await
            .unwrap()
            .iter()
            .map(Queue::name)
            .collect::<Vec<_>>(),
        ["Orders.new"]
    );
    assert_eq!(queue.purge().await.unwrap(), 4);
    assert!(is_idle(&queue).await);
}

async fn bad_input_is_refused(home: Home) {
    for name in ["", "a b", "a.*", "a..b", "a/b", ">"] {
        assert_eq!(
            home.broker().queue(name).unwrap_err().kind(),
            ErrorKind::InvalidInput,
            "{name}"
        );
    }
    let message = Message::new("x");
    for bad in [
        message.clone().with_header("a b", "c"),
        message.clone().with_header("a", "b\r\nc: d"),
        message.with_id("\n"),
        Message::new(vec![0; 17 << 20]),
    ] {
        assert_eq!(
            home.queue().send(bad).await.unwrap_err().kind(),
            ErrorKind::InvalidInput
        );
    }
    assert_eq!(home.queue().backlog().await.unwrap().depth, 0);
}

async fn of_those_who_replace_a_slot_one_wins(home: Home) {
    let slots = [(); 4].map(|()| home.broker().slot("Lane.digests").unwrap());
    assert_eq!(slots[0].read().await.unwrap(), (0, Message::new("")));
    for size in [1, 900 << 10] {
        let (revision, values) = (
            slots[0].read().await.unwrap().0,
            [0, 1, 2, 3].map(|byte| vec![byte; size]),
        );
        let races = slots
            .iter()
            .zip(&values)
            .map(|(slot, value)| slot.replace(revision, value));
        let won = futures_util::future::try_join_all(races).await.unwrap();
        let winners: Vec<_> = values
            .iter()
            .zip(won)
            .filter(|(_, has_won)| *has_won)
            .map(|(value, _)| value)
            .collect();
        assert!(
            winners == [slots[1].read().await.unwrap().1.body()],
            "{} have won",
            winners.len()
        );
    }
    assert!(
        home.broker().queues().await.unwrap().is_empty()
            && home.broker().slot("Other").unwrap().read().await.unwrap().0 == 0
    );
}
