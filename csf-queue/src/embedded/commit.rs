//! Committing changes to a queue file, even when its disk is full. Every function here blocks.

use super::change::{Change, ChangeResult};
use super::file::{self, PAGE_BYTES, sqlite_error};
use super::reserve::Reserve;
use super::store;
use super::waker::Waker;
use super::wal::Wal;
use super::write_lock::WriteLock;
use crate::QueueError;
use rusqlite::{Connection, Transaction, TransactionBehavior, ffi};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// How many free pages are returned to the file system at a time when the disk is full.
const PAGES_PER_VACUUM: u64 = 128;
/// An idle queue keeps enough in its reserve to accept this much new data.
const IDLE_HEADROOM_BYTES: u64 = 1 << 20;

pub(super) struct Committer {
    pub(super) connection: Connection,
    pub(super) wal: Wal,
    path: PathBuf,
    reserve: Reserve,
    waker: Arc<Waker>,
    write_lock: WriteLock,
    max_messages: u32,
}

fn disk_full_error() -> rusqlite::Error {
    let reason = "the disk is full, except for the reserve that the queue needs to drain";
    rusqlite::Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_FULL), Some(reason.into()))
}

impl Committer {
    pub(super) fn new(
        path: &Path,
        connection: Connection,
        waker: Arc<Waker>,
        write_lock: WriteLock,
        max_messages: u32,
    ) -> Result<Self, QueueError> {
        let wal = Wal::open(&connection, path)?;
        Ok(Self {
            connection,
            wal,
            path: path.into(),
            reserve: Reserve::of(path),
            waker,
            write_lock,
            max_messages,
        })
    }

    /// Commits the changes, and returns the result of each. The changes share one transaction
    /// unless the disk is full.
    pub(super) fn commit(&self, changes: &[&Change]) -> Vec<ChangeResult> {
        if changes.is_empty() {
            return Vec::new();
        }
        let mut changed_queues = Vec::new();
        let write_guard = self.write_lock.acquire();
        let results = match self.transact_keeping_reserve(changes, &mut changed_queues) {
            Ok(results) => results,
            Err(error) if file::may_be_out_of_space(&error) => {
                self.commit_each(changes, &mut changed_queues)
            }
            Err(error) => {
                let error = sqlite_error(&self.path, error);
                changes.iter().map(|_| Err(error.clone())).collect()
            }
        };
        drop(write_guard);
        self.waker.wake(&changed_queues);
        results
    }

    /// Gives some free space back to the file system. Returns true if there may be more to give.
    pub(super) fn shrink(&self) -> bool {
        let _write_guard = self.write_lock.acquire();
        let reserve_bytes = self.required_reserve_bytes(IDLE_HEADROOM_BYTES);
        self.reserve.shrink_to(reserve_bytes);
        store::shrink(&self.connection).unwrap_or(false)
    }

    fn transact(
        &self,
        changes: &[&Change],
        changed_queues: &mut Vec<String>,
    ) -> rusqlite::Result<Vec<ChangeResult>> {
        let transaction =
            Transaction::new_unchecked(&self.connection, TransactionBehavior::Immediate)?;
        let mut results = Vec::with_capacity(changes.len());
        for change in changes {
            results.push(change.apply(&self.connection, self.max_messages, changed_queues)?);
        }
        transaction.commit()?;
        Ok(results)
    }

    /// Returns how large the reserve must be before this much data may be added.
    fn required_reserve_bytes(&self, added_bytes: u64) -> u64 {
        self.reserve.spare_bytes() + self.wal.bytes() + added_bytes
    }

    /// Grows the reserve to cover the data that the changes add, and then commits them.
    fn transact_keeping_reserve(
        &self,
        changes: &[&Change],
        changed_queues: &mut Vec<String>,
    ) -> rusqlite::Result<Vec<ChangeResult>> {
        let added_bytes = changes.iter().map(|change| change.added_bytes()).sum();
        if added_bytes > 0 {
            let required_bytes = self.required_reserve_bytes(added_bytes);
            if self.reserve.grow_to(required_bytes).is_err() {
                self.reserve.shrink_to(self.required_reserve_bytes(0));
                return Err(disk_full_error());
            }
        }
        self.transact(changes, changed_queues)
    }

