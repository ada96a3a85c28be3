//! Two small files beside the queue through which its processes wake each other and take turns.
//!
//! They are for speed alone. Without them, receivers poll and SQLite's own lock keeps writers
//! apart, but that lock is waited for by sleeping, for up to 100 ms at a time.

use super::identity::Identity;
use super::{file, store};
use crate::QueueError;
use csf_core::internal::lock;
use notify::Watcher;
use rusqlite::Connection;
use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;
use tokio::sync::Notify;

/// For a sender that died between its commit and its ring.
const POLL_WHILE_WATCHING: Duration = Duration::from_secs(1);
const MOST_IDLE_SIGNALS: usize = 4096;
const POLL_UNWATCHED: Duration = Duration::from_millis(25);

pub(super) struct Bell {
    queue_file: PathBuf,
    identity: Arc<Identity>,
    file: File,
    /// Held by whoever is next. File locks are not fair, and a busy writer would otherwise take
    /// turn after turn.
    turnstile: File,
    signals: Mutex<HashMap<String, Arc<Notify>>>,
    /// The listener's connection, and the latest message that it has seen.
    lookout: Mutex<(Option<Connection>, i64)>,
}

/// The right to write, until it is dropped.
pub(super) struct Turn<'a>(&'a File);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

fn open_beside(queue_file: &Path, suffix: &str) -> Result<File, QueueError> {
    let unavailable = |error| {
        QueueError::unavailable(
            &file::beside(queue_file, suffix).display().to_string(),
            error,
        )
    };
    file::open_beside(queue_file, suffix).map_err(unavailable)
}

impl Bell {
    pub(super) fn open(queue_file: &Path, identity: Arc<Identity>) -> Result<Self, QueueError> {
        let (file, turnstile) = (
            open_beside(queue_file, "-bell")?,
            open_beside(queue_file, "-turn")?,
        );
        Ok(Self {
            queue_file: queue_file.into(),
            identity,
            file,
            turnstile,
            signals: Mutex::default(),
            lookout: Mutex::default(),
        })
    }

    /// It blocks.
    pub(super) fn take_turn(&self) -> Turn<'_> {
        let _next = Turn(&self.turnstile);
        let _ = self.turnstile.lock().and_then(|()| self.file.lock());
        Turn(&self.file)
    }

    /// Wakes the receivers of these queues, here and in other processes.
    pub(super) fn ring(&self, queues: &[String]) {
        if !queues.is_empty() {
            self.wake(queues);
            let _ = self.file.write_at(b"!", 0);
        }
    }

    fn wake<'a>(&self, queues: impl IntoIterator<Item = &'a String>) {
        let signals = lock(&self.signals);
        queues
            .into_iter()
            .filter_map(|queue| signals.get(queue))
            .for_each(|signal| signal.notify_waiters());
    }

    /// What is notified when the queue may have something new. A process listens only once it
    /// receives.
    pub(super) fn signal(self: &Arc<Self>, queue: &str) -> Arc<Notify> {
        let mut signals = lock(&self.signals);
        if signals.is_empty() {
            tokio::spawn(listen(
                Arc::downgrade(self),
                file::beside(&self.queue_file, "-bell"),
            ));
        }
        // Subscriptions come and go under new names. One entry always stays, so that listening
        // starts once.
        if signals.len() >= MOST_IDLE_SIGNALS && !signals.contains_key(queue) {
            signals.retain(|_, signal| Arc::strong_count(signal) > 1);
        }
        signals.entry(queue.into()).or_default().clone()
    }

    /// One query for each ring tells which queues it was for, however many receivers are waiting.
    /// It blocks.
    fn look(&self) {
        let (connection, seen) = &mut *lock(&self.lookout);
        if *seen < i64::MAX && self.identity.verify().is_err() {
            // Whoever waits must learn of it, and wait on the new file.
            return lock(&self.signals)
                .values()
                .for_each(|signal| signal.notify_waiters());
        }
        if *seen < i64::MAX && connection.is_none() {
            *connection = file::connect_to_read(&self.queue_file).ok();
        }
        let queues = connection
            .as_ref()
            .and_then(|connection| store::queues_since(connection, *seen).ok());
        *seen = queues
            .iter()
            .flatten()
            .map(|(_, latest)| *latest)
            .fold(*seen, i64::max);
        self.wake(queues.iter().flatten().map(|(name, _)| name));
    }

    /// Closes the listener's connection for good. It blocks.
    pub(super) fn stop_listening(&self) {
        *lock(&self.lookout) = (None, i64::MAX);
    }
}

async fn listen(bell: Weak<Bell>, path: PathBuf) {
    let look = move || bell.upgrade().map(|bell| bell.look());
    let on_ring = look.clone();
    let watcher = notify::recommended_watcher(move |_| _ = on_ring()).and_then(|mut watcher| {
        watcher
            .watch(&path, notify::RecursiveMode::NonRecursive)
            .map(|()| watcher)
    });
    while let Ok(Some(())) = tokio::task::spawn_blocking(look.clone()).await {
        tokio::time::sleep(if watcher.is_ok() {
            POLL_WHILE_WATCHING
        } else {
            POLL_UNWATCHED
        })
        .await;
    }
}
