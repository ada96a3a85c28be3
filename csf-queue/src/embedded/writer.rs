//! The one thread of a process that writes to a queue file. Changes that arrive during a commit
//! share the next.
//!
//! It is a thread with a blocking connection, since waking another for each statement took longer
//! than the statements.

use super::change::{Answer, Change, Outcome};
use super::commit::Committer;
use super::file::{self, LOCK_PATIENCE, failed};
use super::identity::Identity;
use super::store;
use crate::QueueError;
use crate::backend::Settlement;
use csf_core::Timestamp;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

const WAITING_CHANGES: usize = 1024;
const QUIET_BEFORE_SHRINKING: Duration = Duration::from_secs(2);

struct Request {
    change: Arc<Change>,
    asker: oneshot::Sender<Outcome>,
    _room: OwnedSemaphorePermit,
}

pub(super) struct Writer {
    path: PathBuf,
    requests: mpsc::Sender<Request>,
    room: Arc<Semaphore>,
}

impl Writer {
    pub(super) fn start(
        path: &Path,
        committer: Committer,
        identity: Arc<Identity>,
    ) -> Result<Self, QueueError> {
        let (requests, waiting) = mpsc::channel();
        let worker = Worker {
            path: path.into(),
            committer,
            identity,
        };
        let thread = std::thread::Builder::new()
            .name("csf-queue".into())
            .spawn(move || worker.run(&waiting));
        thread.map_err(|error| QueueError::unavailable(&path.display().to_string(), error))?;
        Ok(Self {
            path: path.into(),
            requests,
            room: Arc::new(Semaphore::new(WAITING_CHANGES)),
        })
    }

    pub(super) async fn apply(&self, change: Arc<Change>) -> Outcome {
        let (asker, answered) = oneshot::channel();
        let exchange = async {
            self.requests
                .send(Request {
                    change,
                    asker,
                    _room: self.room.clone().acquire_owned().await.ok()?,
                })
                .ok()?;
            answered.await.ok()
        };
        // Longer than SQLite's own wait for its lock, whose error says more.
        let problem =
            match tokio::time::timeout(LOCK_PATIENCE + Duration::from_secs(5), exchange).await {
                Ok(Some(outcome)) => return outcome,
                Ok(None) => "it has been closed",
                Err(_) => "another process has held its lock for too long, or the disk has stalled",
            };
        Err(QueueError::unavailable(
            &self.path.display().to_string(),
            problem,
        ))
    }
}

struct Worker {
    path: PathBuf,
    committer: Committer,
    identity: Arc<Identity>,
}

impl Worker {
    fn run(mut self, waiting: &mpsc::Receiver<Request>) {
        let (mut quiet, mut stops) = (Duration::MAX, Vec::new());
        while stops.is_empty() {
            let first = match waiting.recv_timeout(quiet) {
                Ok(first) => first,
                Err(mpsc::RecvTimeoutError::Disconnected) => break,
                Err(mpsc::RecvTimeoutError::Timeout) => {
                    let has_more = self.verify_files().is_ok() && self.committer.shrink();
                    quiet = if has_more {
                        Duration::from_millis(20)
                    } else {
                        Duration::MAX
                    };
                    continue;
                }
            };
            let mut requests: Vec<_> = [first]
                .into_iter()
                .chain(waiting.try_iter().take(WAITING_CHANGES))
                .collect();
            stops
                .extend(requests.extract_if(.., |request| matches!(*request.change, Change::Stop)));
            let frees_pages = |request: &Request| {
                matches!(
                    *request.change,
                    Change::Remove(..) | Change::Settle(_, Settlement::Ack)
                )
            };
            if requests.iter().any(frees_pages) {
                quiet = QUIET_BEFORE_SHRINKING;
            }
            self.serve(requests);
        }
        let _ = self.verify_files();
        // Whoever stops us hears of it once the file is closed.
        drop(self);
    }

    fn serve(&mut self, requests: Vec<Request>) {
        if let Err(error) = self.verify_files() {
            return requests
                .into_iter()
                .for_each(|request| _ = request.asker.send(Err(error.clone())));
        }
        let requests: Vec<_> = requests
            .into_iter()
            .filter_map(|request| self.unless_in_vain(request))
            .collect();
        let changes: Vec<_> = requests.iter().map(|request| &*request.change).collect();
        let outcomes = self.committer.commit(&changes);
        let mut unsynced = Vec::new();
        let mut unwanted = Vec::new();
        for (request, outcome) in requests.into_iter().zip(outcomes) {
            if request.change.must_sync() && outcome.is_ok() {
                unsynced.push((request.asker, outcome));
            } else if let Err(Ok(answer)) = request.asker.send(outcome) {
                unwanted.extend(answer.received.into_iter().map(|leased| leased.receipt));
            }
        }
        if !unsynced.is_empty() {
            // The file may have gone during the commit.
            let synced = self
                .committer
                .log
                .sync(&self.committer.connection)
                .and_then(|()| self.verify_files());
            unsynced
                .into_iter()
                .for_each(|(asker, outcome)| _ = asker.send(synced.clone().and(outcome)));
        }
        if !unwanted.is_empty() {
            // Their receiver was cancelled. If this fails, their leases end by themselves.
            self.committer.commit(&[&Change::Settle(
                unwanted,
                Settlement::RetryAfter(Duration::ZERO),
            )]);
        }
    }

    fn verify_files(&self) -> Result<(), QueueError> {
        let Committer {
            connection, log, ..
        } = &self.committer;
        self.identity.verify().inspect_err(|_| {
            let _ = file::keep_log_on_close(connection);
            // The latest messages are only in the deleted log, which we still have open.
            if !self.identity.is_replaced() && log.is_missing() {
                let _ = store::checkpoint(connection, "TRUNCATE");
            }
        })
    }

    /// Looking needs no turn, so a claim takes one only if it has seen something.
    fn unless_in_vain(&self, request: Request) -> Option<Request> {
        let Change::Claim(queue, _) = &*request.change else {
            return Some(request);
        };
        match store::next_due(&self.committer.connection, queue) {
            Ok(Some(due)) if due <= Timestamp::now() => return Some(request),
            Ok(next_due) => {
                _ = request.asker.send(Ok(Answer {
                    next_due,
                    ..Answer::default()
                }))
            }
            Err(error) => _ = request.asker.send(Err(failed(&self.path, error))),
        }
        None
    }
}
