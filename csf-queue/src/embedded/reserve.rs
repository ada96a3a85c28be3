//! Disk space that the queue holds back in a file of its own, so that it can drain when the disk is
//! full.
//!
//! SQLite needs space even to delete: it writes each change to its log, and later copies the log
//! into the database. A new message is therefore taken only while the reserve could pay for that
//! copy, with some space left over. Every function here blocks, and is called only by the writer
//! whose turn it is.

use super::file;
use std::io;
use std::path::{Path, PathBuf};

const MAX_SPARE_BYTES: u64 = 8 << 20;
const MAX_LOG_BYTES: u64 = 24 << 20;
/// The reserve grows and shrinks by this much at a time, since another program may take whatever we
/// leave free.
const STEP: u64 = 256 << 10;

#[derive(Clone)]
pub(super) struct Reserve {
    queue_file: PathBuf,
    path: PathBuf,
    disk_bytes: u64,
}

impl Reserve {
    pub(super) fn of(queue_file: &Path) -> Self {
        // The reserve must be on the disk that the file really is on.
        let queue_file = queue_file
            .canonicalize()
            .unwrap_or_else(|_| queue_file.into());
        let disk = rustix::fs::statvfs(&queue_file)
            .ok()
            .map(|disk| disk.f_blocks.saturating_mul(disk.f_frsize));
        let disk_bytes = disk.filter(|bytes| *bytes > 0).unwrap_or(u64::MAX);
        Self {
            path: file::beside(&queue_file, "-reserve"),
            queue_file,
            disk_bytes,
        }
    }

    /// What the reserve holds beyond the cost of copying the log.
    pub(super) fn spare_bytes(&self) -> u64 {
        MAX_SPARE_BYTES.min(self.disk_bytes / 8)
    }

    /// The size at which the log is copied into the database.
    pub(super) fn max_log_bytes(&self) -> u64 {
        MAX_LOG_BYTES.min(self.disk_bytes / 16)
    }

    pub(super) fn bytes(&self) -> u64 {
        std::fs::metadata(&self.path).map_or(0, |file| file.len())
    }

    pub(super) fn free_disk_bytes(&self) -> u64 {
        rustix::fs::statvfs(&self.queue_file)
            .map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    /// Grows as far towards `wanted` as the disk allows. It fails only for lack of space: where
    /// space cannot be reserved at all, the queue works without.
    pub(super) fn grow_to(&self, wanted: u64) -> io::Result<()> {
        let mut bytes = self.bytes();
        if bytes >= wanted {
            return Ok(());
        }
        let mut grow = || {
            let file = file::open_beside(&self.queue_file, "-reserve")?;
            let mut step = (wanted - bytes).next_multiple_of(STEP);
            while bytes < wanted {
                match rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), bytes, step)
                {
                    Ok(()) => bytes += step,
                    Err(_) if step > STEP => step = STEP,
                    Err(error) => return Err(io::Error::from(error)),
                }
            }
            Ok(())
        };
        grow().or_else(|error| {
            if file::is_out_of_space(&error) {
                Err(error)
            } else {
                Ok(())
            }
        })
    }

    /// Gives back what it holds beyond `wanted`, and returns true if there was any.
    pub(super) fn shrink_to(&self, wanted: u64) -> bool {
        let shrink = || {
            std::fs::File::options()
                .write(true)
                .open(&self.path)?
                .set_len(wanted)
        };
        self.bytes() > wanted && shrink().is_ok()
    }

    /// Runs `work` again and again, each time with more of the reserve given back, until it has the
    /// space it needs. What the work has left free then returns to the reserve.
    pub(super) fn spend_on<T>(
        &self,
        mut work: impl FnMut() -> rusqlite::Result<T>,
    ) -> rusqlite::Result<T> {
        let before = self.bytes();
        let mut step = STEP;
        let outcome = loop {
            match work() {
                Err(error)
                    if file::may_be_out_of_space(&error)
                        && self.shrink_to(self.bytes().saturating_sub(step)) => {}
                outcome => break outcome,
            }
            step = (2 * step).min(8 * STEP);
        };
        let _ = self.grow_to(before);
        outcome
    }
}
