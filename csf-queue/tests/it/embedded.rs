//! The embedded queue's handling of its file.

use crate::support::{bodies, queue_at, sqlite_url, take};
use csf_core::describe;
use csf_queue::{Delivery, Message};
use csf_testkit::{Database, scratch, wait_for};

#[tokio::test]
async fn a_file_that_is_not_our_queue_is_refused_and_left_untouched() {
    for (sql, expected_error) in [
        ("CREATE TABLE orders (id);", "not a queue"),
        (
            "PRAGMA application_id = 1129530961; PRAGMA user_version = 2;",
            "format version 2",
        ),
    ] {
        let database = Database::sqlite();
        database.sql(sql);
        let content = || std::fs::read(database.url().strip_prefix("sqlite://").unwrap()).unwrap();
        let before = content();
        let queue = queue_at(&database.url());
        let error = describe(&queue.send(Message::new("x")).await.unwrap_err());
        assert!(error.contains(expected_error), "{error}");
        assert_eq!(content(), before);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_file_gives_its_space_back_after_a_backlog() {
    let folder = scratch();
    let path = folder.path().join("queue.db");
    let queue = queue_at(&sqlite_url(&path));
    let file_mib = || path.metadata().unwrap().len() >> 20;
    for _ in 0..50 {
        queue.send(Message::new(vec![1; 1 << 20])).await.unwrap();
    }
    assert!(file_mib() > 40);
    Delivery::ack_all(take(&queue, 50).await).await.unwrap();
    wait_for("the file to shrink", || file_mib() <= 17);
}

#[tokio::test]
async fn a_backup_of_a_live_queue_opens() {
    let database = Database::sqlite();
    let folder = scratch();
    let queue = queue_at(&database.url());
    let backup = folder.path().join("backup.db");
    queue.send(Message::new("kept")).await.unwrap();
    database.sql(&format!("VACUUM INTO '{}';", backup.display()));
    let restored = queue_at(&sqlite_url(&backup));
    restored.send(Message::new("new")).await.unwrap();
    assert_eq!(bodies(&take(&restored, 2).await), ["kept", "new"]);
}
