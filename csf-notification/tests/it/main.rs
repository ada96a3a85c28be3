//! The lanes, seen through a transport of the user's own. The built-in ones are tested through the
//! binaries.

#![allow(clippy::unwrap_used, clippy::panic, reason = "tests")]

mod readdressing;
mod unit_testing;

use csf_core::Settings;
use csf_core::internal::lock;
use csf_data_access::Datasources;
use csf_data_access::internal::StartingRows;
use csf_message_handling::{Event, MessageHandler};
use csf_notification::{
    Attempt, Counts, DeadFilter, DeadLetter, DeadLetters, Failure, Notifier, Transport,
};
use csf_queue::internal::{FrameKind, FrameWriter};
use csf_queue::{Broker, Message};
use csf_testkit::{Database, scratch};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Does what the event's first parameter says, to the recipients `a` and `b`.
#[derive(Clone, Default)]
struct Obedient(Arc<Mutex<Vec<String>>>);

impl Transport for Obedient {
    async fn deliver(&self, attempt: &Attempt<'_>) -> Result<String, Failure> {
        let order = attempt.notice().params().next().unwrap();
        let entry = format!("{order} {}", attempt.recipient());
        let is_first = !lock(&self.0).contains(&entry);
        lock(&self.0).push(entry);
        match (order, attempt.recipient()) {
            ("panic", "a") => panic!("on purpose"),
            ("refuse", "a") => Err(Failure::permanent("never")),
            ("hang", "a") if is_first => std::future::pending().await,
            ("later", "a") if is_first => Err(Failure::temporary("not now")),
            ("busy", "a") => Err(Failure::temporary("still busy")),
            ("down", _) => Err(Failure::unreachable("no route to host")),
            _ => Ok("fine".into()),
        }
    }

    fn recipients(&self, _: &str) -> Result<Vec<String>, Failure> {
        Ok(vec!["a".into(), "b".into()])
    }

    fn timeout(&self) -> Duration {
        Duration::from_millis(200)
    }
}

struct Fixture {
    settings: Settings,
    transport: Obedient,
    _database: Database,
    _folder: tempfile::TempDir,
}

impl Fixture {
    async fn raise(orders: &[&str], give_up_after: &str) -> Self {
        let database = Database::sqlite();
        let folder = scratch();
        let retry = format!(
            "notification.retry.first = '20ms'
            notification.retry.longest = '200ms'
            notification.retry.give_up_after = '{give_up_after}'"
        );
        let settings = Settings::from_toml(&(database.setting() + &retry), folder.path()).unwrap();
        let datasource = Datasources::new(&settings).get("archdb").unwrap();
        datasource.migrate().await.unwrap();
        datasource.add_starting_rows().await.unwrap();
        database.sql(
            "INSERT INTO notif_trans_code VALUES (20, 'own');
            INSERT INTO notif_distr_matrix VALUES ('OWN', 'cs', 'there');
            DELETE FROM mh_dist_trans_code_table;
            INSERT INTO mh_dist_trans_code_table VALUES (NULL, NULL, 3, 20);",
        );
        let handler = MessageHandler::connect(&settings).await.unwrap();
        handler
            .raise_all(orders.iter().map(|order| Event::new(1, 4, 3).param(order)))
            .await
            .unwrap();
        Self {
            settings,
            transport: Obedient::default(),
            _database: database,
            _folder: folder,
        }
    }

    async fn drain(&self) -> Result<Counts, csf_notification::NotificationError> {
        let notifier = Notifier::new(&self.settings)
            .transport("OWN", self.transport.clone())
            .until_drained();
        tokio::time::timeout(
            Duration::from_secs(90),
            notifier.run(std::future::pending()),
        )
        .await
        .unwrap()
    }

