//! Noticing that the queue's files were deleted or replaced while this process had them open.

use super::file;
use crate::QueueError;
use csf_data_access::internal::SqliteFiles;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The files that one opening of the queue uses. Every function here blocks.
pub(super) struct Identity {
    path: PathBuf,
    files: SqliteFiles,
    is_replaced: AtomicBool,
}

/// The identity is written down for other processes, in a file that is otherwise used only as a
/// lock.
fn record_of(path: &Path) -> PathBuf {
    file::beside(path, "-turn")
}

/// Moves away the log of a queue file that is gone, which another process may still have open.
pub(super) fn remove_orphans(path: &Path) {
    let record = std::fs::read(record_of(path)).unwrap_or_default();
    if let Ok(files) = serde_json::from_slice::<SqliteFiles>(&record) {
        files.remove_orphans();
    }
}

impl Identity {
    /// The caller must have a connection open, so that the log stays the same file.
    pub(super) fn of(path: &Path) -> Self {
        Self {
            path: path.into(),
            files: SqliteFiles::at(path),
            is_replaced: AtomicBool::new(false),
        }
    }

    /// Without the record, a process that opens a replaced file before we notice may find our log
    /// beside it.
    pub(super) fn write_record(&self) {
        let record = serde_json::to_vec(&self.files).unwrap_or_default();
        if std::fs::read(record_of(&self.path)).is_ok_and(|written| written != record) {
            let _ = std::fs::write(record_of(&self.path), record);
        }
    }

    /// Whether a call of [`verify`](Self::verify) has found that the queue must be opened again.
    pub(super) fn is_replaced(&self) -> bool {
        self.is_replaced.load(Relaxed)
    }

    /// Fails unless other processes that open the path get the files that we have.
    pub(super) fn verify(&self) -> Result<(), QueueError> {
        let problem = if self.is_replaced() {
            "its file was deleted or replaced"
        } else if self.files.is_database_replaced() {
            self.files.remove_orphans();
            if !self.is_replaced.swap(true, Relaxed) {
                let queue = self.path.display();
                tracing::error!(
                    "{queue} was deleted or replaced while in use, with the messages that waited in it"
                );
            }
            "its file was deleted or replaced"
        } else if self.files.is_log_replaced() {
            // SQLite shares the old index among the connections of a process, so opening again
            // would not help.
            "its -wal or -shm file was deleted; restart every process that uses the queue"
        } else {
            return Ok(());
        };
        Err(QueueError::unavailable(
            &self.path.display().to_string(),
            problem,
        ))
    }
}
