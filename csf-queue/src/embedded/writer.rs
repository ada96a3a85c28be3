//! The one thread of a process that writes to a queue file. Changes that arrive during a commit
//! share the next commit.
//!
//! The thread uses a blocking connection, since waking another thread for each statement took
//! longer than the statements themselves.

use super::change::{Change, ChangeOutput, ChangeResult};
use super::commit::Committer;
use super::file::{self, BUSY_TIMEOUT, sqlite_error};
use super::identity::Identity;
use super::store;
use crate::QueueError;
use crate::backend::{Receipt, Settlement};
use csf_core::Timestamp;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

const MAX_PENDING_CHANGES: usize = 1024;
/// This is longer than SQLite's own wait for its lock, since SQLite's error says more.
const WRITE_TIMEOUT: Duration = BUSY_TIMEOUT.saturating_add(Duration::from_secs(5));
/// After messages were deleted, the writer must be idle for this long before it shrinks the file.
const IDLE_TIME_BEFORE_SHRINKING: Duration = Duration::from_secs(2);
const PAUSE_BETWEEN_SHRINK_STEPS: Duration = Duration::from_millis(20);

struct Request {
    change: Arc<Change>,
    reply_to: oneshot::Sender<ChangeResult>,
    _permit: OwnedSemaphorePermit,
}

/// A change that is committed, and whose caller must wait until it is on disk.
struct Unsynced {
    reply_to: oneshot::Sender<ChangeResult>,
    result: ChangeResult,
}

/// The handle to the writer thread.
pub(super) struct Writer {
    path: PathBuf,
    requests: mpsc::Sender<Request>,
    /// Limits the number of pending requests.
    permits: Arc<Semaphore>,
}

impl Writer {
    pub(super) fn start(
        path: &Path,
        committer: Committer,
        identity: Arc<Identity>,
    ) -> Result<Self, QueueError> {
        let (requests, pending) = mpsc::channel();
        let worker = Worker {
            path: path.into(),
            committer,
            identity,
        };
        std::thread::Builder::new()
            .name("csf-queue".into())
            .spawn(move || worker.run(&pending))
            .map_err(|error| file::unavailable(path, error))?;
        Ok(Self {
            path: path.into(),
            requests,
            permits: Arc::new(Semaphore::new(MAX_PENDING_CHANGES)),
        })
    }

    /// Passes a change to the writer thread, and waits for its result.
    pub(super) async fn apply(&self, change: Arc<Change>) -> ChangeResult {
        let problem = match tokio::time::timeout(WRITE_TIMEOUT, self.request(change)).await {
            Ok(Some(result)) => return result,
            Ok(None) => "it has been closed",
            Err(_) => "another process has held its lock for too long, or the disk has stalled",
        };
        Err(file::unavailable(&self.path, problem))
    }

    /// Returns `None` if the writer thread has stopped.
    async fn request(&self, change: Arc<Change>) -> Option<ChangeResult> {
        let (reply_to, reply) = oneshot::channel();
        let permit = self.permits.clone().acquire_owned().await.ok()?;
        let request = Request {
            change,
            reply_to,
            _permit: permit,
        };
        self.requests.send(request).ok()?;
        reply.await.ok()
    }
}

/// The state of the writer thread.
struct Worker {
    path: PathBuf,
    committer: Committer,
    identity: Arc<Identity>,
}

