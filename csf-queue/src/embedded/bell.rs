//! Two small files beside the queue through which its processes wake each other and take turns.
//!
//! They are for speed alone. Without them, receivers poll and SQLite's own lock keeps writers apart, but that lock is
//! waited for by sleeping, for up to 100 ms at a time.

use super::store;
use crate::QueueError;
use csf_core::lock;
use csf_data_access::Datasource;
use notify::Watcher;
use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;
use tokio::sync::Notify;

/// For a sender that died between its commit and its ring.
const POLL_WHILE_WATCHING: Duration = Duration::from_secs(1);
const POLL_UNWATCHED: Duration = Duration::from_millis(25);

pub(super) struct Bell {
    path: PathBuf,
    file: Arc<File>,
    /// Held by whoever is next. File locks are not fair, and a busy writer would otherwise take turn after turn.
    turnstile: Arc<File>,
    datasource: Datasource,
    signals: Mutex<HashMap<String, Arc<Notify>>>,
}

/// The right to write, until it is dropped.
pub(super) struct Turn(Arc<File>);

impl Drop for Turn {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

fn open_beside(queue_file: &Path, suffix: &str) -> Result<(PathBuf, Arc<File>), QueueError> {
    let mut path = queue_file.as_os_str().to_owned();
    path.push(suffix);
    let file = File::options().write(true).create(true).truncate(false).open(&path);
    let file = file.map_err(|error| QueueError::unavailable(&path.display().to_string(), error))?;
    // Whoever may write to the queue must be able to use it. Only its owner can see to that.
    let _ = std::fs::metadata(queue_file).and_then(|queue| {
        file.set_permissions(queue.permissions())?;
        std::os::unix::fs::fchown(&file, Some(queue.uid()), Some(queue.gid()))
    });
    Ok((path.into(), Arc::new(file)))
}

impl Bell {
    pub(super) fn open(queue_file: &Path, datasource: Datasource) -> Result<Self, QueueError> {
        let ((path, file), (_, turnstile)) = (open_beside(queue_file, "-bell")?, open_beside(queue_file, "-turn")?);
        Ok(Self { path, file, turnstile, datasource, signals: Mutex::default() })
    }

    pub(super) async fn take_turn(&self) -> Turn {
        let _next = Turn(self.turnstile.clone());
        if self.turnstile.try_lock().is_err() || self.file.try_lock().is_err() {
            let (turnstile, file) = (self.turnstile.clone(), self.file.clone());
            let _ = tokio::task::spawn_blocking(move || turnstile.lock().and_then(|()| file.lock())).await;
        }
        Turn(self.file.clone())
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
        queues.into_iter().filter_map(|queue| signals.get(queue)).for_each(|signal| signal.notify_waiters());
    }

    /// What is notified when the queue may have something new. A process listens only once it receives.
    pub(super) fn signal(self: &Arc<Self>, queue: &str) -> Arc<Notify> {
        let mut signals = lock(&self.signals);
        if signals.is_empty() {
            tokio::spawn(listen(Arc::downgrade(self), self.path.clone()));
        }
        signals.entry(queue.into()).or_default().clone()
    }
}

/// One query for each ring tells which queues it was for, however many receivers are waiting.
async fn listen(bell: Weak<Bell>, path: PathBuf) {
    let rung = Arc::new(Notify::new());
    let on_change = rung.clone();
    let watcher = notify::recommended_watcher(move |_| on_change.notify_one())
        .and_then(|mut watcher| watcher.watch(&path, notify::RecursiveMode::NonRecursive).map(|()| watcher));
    let poll = if watcher.is_ok() { POLL_WHILE_WATCHING } else { POLL_UNWATCHED };
    let mut seen = 0;
    while let Some(bell) = bell.upgrade() {
        let stirred = async { store::queues_since(&mut bell.datasource.connect().await?, seen).await };
        if let Ok(queues) = stirred.await {
            seen = queues.iter().map(|(_, latest)| *latest).fold(seen, i64::max);
            bell.wake(queues.iter().map(|(name, _)| name));
        }
        drop(bell);
        let _ = tokio::time::timeout(poll, rung.notified()).await;
    }
}
