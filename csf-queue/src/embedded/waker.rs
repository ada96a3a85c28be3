//! Waking the receivers of a queue when it changes, in this process and in others.
//!
//! After a commit, the writer writes one byte to the `-bell` file beside the queue file. Each
//! process that receives watches that file. The file exists only for speed: a process that cannot
//! watch it polls the queue.

use super::identity::Identity;
use super::{file, store};
use crate::QueueError;
use csf_core::internal::lock;
use notify::{RecursiveMode, Watcher};
use rusqlite::Connection;
use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;
use tokio::sync::Notify;

/// A process polls even while it watches the file, since a sender can die between its commit and
/// its wake-up call.
const POLL_INTERVAL_WHILE_WATCHING: Duration = Duration::from_secs(1);
const POLL_INTERVAL_WITHOUT_WATCHING: Duration = Duration::from_millis(25);
/// At this number of signals, those that no receiver is using are removed.
const MAX_IDLE_SIGNALS: usize = 4096;

pub(super) struct Waker {
    queue_file: PathBuf,
    identity: Arc<Identity>,
    wake_file: Arc<File>,
    /// The signal that each queue's receivers wait on, by queue name.
    signals: Mutex<HashMap<String, Arc<Notify>>>,
    poller: Mutex<Poller>,
}

/// The state of the query that finds out which queues have new messages.
#[derive(Default)]
struct Poller {
    connection: Option<Connection>,
    /// The sequence number of the latest message that the query has seen.
    last_seen_sequence: i64,
    is_stopped: bool,
}

impl Waker {
    pub(super) fn open(queue_file: &Path, identity: Arc<Identity>) -> Result<Self, QueueError> {
        let wake_file = file::require_sidecar(queue_file, file::WAKE_SUFFIX)?;
        Ok(Self {
            queue_file: queue_file.into(),
            identity,
            wake_file: Arc::new(wake_file),
            signals: Mutex::default(),
            poller: Mutex::default(),
        })
    }

    /// Returns the open `-bell` file, which writers also use as their lock.
    pub(super) fn file(&self) -> Arc<File> {
        self.wake_file.clone()
    }

    /// Wakes the receivers of these queues, in this process and in others.
    pub(super) fn wake(&self, queues: &[String]) {
        if !queues.is_empty() {
            self.wake_local(queues);
            let _ = self.wake_file.write_at(b"!", 0);
        }
    }

    fn wake_local<'a>(&self, queues: impl IntoIterator<Item = &'a String>) {
        let signals = lock(&self.signals);
        for queue in queues {
            if let Some(signal) = signals.get(queue) {
                signal.notify_waiters();
            }
        }
    }

    /// Returns the signal that is notified when the queue may have a new message. The first call
    /// starts watching the file, so a process that only sends never watches it.
    pub(super) fn signal(self: &Arc<Self>, queue: &str) -> Arc<Notify> {
        let mut signals = lock(&self.signals);
        if signals.is_empty() {
            let path = file::sidecar_path(&self.queue_file, file::WAKE_SUFFIX);
            tokio::spawn(watch(Arc::downgrade(self), path));
        }
        // Temporary subscriptions always have new names, so the map must be pruned. An entry is
        // added right afterwards, so the map is never left empty and watching starts only once.
        if signals.len() >= MAX_IDLE_SIGNALS && !signals.contains_key(queue) {
            signals.retain(|_, signal| Arc::strong_count(signal) > 1);
        }
        signals.entry(queue.into()).or_default().clone()
    }

    /// Wakes the local receivers of the queues that have new messages. This takes one query,
    /// however many receivers are waiting. The call blocks.
    fn poll(&self) {
        let mut poller = lock(&self.poller);
        if poller.is_stopped {
            return;
        }
        if self.identity.verify().is_err() {
            // Every waiting receiver must learn of the problem, and move to the new file.
            for signal in lock(&self.signals).values() {
                signal.notify_waiters();
            }
            return;
        }
        if poller.connection.is_none() {
            poller.connection = file::connect_to_read(&self.queue_file).ok();
        }
        let Some(connection) = &poller.connection else {
            return;
        };
        let Ok(changed_queues) = store::queues_since(connection, poller.last_seen_sequence) else {
            return;
        };
        for queue in &changed_queues {
            poller.last_seen_sequence = poller.last_seen_sequence.max(queue.latest_sequence);
        }
        self.wake_local(changed_queues.iter().map(|queue| &queue.name));
    }

    /// Closes the polling connection permanently. The call blocks.
    pub(super) fn stop_polling(&self) {
        let mut poller = lock(&self.poller);
        poller.connection = None;
        poller.is_stopped = true;
    }
}

/// Polls whenever the file at `path` changes, and also at an interval, until the waker is dropped.
async fn watch(waker: Weak<Waker>, path: PathBuf) {
    // The closure returns `None` once the waker has been dropped.
    let poll = move || waker.upgrade().map(|waker| waker.poll());
    let poll_on_change = poll.clone();
    let watcher = notify::recommended_watcher(move |_| {
        poll_on_change();
    });
    let watcher = watcher.and_then(|mut watcher| {
        watcher.watch(&path, RecursiveMode::NonRecursive)?;
        Ok(watcher)
    });
    let interval = if watcher.is_ok() {
        POLL_INTERVAL_WHILE_WATCHING
    } else {
        POLL_INTERVAL_WITHOUT_WATCHING
    };
    while let Ok(Some(())) = tokio::task::spawn_blocking(poll.clone()).await {
        tokio::time::sleep(interval).await;
    }
}
