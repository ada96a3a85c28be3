//! Syncing SQLite's write-ahead log, which makes the commits to a queue file durable.

use super::file;
use crate::QueueError;
use csf_core::ErrorKind;
use rusqlite::Connection;
use std::fs::File;
use std::path::{Path, PathBuf};

/// A handle to the write-ahead log, separate from SQLite's.
///
/// Such a handle is safe, since the log stays the same file while any connection is open, and since
/// SQLite takes no locks on the log.
pub(super) struct Wal {
    file: File,
    path: PathBuf,
    is_folder_synced: bool,
    /// After a failed sync, the log may have a hole on disk. Recovery would drop every commit that
    /// follows the hole.
    may_have_hole: bool,
}

impl Wal {
    pub(super) fn open(connection: &Connection, queue_file: &Path) -> Result<Self, QueueError> {
        // SQLite follows symbolic links, and keeps the log beside the real file.
        let real_file = connection.path().map_or(queue_file, Path::new);
        let path = file::sidecar_path(real_file, file::WAL_SUFFIX);
        let file = File::open(&path).map_err(|error| file::unavailable(&path, error))?;
        Ok(Self {
            file,
            path,
            is_folder_synced: false,
            may_have_hole: false,
        })
    }

    pub(super) fn bytes(&self) -> u64 {
        self.file.metadata().map_or(0, |metadata| metadata.len())
    }

    /// Returns true if the log has been deleted, and no other process has created a new one since.
    pub(super) fn is_missing(&self) -> bool {
        !self.path.exists()
    }

    /// Returns once every commit so far, by any process, is on disk.
    pub(super) fn sync(&mut self, connection: &Connection) -> Result<(), QueueError> {
        let outcome = self.sync_file();
        if outcome.is_err() || self.may_have_hole {
            // A complete checkpoint empties the log, and so removes the hole.
            let is_busy =
                connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0));
            self.may_have_hole = is_busy != Ok(false);
        }
        match outcome {
            Err(error) if file::is_out_of_space(&error) => Err(file::error_of_kind(
                &self.path,
                ErrorKind::Full,
                error.into(),
            )),
            Err(error) => Err(file::unavailable(&self.path, error)),
            Ok(()) if self.may_have_hole => {
                Err(file::unavailable(&self.path, "an earlier sync has failed"))
            }
            Ok(()) => Ok(()),
        }
    }

    fn sync_file(&mut self) -> std::io::Result<()> {
        if !self.is_folder_synced
            && let Some(folder) = self.path.parent()
        {
            File::open(folder)?.sync_all()?;
            self.is_folder_synced = true;
        }
        self.file.sync_data()
    }
}
