//! Noticing that the queue's files were deleted or replaced while this process had them open.

use super::file;
use crate::QueueError;
use csf_data_access::internal::SqliteFiles;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Identifies the files that one session of the queue has open. Every function here blocks.
pub(super) struct Identity {
    path: PathBuf,
    files: SqliteFiles,
    is_replaced: AtomicBool,
}

/// Returns the path at which the identity is recorded for other processes. That file is otherwise
/// used only as a lock.
fn record_path(queue_file: &Path) -> PathBuf {
    file::sidecar_path(queue_file, file::TURNSTILE_SUFFIX)
}

/// Moves away the write-ahead log of a queue file that no longer exists. Another process may still
/// have that log open.
pub(super) fn remove_orphans(queue_file: &Path) {
    let record = std::fs::read(record_path(queue_file)).unwrap_or_default();
    if let Ok(files) = serde_json::from_slice::<SqliteFiles>(&record) {
        files.remove_orphans();
    }
}

impl Identity {
    /// Identifies the files that are now at this path. The caller must have a connection open, so
    /// that the write-ahead log stays the same file.
    pub(super) fn of(path: &Path) -> Self {
        Self {
            path: path.into(),
            files: SqliteFiles::at(path),
            is_replaced: AtomicBool::new(false),
        }
    }

    /// Records the identity for other processes. Without the record, a process that opens a
    /// replacement file before this process notices it could pick up the old write-ahead log.
    pub(super) fn write_record(&self) {
        let path = record_path(&self.path);
        let record = serde_json::to_vec(&self.files).unwrap_or_default();
        if std::fs::read(&path).is_ok_and(|written| written != record) {
            let _ = std::fs::write(&path, record);
        }
    }

    /// Returns true if [`verify`](Self::verify) has found that the queue must be opened again.
    pub(super) fn is_replaced(&self) -> bool {
        self.is_replaced.load(Relaxed)
    }

    /// Checks that another process that opened the path would get the same files as this one has.
    pub(super) fn verify(&self) -> Result<(), QueueError> {
        if self.is_replaced() {
            return Err(self.replaced_error());
        }
        if self.files.is_database_replaced() {
            self.files.remove_orphans();
            let was_known = self.is_replaced.swap(true, Relaxed);
            if !was_known {
                tracing::error!(
                    path = self.path.display().to_string(),
                    "the queue file was deleted or replaced while in use, with its waiting messages"
                );
            }
            return Err(self.replaced_error());
        }
        if self.files.is_log_replaced() {
            // SQLite shares the old index among the connections of a process, so opening the queue
            // again would not help.
            let problem =
                "its -wal or -shm file was deleted; restart every process that uses the queue";
            return Err(file::unavailable(&self.path, problem));
        }
        Ok(())
    }

    fn replaced_error(&self) -> QueueError {
        file::unavailable(&self.path, "its file was deleted or replaced")
    }
}
