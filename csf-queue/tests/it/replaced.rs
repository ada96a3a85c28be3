//! The embedded queue's files are deleted or replaced while they are in use.

use crate::{DEADLINE, bodies, broker, take};
use csf_core::describe;
use csf_queue::{Limits, Message, Queue};
use csf_testkit::scratch;
use std::path::Path;

fn queue_at(path: &Path) -> Queue {
    broker(&format!("url = 'sqlite://{}'", path.display()))
        .queue("A")
        .unwrap()
}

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
        let other = broker(&format!(
            "url = 'sqlite://{}/other/queue.db'",
            folder.path().display()
        ));
        other
            .queue("B")
            .unwrap()
            .send(Message::new("other"))
            .await
            .unwrap();
        other.close().await;
        let path = folder.path().join("data/queue.db");
        let sender = queue_at(&path);
        let receiver = queue_at(&path);
        sender.send(Message::new("old")).await.unwrap();
        let old = take(&receiver, 1).await.remove(0);
        // It may fail halfway, if a process makes the new files while the old ones are being
        // removed.
        std::process::Command::new("sh")
            .args(["-c", damage])
            .current_dir(folder.path())
            .output()
            .unwrap();
        // A newcomer is first, before the others have noticed anything.
        queue_at(&path).send(Message::new("first")).await.unwrap();
        sender.send(Message::new("second")).await.unwrap();
        let new = take(&receiver, 2).await;
        assert_eq!(bodies(&new), ["first", "second"], "{damage}");
        old.ack().await.unwrap();
        assert_eq!(
            queue_at(&path).backlog().await.unwrap().depth,
            2,
            "after {damage}, an old receipt removes nothing"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receiver_that_is_waiting_notices_by_itself() {
    let folder = scratch();
    let path = folder.path().join("data/queue.db");
    let receiver = queue_at(&path);
    assert!(
        receiver
            .receive(Limits::up_to(1).wait(std::time::Duration::ZERO))
            .await
            .unwrap()
            .is_empty()
    );
    let replace = async {
        std::fs::rename(folder.path().join("data"), folder.path().join("old")).unwrap();
        queue_at(&path).send(Message::new("new")).await.unwrap();
    };
    let (received, ()) = tokio::join!(receiver.receive(Limits::up_to(1).wait(DEADLINE)), replace);
    assert_eq!(bodies(&received.unwrap()), ["new"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deleted_log_is_refused_and_its_messages_are_saved() {
    let folder = scratch();
    let path = folder.path().join("queue.db");
    let first = broker(&format!("url = 'sqlite://{}'", path.display()));
    let queue = first.queue("A").unwrap();
    queue.send(Message::new("in the log")).await.unwrap();
    std::fs::remove_file(folder.path().join("queue.db-wal")).unwrap();
    let error = describe(&queue.send(Message::new("refused")).await.unwrap_err());
    assert!(error.contains("-wal or -shm file was deleted"), "{error}");
    first.close().await;
    assert_eq!(bodies(&take(&queue_at(&path), 1).await), ["in the log"]);
}
