//! Noticing that a SQLite database was deleted or replaced while it was open.
//!
//! SQLite goes on using the old file without any error. It would also apply the old file's
//! write-ahead log to a new file of the same name, which corrupts the new one.

use serde::{Deserialize, Serialize};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// Distinguishes a file from any other that has had its name. It includes the creation time because
/// file systems reuse inode numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct FileId {
    device: u64,
    inode: u64,
    created: Option<SystemTime>,
}

impl FileId {
    fn of(path: &Path) -> Option<Self> {
        let file = std::fs::metadata(path).ok()?;
        Some(Self {
            device: file.dev(),
            inode: file.ino(),
            created: file.created().ok(),
        })
    }
}

/// The files that made up a database at one moment: the database, its log (`-wal`) and the log's
/// index (`-shm`).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SqliteFiles {
    path: PathBuf,
    /// SQLite follows links, and keeps the other two files beside the real one.
    real_path: PathBuf,
    database: Option<FileId>,
    log: Option<FileId>,
    index: Option<FileId>,
}

impl SqliteFiles {
    /// Records the files that are at `path` now.
    pub fn at(path: &Path) -> Self {
        let real_path = path.canonicalize().unwrap_or_else(|_| path.into());
        let mut files = Self {
            path: path.into(),
            real_path,
            database: FileId::of(path),
            log: None,
            index: None,
        };
        files.refresh();
        files
    }

    /// Takes the present log and index as the database's, unless the database has been replaced.
    pub fn refresh(&mut self) {
        let log = FileId::of(&self.path_with_suffix("-wal"));
        let index = FileId::of(&self.path_with_suffix("-shm"));
        if !self.is_database_replaced() {
            self.log = log;
            self.index = index;
        }
    }

    /// Returns true if the path now leads to another file, or to none.
    pub fn is_database_replaced(&self) -> bool {
        FileId::of(&self.path) != self.database
    }

    /// Returns true if the log or its index is now another file, or is gone.
    pub fn is_log_replaced(&self) -> bool {
        FileId::of(&self.path_with_suffix("-wal")) != self.log
            || FileId::of(&self.path_with_suffix("-shm")) != self.index
    }

    /// Moves the log out of the way and deletes its index, if the database is gone but they are
    /// still there.
    pub fn remove_orphans(&self) {
        if FileId::of(&self.real_path) == self.database {
            return;
        }
        let log = self.path_with_suffix("-wal");
        if self.log.is_some() && FileId::of(&log) == self.log {
            // The log is kept, because someone who has only moved the database needs it to recover
            // the latest commits.
            let _ = std::fs::rename(log, self.path_with_suffix("-wal.orphaned"));
        }
        let index = self.path_with_suffix("-shm");
        if self.index.is_some() && FileId::of(&index) == self.index {
            let _ = std::fs::remove_file(index);
        }
    }

    fn path_with_suffix(&self, suffix: &str) -> PathBuf {
        let mut name = self.real_path.as_os_str().to_owned();
        name.push(suffix);
        name.into()
    }
}