impl Worker {
    fn run(mut self, pending: &mpsc::Receiver<Request>) {
        // The file shrinks by one step if no request arrives within this time.
        let mut shrink_after = Duration::MAX;
        let mut stop_requests = Vec::new();
        while stop_requests.is_empty() {
            let first = match pending.recv_timeout(shrink_after) {
                Ok(first) => first,
                Err(mpsc::RecvTimeoutError::Disconnected) => break,
                Err(mpsc::RecvTimeoutError::Timeout) => {
                    let can_shrink_more = self.verify_files().is_ok() && self.committer.shrink();
                    shrink_after = if can_shrink_more {
                        PAUSE_BETWEEN_SHRINK_STEPS
                    } else {
                        Duration::MAX
                    };
                    continue;
                }
            };
            let others = pending.try_iter().take(MAX_PENDING_CHANGES);
            let mut requests: Vec<_> = std::iter::once(first).chain(others).collect();
            let is_stop = |request: &mut Request| matches!(*request.change, Change::Stop);
            stop_requests.extend(requests.extract_if(.., is_stop));
            if requests.iter().any(|request| request.change.frees_pages()) {
                shrink_after = IDLE_TIME_BEFORE_SHRINKING;
            }
            self.serve(requests);
        }
        let _ = self.verify_files();
        // Dropping a stop request releases its caller, so the file must be closed before that.
        drop(self);
    }

    /// Commits the requested changes together, and replies to each request.
    fn serve(&mut self, requests: Vec<Request>) {
        if let Err(error) = self.verify_files() {
            for request in requests {
                let _ = request.reply_to.send(Err(error.clone()));
            }
            return;
        }
        let requests: Vec<_> = requests
            .into_iter()
            .filter_map(|request| self.reply_if_empty_claim(request))
            .collect();
        let changes: Vec<_> = requests.iter().map(|request| &*request.change).collect();
        let results = self.committer.commit(&changes);
        let mut unsynced = Vec::new();
        let mut abandoned = Vec::new();
        for (request, result) in requests.into_iter().zip(results) {
            let reply_to = request.reply_to;
            if request.change.must_sync() && result.is_ok() {
                unsynced.push(Unsynced { reply_to, result });
            } else if let Err(Ok(output)) = reply_to.send(result) {
                // The caller was cancelled, so nobody will settle the messages that it claimed.
                abandoned.extend(output.received.into_iter().map(|leased| leased.receipt));
            }
        }
        if !unsynced.is_empty() {
            self.sync_and_reply(unsynced);
        }
        if !abandoned.is_empty() {
            self.release(abandoned);
        }
    }

    fn sync_and_reply(&mut self, unsynced: Vec<Unsynced>) {
        let synced = self.committer.wal.sync(&self.committer.connection);
        // The file may have been deleted or replaced during the commit.
        let durable = synced.and_then(|()| self.verify_files());
        for Unsynced { reply_to, result } in unsynced {
            let _ = reply_to.send(durable.clone().and(result));
        }
    }

    /// Makes leased messages ready again. A failure is ignored, since their leases then expire by
    /// themselves.
    fn release(&self, receipts: Vec<Receipt>) {
        let settlement = Settlement::RetryAfter(Duration::ZERO);
        self.committer.commit(&[&Change::Settle {
            receipts,
            settlement,
        }]);
    }

    /// Checks that the queue's files have not been deleted or replaced.
    fn verify_files(&self) -> Result<(), QueueError> {
        let Err(error) = self.identity.verify() else {
            return Ok(());
        };
        let connection = &self.committer.connection;
        let _ = file::keep_wal_on_close(connection);
        // If only the log was deleted, the latest messages exist nowhere else. This process still
        // has the log open, so it can copy them into the database.
        if !self.identity.is_replaced() && self.committer.wal.is_missing() {
            let _ = store::checkpoint(connection, "TRUNCATE");
        }
        Err(error)
    }

    /// Replies at once to a claim for which no message is ready, and returns any other request.
    /// Reading needs no write lock, so an idle receiver never takes that lock.
    fn reply_if_empty_claim(&self, request: Request) -> Option<Request> {
        let Change::Claim { queue, .. } = &*request.change else {
            return Some(request);
        };
        let result = match store::next_due(&self.committer.connection, queue) {
            Ok(Some(due)) if due <= Timestamp::now() => return Some(request),
            Ok(next_due) => Ok(ChangeOutput {
                next_due,
                ..ChangeOutput::default()
            }),
            Err(error) => Err(sqlite_error(&self.path, error)),
        };
        let _ = request.reply_to.send(result);
        None
    }
}
