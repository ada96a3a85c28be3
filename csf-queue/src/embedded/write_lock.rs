//! The file lock by which the processes that share a queue file take turns to write.
//!
//! The lock exists only for speed. SQLite's own lock also keeps writers apart, but SQLite waits for
//! that lock by sleeping, for up to 100 ms at a time.

use super::file;
use crate::QueueError;
use std::fs::File;
use std::path::Path;
use std::sync::Arc;

pub(super) struct WriteLock {
    /// The process that is writing holds the lock on this file.
    lock_file: Arc<File>,
    /// The process that will write next holds the lock on this file. File locks are not fair, so a
    /// busy writer could otherwise keep the others waiting indefinitely.
    turnstile: File,
}

/// Unlocks a file when it is dropped.
pub(super) struct FileLockGuard<'a> {
    file: &'a File,
}

impl Drop for FileLockGuard<'_> {
    fn drop(&mut self) {
        let _ = self.file.unlock();
    }
}

impl WriteLock {
    pub(super) fn open(queue_file: &Path, lock_file: Arc<File>) -> Result<Self, QueueError> {
        let turnstile = file::require_sidecar(queue_file, file::TURNSTILE_SUFFIX)?;
        Ok(Self {
            lock_file,
            turnstile,
        })
    }

    /// Blocks until this process may write. A failure to lock is ignored, since SQLite's own lock
    /// still protects the file.
    pub(super) fn acquire(&self) -> FileLockGuard<'_> {
        let _turnstile_guard = FileLockGuard {
            file: &self.turnstile,
        };
        if self.turnstile.lock().is_ok() {
            let _ = self.lock_file.lock();
        }
        FileLockGuard {
            file: &self.lock_file,
        }
    }
}