    /// Commits each change in its own transaction, so that a send that finds the disk full does not
    /// make claims and acknowledgements fail too.
    fn commit_each(
        &self,
        changes: &[&Change],
        changed_queues: &mut Vec<String>,
    ) -> Vec<ChangeResult> {
        // If the log and its index were deleted, another program could take their space. Opening
        // the queue again needs that space.
        let _ = file::keep_wal_on_close(&self.connection);
        let mut last_error: Option<QueueError> = None;
        let mut results = Vec::new();
        for change in changes {
            if let Some(error) = &last_error
                && !change.may_use_reserve()
            {
                results.push(Err(error.clone()));
                continue;
            }
            match self.commit_alone(change, changed_queues) {
                Ok(result) => results.extend(result),
                Err(error) => {
                    let error = sqlite_error(&self.path, error);
                    results.push(Err(error.clone()));
                    last_error = Some(error);
                }
            }
        }
        results
    }

    /// Commits one change on a full disk. As a last resort, the change spends the reserve if it is
    /// allowed to.
    fn commit_alone(
        &self,
        change: &Change,
        changed_queues: &mut Vec<String>,
    ) -> rusqlite::Result<Vec<ChangeResult>> {
        let added_bytes = change.added_bytes();
        let mut no_space_error = None;
        if added_bytes > 0 {
            match self.commit_after_compacting(change, changed_queues) {
                Err(error) if change.may_use_reserve() && file::may_be_out_of_space(&error) => {
                    no_space_error = Some(error);
                }
                outcome => return outcome,
            }
        }
        // After this checkpoint, the next transaction reuses the log's space from its start.
        self.checkpoint("RESTART")?;
        // Half of the spare space always stays for the changes that add no data.
        let fits_in_reserve =
            self.reserve.bytes() >= self.reserve.spare_bytes() / 2 + 2 * added_bytes;
        if let Some(error) = no_space_error
            && !fits_in_reserve
        {
            return Err(error);
        }
        self.reserve
            .spend_on(|| self.transact(&[change], changed_queues))
    }

    /// Turns the log and the free pages into disk space, until the change and its reserve fit.
    fn commit_after_compacting(
        &self,
        change: &Change,
        changed_queues: &mut Vec<String>,
    ) -> rusqlite::Result<Vec<ChangeResult>> {
        let added_bytes = change.added_bytes();
        let mut is_wal_empty = false;
        loop {
            let error = match self.transact_keeping_reserve(&[change], changed_queues) {
                Err(error) if file::may_be_out_of_space(&error) => error,
                outcome => return outcome,
            };
            let free_pages = store::free_pages(&self.connection)?;
            let reclaimable_bytes =
                self.reserve.bytes() + self.wal.bytes() + free_pages * PAGE_BYTES;
            let available_bytes = reclaimable_bytes.saturating_add(self.reserve.free_disk_bytes());
            let needed_bytes = self.reserve.spare_bytes() + 2 * added_bytes;
            let is_fully_compacted = is_wal_empty && free_pages == 0;
            if available_bytes < needed_bytes || is_fully_compacted {
                return Err(error);
            }
            if is_wal_empty {
                self.reserve
                    .spend_on(|| store::vacuum(&self.connection, PAGES_PER_VACUUM))?;
                if store::free_pages(&self.connection)? >= free_pages {
                    return Err(error);
                }
            }
            self.checkpoint("TRUNCATE")?;
            self.reserve
                .shrink_to(self.required_reserve_bytes(added_bytes));
            is_wal_empty = true;
        }
    }

    fn checkpoint(&self, mode: &str) -> rusqlite::Result<()> {
        self.reserve
            .spend_on(|| store::checkpoint(&self.connection, mode))
    }
}
