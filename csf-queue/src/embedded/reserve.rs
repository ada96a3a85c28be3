//! The reserve: disk space that the queue holds in a sidecar file, so that it can drain when the
//! disk is full.
//!
//! SQLite needs space even to delete, since it writes each change to its write-ahead log, and later
//! copies the log into the database. The queue therefore accepts a new message only while the
//! reserve is large enough for that copy, with some space to spare. Every function here blocks, and
//! only the writer that holds the write lock changes the reserve.

use super::file;
use rustix::fs::FallocateFlags;
use std::io;
use std::path::{Path, PathBuf};

const MAX_SPARE_BYTES: u64 = 8 << 20;
const MAX_WAL_BYTES: u64 = 24 << 20;
/// The reserve grows and shrinks in steps of this size. The steps are small, since another program
/// may take any space that is left free.
const STEP_BYTES: u64 = 256 << 10;

#[derive(Clone)]
pub(super) struct Reserve {
    queue_file: PathBuf,
    path: PathBuf,
    /// The size of the whole disk, or `u64::MAX` if it is unknown.
    disk_bytes: u64,
}

impl Reserve {
    pub(super) fn of(queue_file: &Path) -> Self {
        // Symbolic links are resolved, since the reserve must be on the same disk as the real file.
        let queue_file = queue_file
            .canonicalize()
            .unwrap_or_else(|_| queue_file.into());
        let disk_bytes = rustix::fs::statvfs(&queue_file)
            .map_or(0, |disk| disk.f_blocks.saturating_mul(disk.f_frsize));
        Self {
            path: file::sidecar_path(&queue_file, file::RESERVE_SUFFIX),
            queue_file,
            disk_bytes: if disk_bytes > 0 { disk_bytes } else { u64::MAX },
        }
    }

    /// Returns how much the reserve should hold beyond the space for copying the log.
    pub(super) fn spare_bytes(&self) -> u64 {
        MAX_SPARE_BYTES.min(self.disk_bytes / 8)
    }

    /// Returns the size at which the write-ahead log is copied into the database.
    pub(super) fn max_wal_bytes(&self) -> u64 {
        MAX_WAL_BYTES.min(self.disk_bytes / 16)
    }

    /// Returns the current size of the reserve.
    pub(super) fn bytes(&self) -> u64 {
        std::fs::metadata(&self.path).map_or(0, |metadata| metadata.len())
    }

    pub(super) fn free_disk_bytes(&self) -> u64 {
        rustix::fs::statvfs(&self.queue_file)
            .map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    /// Grows the reserve as far towards `target_bytes` as the disk allows.
    ///
    /// Only a lack of space is an error. If the file system cannot reserve space at all, the queue
    /// works without a reserve.
    pub(super) fn grow_to(&self, target_bytes: u64) -> io::Result<()> {
        match self.allocate(target_bytes) {
            Err(error) if file::is_out_of_space(&error) => Err(error),
            _ => Ok(()),
        }
    }

    /// Allocates the missing space at once, or step by step if that fails.
    fn allocate(&self, target_bytes: u64) -> io::Result<()> {
        let mut bytes = self.bytes();
        if bytes >= target_bytes {
            return Ok(());
        }
        let file = file::open_sidecar(&self.queue_file, file::RESERVE_SUFFIX)?;
        let mut step_bytes = (target_bytes - bytes).next_multiple_of(STEP_BYTES);
        while bytes < target_bytes {
            match rustix::fs::fallocate(&file, FallocateFlags::empty(), bytes, step_bytes) {
                Ok(()) => bytes += step_bytes,
                Err(_) if step_bytes > STEP_BYTES => step_bytes = STEP_BYTES,
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Frees the part of the reserve beyond `target_bytes`. Returns true if any space was freed.
    pub(super) fn shrink_to(&self, target_bytes: u64) -> bool {
        if self.bytes() <= target_bytes {
            return false;
        }
        let file = std::fs::File::options().write(true).open(&self.path);
        file.and_then(|file| file.set_len(target_bytes)).is_ok()
    }

    /// Retries `work` until it has enough space, and frees more of the reserve before each retry.
    /// Afterwards, the reserve takes back the space that the work has left free.
    pub(super) fn spend_on<T>(
        &self,
        mut work: impl FnMut() -> rusqlite::Result<T>,
    ) -> rusqlite::Result<T> {
        let original_bytes = self.bytes();
        let mut step_bytes = STEP_BYTES;
        let mut outcome = work();
        while outcome.as_ref().is_err_and(file::may_be_out_of_space) {
            let has_freed_space = self.shrink_to(self.bytes().saturating_sub(step_bytes));
            if !has_freed_space {
                break;
            }
            step_bytes = (2 * step_bytes).min(8 * STEP_BYTES);
            outcome = work();
        }
        let _ = self.grow_to(original_bytes);
        outcome
    }
}
