//! The embedded queue's files are deleted or replaced while they are in use.

use crate::support::{DEADLINE, bodies, broker_at, depth, queue_at, sqlite_url, take, take_one};
use csf_core::describe;
use csf_queue::{Limits, Message};
use csf_testkit::scratch;
use std::time::Duration;

#[tokio::test(flavor = "multi_thread")]
async fn a_sender_and_a_waiting_receiver_follow_the_new_file() {
    for damage in [
        "rm data/queue.db",
        "rm -f data/queue.db*",
        "rm -rf data",
        "mv data old",
        "mv other/queue.db data",
    ] {
        let folder = scratch();
        let other = broker_at(&sqlite_url(&folder.path().join("other/queue.db")));
        let other_queue = other.queue("B").unwrap();
        other_queue.send(Message::new("other")).await.unwrap();
        other.close().await;
        let url = sqlite_url(&folder.path().join("data/queue.db"));
        let sender = queue_at(&url);
        let receiver = queue_at(&url);
        sender.send(Message::new("old")).await.unwrap();
        let old = take_one(&receiver).await;
        // The command may fail halfway, if a process creates the new files while the old ones are
        // being removed.
        std::process::Command::new("sh")
            .args(["-c", damage])
            .current_dir(folder.path())
            .output()
            .unwrap();
        // A new process sends first, before the others have noticed the damage.
        queue_at(&url).send(Message::new("first")).await.unwrap();
        sender.send(Message::new("second")).await.unwrap();
        let new = take(&receiver, 2).await;
        assert_eq!(bodies(&new), ["first", "second"], "{damage}");
        old.ack().await.unwrap();
        assert_eq!(
            depth(&queue_at(&url)).await,
            2,
            "after {damage}, an old receipt removes nothing"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receiver_that_is_waiting_notices_by_itself() {
    let folder = scratch();
    let url = sqlite_url(&folder.path().join("data/queue.db"));
    let receiver = queue_at(&url);
    let no_wait = Limits::up_to(1).wait(Duration::ZERO);
    assert!(receiver.receive(no_wait).await.unwrap().is_empty());
    let replace = async {
        std::fs::rename(folder.path().join("data"), folder.path().join("old")).unwrap();
        queue_at(&url).send(Message::new("new")).await.unwrap();
    };
    let receive = async {
        let limits = Limits::up_to(1).wait(DEADLINE);
        let received = receiver.receive(limits).await.unwrap();
        assert_eq!(bodies(&received), ["new"]);
    };
    tokio::join!(receive, replace);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deleted_log_is_refused_and_its_messages_are_saved() {
    let folder = scratch();
    let url = sqlite_url(&folder.path().join("queue.db"));
    let first = broker_at(&url);
    let queue = first.queue("A").unwrap();
    queue.send(Message::new("in the log")).await.unwrap();
    std::fs::remove_file(folder.path().join("queue.db-wal")).unwrap();
    let error = describe(&queue.send(Message::new("refused")).await.unwrap_err());
    assert!(error.contains("-wal or -shm file was deleted"), "{error}");
    first.close().await;
    assert_eq!(bodies(&take(&queue_at(&url), 1).await), ["in the log"]);
}