    async fn dead_letters(&self) -> Vec<DeadLetter> {
        let mut scan = DeadLetters::new(&self.settings)
            .unwrap()
            .scan(&DeadFilter::default())
            .await
            .unwrap();
        let mut letters = Vec::new();
        while let Some(page) = scan.next_page().await.unwrap() {
            letters.extend(page);
        }
        letters.sort_by_key(|letter| letter.error().to_owned());
        letters
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_what_failed_is_retried_or_becomes_a_dead_letter() {
    let site = Fixture::raise(&["panic", "refuse", "hang", "later", "ok"], "1h").await;
    let counts = site.drain().await.unwrap();
    let mut attempts = lock(&site.transport.0).clone();
    attempts.sort();
    assert_eq!(
        attempts.join(", "),
        "hang a, hang a, hang b, later a, later a, later b, \
         ok a, ok b, panic a, panic b, refuse a, refuse b"
    );
    assert_eq!(counts.delivered, 8);
    assert_eq!(counts.retried, 2);
    assert_eq!(counts.dead, 2);
    let letters = site.dead_letters().await;
    let seen: Vec<_> = letters
        .iter()
        .map(|letter| {
            (
                letter.error(),
                letter.recipient(),
                letter.notice().unwrap().text(),
            )
        })
        .collect();
    assert_eq!(
        seen,
        [
            ("never", Some("a"), "Starting refuse"),
            (
                "the transport panicked: on purpose",
                Some("a"),
                "Starting panic"
            )
        ]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_destination_that_is_down_is_probed_and_its_whole_backlog_is_given_up() {
    let site = Fixture::raise(&["down"; 1000], "1s").await;
    assert_eq!(site.drain().await.unwrap().dead, 2000);
    let attempts = lock(&site.transport.0).len();
    assert!(attempts < 200, "{attempts} attempts for 2,000 deliveries");
    assert!(
        site.dead_letters()
            .await
            .iter()
            .all(|letter| letter.error() == "gave up after 1s: no route to host")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn one_recipient_that_keeps_failing_costs_the_others_nothing() {
    let site = Fixture::raise(&["busy"; 100], "1s").await;
    let counts = site.drain().await.unwrap();
    assert_eq!(counts.delivered, 100);
    assert_eq!(counts.dead, 100);
    assert!(
        counts.retried < 100,
        "the busy one was not probed, but tried {} times",
        counts.retried
    );
    assert!(
        site.dead_letters()
            .await
            .iter()
            .all(|letter| letter.recipient() == Some("a"))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_of_bad_lines_makes_few_letters_and_loses_no_byte() {
    let site = Fixture::raise(&[], "1h").await;
    let body = "x\n".repeat(5000) + r#"{"code":1,"severity":4,"class":3,"params":["ok"]}"#;
    Broker::new(&site.settings.queue)
        .queue("MH_Queue")
        .unwrap()
        .send(Message::new(body))
        .await
        .unwrap();
    assert_eq!(site.drain().await.unwrap().delivered, 2);
    let letters = site.dead_letters().await;
    assert_eq!(letters.len(), 101);
    let kept_bytes = letters.iter().flat_map(|letter| letter.bytes().unwrap());
    assert_eq!(kept_bytes.filter(|byte| **byte == b'x').count(), 5000);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_malformed_message_is_kept_and_a_newer_one_stays_queued() {
    let site = Fixture::raise(&["ok"], "1h").await;
    let broker = Broker::new(&site.settings.queue);
    let mut frame = FrameWriter::default();
    frame.push(|out| out.push(0xff));
    let bad_record = frame.finish(
        FrameKind::Notices,
        csf_core::internal::Origin {
            producer: 1,
            serial: 1,
        },
    );
    let junk = [
        &b"\x89CSF\x01 torn"[..],
        b"\xff\x00",
        b"text",
        bad_record.body(),
    ];
    for (queue, bytes) in [
        "MH_Queue",
        "NotifQueue.OWN.CS",
        "NotifQueue.OWN.CS.each",
        "NotifQueue.FF.GONE",
    ]
    .into_iter()
    .zip(junk)
    {
        broker
            .queue(queue)
            .unwrap()
            .send(Message::new(bytes))
            .await
            .unwrap();
    }
    assert_eq!(site.drain().await.unwrap().delivered, 2);
    let letters = site.dead_letters().await;
    assert_eq!(letters.len(), 4, "{letters:?}");
    for bytes in junk {
        let is_kept = letters.iter().any(|letter| letter.bytes() == Some(bytes));
        assert!(is_kept, "{bytes:?} is not among {letters:?}");
    }

    let queue = broker.queue("MH_Queue").unwrap();
    queue
        .send(Message::new(b"\x89CSF\x02 from the future"))
        .await
        .unwrap();
    let error = site.drain().await.unwrap_err().to_string();
    assert!(error.contains("newer version"), "{error}");
    assert_eq!(queue.backlog().await.unwrap().depth, 1);
    assert_eq!(site.dead_letters().await.len(), 4);
    let log = std::fs::read_to_string(&site.settings.notification.error_log).unwrap();
    assert!(log.contains("newer version"), "{log}");
}
