//! Committing changes to a queue file, also when its disk is full. Every function here blocks.

use super::bell::Bell;
use super::change::{Change, Outcome};
use super::file::{self, Log, PAGE_BYTES, failed};
use super::reserve::Reserve;
use super::store;
use crate::QueueError;
use rusqlite::{Connection, Transaction, TransactionBehavior};
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// How many free pages go back to the file system at a time when the disk is full.
const PAGES_PER_VACUUM: u64 = 128;

pub(super) struct Committer {
    pub(super) connection: Connection,
    pub(super) log: Log,
    path: PathBuf,
    reserve: Reserve,
    bell: Arc<Bell>,
    max_messages: u32,
}

fn disk_full(reason: &str) -> rusqlite::Error {
    rusqlite::Error::SqliteFailure(
        rusqlite::ffi::Error::new(rusqlite::ffi::SQLITE_FULL),
        Some(reason.into()),
    )
}

impl Committer {
    pub(super) fn new(
        path: &Path,
        connection: Connection,
        bell: Arc<Bell>,
        max_messages: u32,
    ) -> Result<Self, QueueError> {
        let log = Log::of(&connection, path)?;
        Ok(Self {
            connection,
            log,
            path: path.into(),
            reserve: Reserve::of(path),
            bell,
            max_messages,
        })
    }

    /// Gives each change's outcome. They share one transaction unless the disk is full.
    pub(super) fn commit(&self, changes: &[&Change]) -> Vec<Outcome> {
        if changes.is_empty() {
            return Vec::new();
        }
        let mut changed_queues = Vec::new();
        let turn = self.bell.take_turn();
        let outcomes = match self.transact_keeping_reserve(changes, &mut changed_queues) {
            Ok(outcomes) => outcomes,
            Err(error) if file::may_be_out_of_space(&error) => {
                self.commit_each(changes, &mut changed_queues)
            }
            Err(error) => {
                let error = failed(&self.path, error);
                changes.iter().map(|_| Err(error.clone())).collect()
            }
        };
        drop(turn);
        self.bell.ring(&changed_queues);
        outcomes
    }

    /// Gives some free space back to the file system, and returns true if there is more to give.
    pub(super) fn shrink(&self) -> bool {
        let _turn = self.bell.take_turn();
        self.reserve.shrink_to(self.wanted_reserve(1 << 20));
        store::shrink(&self.connection).unwrap_or(false)
    }

    fn transact(
        &self,
        changes: &[&Change],
        changed_queues: &mut Vec<String>,
    ) -> rusqlite::Result<Vec<Outcome>> {
        let transaction =
            Transaction::new_unchecked(&self.connection, TransactionBehavior::Immediate)?;
        let apply =
            |change: &&Change| change.apply(&self.connection, self.max_messages, changed_queues);
        let outcomes = changes.iter().map(apply).collect::<Result<_, _>>()?;
        transaction.commit().map(|()| outcomes)
    }

    fn wanted_reserve(&self, added_bytes: u64) -> u64 {
        self.reserve.spare_bytes() + self.log.bytes() + added_bytes
    }

    fn transact_keeping_reserve(
        &self,
        changes: &[&Change],
        changed_queues: &mut Vec<String>,
    ) -> rusqlite::Result<Vec<Outcome>> {
        let added_bytes = changes.iter().map(|change| change.added_bytes()).sum();
        if added_bytes > 0
            && self
                .reserve
                .grow_to(self.wanted_reserve(added_bytes))
                .is_err()
        {
            self.reserve.shrink_to(self.wanted_reserve(0));
            return Err(disk_full(
                "the disk is full, except for the reserve that the queue needs to drain",
            ));
        }
        self.transact(changes, changed_queues)
    }

    /// A send that finds the disk full must not take claims and acknowledgements with it.
    fn commit_each(&self, changes: &[&Change], changed_queues: &mut Vec<String>) -> Vec<Outcome> {
        // Another program would take the space of the log and its index, and opening the queue
        // needs that space.
        let _ = file::keep_log_on_close(&self.connection);
        let mut refusal: Option<QueueError> = None;
        let mut outcomes = Vec::new();
        for change in changes {
            if let Some(refusal) = refusal.as_ref().filter(|_| !change.may_use_reserve()) {
                outcomes.push(Err(refusal.clone()));
                continue;
            }
            match self.commit_alone(change, changed_queues) {
                Ok(outcome) => outcomes.extend(outcome),
                Err(error) => outcomes.push(Err(refusal.insert(failed(&self.path, error)).clone())),
            }
        }
        outcomes
    }

    fn commit_alone(
        &self,
        change: &Change,
        changed_queues: &mut Vec<String>,
    ) -> rusqlite::Result<Vec<Outcome>> {
        let added_bytes = change.added_bytes();
        let refusal = match added_bytes {
            0 => None,
            _ => match self.commit_after_compacting(change, changed_queues) {
                Err(error) if change.may_use_reserve() && file::may_be_out_of_space(&error) => {
                    Some(error)
                }
                outcome => return outcome,
            },
        };
        // After this, the next transaction reuses the log's space from its start.
        self.checkpoint("RESTART")?;
        // Half of the reserve always stays for the changes that add nothing.
        let is_affordable =
            self.reserve.bytes() >= self.reserve.spare_bytes() / 2 + 2 * added_bytes;
        match refusal {
            Some(refusal) if !is_affordable => Err(refusal),
            _ => self
                .reserve
                .spend_on(|| self.transact(&[change], changed_queues)),
        }
    }

    /// Turns the log and free pages into disk space, until the change and its reserve fit.
    fn commit_after_compacting(
        &self,
        change: &Change,
        changed_queues: &mut Vec<String>,
    ) -> rusqlite::Result<Vec<Outcome>> {
        let mut is_log_empty = false;
        loop {
            let error = match self.transact_keeping_reserve(&[change], changed_queues) {
                Err(error) if file::may_be_out_of_space(&error) => error,
                outcome => return outcome,
            };
            let free_pages = store::free_pages(&self.connection)?;
            let within_reach = (self.reserve.bytes() + self.log.bytes() + free_pages * PAGE_BYTES)
                .saturating_add(self.reserve.free_disk_bytes());
            let is_hopeless = within_reach < self.reserve.spare_bytes() + 2 * change.added_bytes();
            if is_hopeless || (is_log_empty && free_pages == 0) {
                return Err(error);
            }
            if is_log_empty {
                self.reserve
                    .spend_on(|| store::vacuum(&self.connection, PAGES_PER_VACUUM))?;
                if store::free_pages(&self.connection)? >= free_pages {
                    return Err(error);
                }
            }
            self.checkpoint("TRUNCATE")?;
            self.reserve
                .shrink_to(self.wanted_reserve(change.added_bytes()));
            is_log_empty = true;
        }
    }

    fn checkpoint(&self, mode: &str) -> rusqlite::Result<()> {
        self.reserve
            .spend_on(|| store::checkpoint(&self.connection, mode))
    }
}
