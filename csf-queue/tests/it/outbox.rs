//! The transactional outbox.

use crate::support::{TestBackend, next_value, on_every_backend, receives_nothing};
use csf_data_access::Datasources;
use csf_queue::{Limits, Message, Messaging, Outbox, QueueError};
use csf_testkit::Database;

on_every_backend! {
    a_message_is_sent_only_if_its_transaction_commits,
}

async fn a_message_is_sent_only_if_its_transaction_commits(backend: TestBackend) {
    let database = if backend.url.starts_with("nats") {
        Database::postgres()
    } else {
        Database::sqlite()
    };
    let settings = backend.settings(&(database.setting() + "queue.max_messages = 100"));
    let messaging = Messaging::new(&settings);
    let datasource = Datasources::new(&settings).get("archdb").unwrap();
    datasource.migrate().await.unwrap();
    let full = messaging.broker().queue("Full").unwrap();
    full.send_all(vec![Message::new(""); 100]).await.unwrap();
    let outbox = Outbox::start(&messaging, datasource.clone());
    let receiver = messaging.receiver("A").await.unwrap();

    let mut rolled_back = datasource.begin().await.unwrap();
    let message = Message::new("undone");
    outbox.send(&mut rolled_back, "A", message).await.unwrap();
    outbox.flush().await.unwrap();
    let too_large = Message::new(vec![0; 17 << 20]);
    assert!(outbox.send(&mut rolled_back, "A", too_large).await.is_err());
    assert!(receives_nothing(&receiver).await);
    rolled_back.rollback().await.unwrap();

    let mut committed = datasource.begin().await.unwrap();
    let message = Message::new([0, 255]).with_header("Kind", "ü");
    outbox.send(&mut committed, "Full", message).await.unwrap();
    for number in 0..70 {
        let message = messaging.encode(&number).unwrap();
        outbox.send(&mut committed, "A", message).await.unwrap();
    }
    // The outbox's process ends at the commit, and two other outboxes find the rows.
    drop(outbox);
    committed.commit().await.unwrap();
    let second = Outbox::start(&messaging, datasource.clone());
    let _third = Outbox::start(&messaging, datasource.clone());
    for number in 0..70 {
        assert_eq!(next_value::<u32>(&receiver).await, number);
    }
    assert!(matches!(second.flush().await, Err(QueueError::Full { .. })));
    assert!(receives_nothing(&receiver).await);

    full.purge().await.unwrap();
    second.flush().await.unwrap();
    let sent = full.browse(0, Limits::up_to(9)).await.unwrap();
    assert_eq!(sent.len(), 1);
    assert_eq!(sent[0].message().body(), [0, 255]);
    assert_eq!(sent[0].message().header("Kind"), Some("ü"));
    assert_eq!(database.sql("SELECT count(*) FROM csf_outbox;"), ["0"]);
}
