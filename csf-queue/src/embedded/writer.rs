//! The one task of a process that writes to a queue file. Changes that arrive during a commit share the next.

use super::bell::Bell;
use super::{failed, store};
use crate::backend::{LEASE, Receipt, Received, Settlement};
use crate::{Message, QueueError, Receive};
use csf_core::Timestamp;
use csf_data_access::{Connection, DataAccessError, Datasource};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};

const WAITING_CHANGES: usize = 1024;
/// Longer than SQLite's own wait for its lock, whose error says more.
const PATIENCE: Duration = Duration::from_secs(35);
const LARGEST_IDLE_LOG: usize = 32 << 20;
const QUIET_BEFORE_SHRINKING: Duration = Duration::from_secs(2);

pub(super) enum Change {
    Send(String, Vec<Message>),
    Claim(String, Receive),
    Settle(Vec<Receipt>, Settlement),
    Remove(String, Vec<u64>),
    Stop,
}

/// Only a claim receives anything.
type Outcome = Result<Received, QueueError>;
type Request = (Change, oneshot::Sender<Outcome>);

pub(super) struct Writer {
    path: PathBuf,
    requests: mpsc::Sender<Request>,
}

impl Writer {
    pub(super) fn start(path: PathBuf, datasource: Datasource, bell: Arc<Bell>, max_messages: u32) -> Self {
        let (requests, waiting) = mpsc::channel(WAITING_CHANGES);
        tokio::spawn(
            Task { path: path.clone(), datasource, bell, max_messages, connections: [None, None] }.run(waiting),
        );
        Self { path, requests }
    }

    pub(super) async fn apply(&self, change: Change) -> Outcome {
        let (answer, answered) = oneshot::channel();
        let exchange = async {
            self.requests.send((change, answer)).await.ok()?;
            answered.await.ok()
        };
        let problem = match tokio::time::timeout(PATIENCE, exchange).await {
            Ok(Some(outcome)) => return outcome,
            Ok(None) => "it has been closed",
            Err(_) => "another process has held its lock for too long, or the disk has stalled",
        };
        Err(QueueError::unavailable(&self.path.display().to_string(), problem))
    }

    pub(super) async fn stop(&self) {
        let _ = self.apply(Change::Stop).await;
    }
}

struct Task {
    path: PathBuf,
    datasource: Datasource,
    bell: Arc<Bell>,
    max_messages: u32,
    /// The second syncs each commit, and the first does not.
    connections: [Option<Connection>; 2],
}

impl Task {
    async fn run(mut self, mut waiting: mpsc::Receiver<Request>) {
        let (mut requests, mut quiet) = (Vec::new(), Duration::MAX);
        loop {
            match tokio::time::timeout(quiet, waiting.recv_many(&mut requests, WAITING_CHANGES)).await {
                Ok(0) => return,
                Ok(_) => {}
                Err(_) => {
                    quiet =
                        if self.shrink().await.unwrap_or(false) { Duration::from_millis(20) } else { Duration::MAX };
                    continue;
                }
            }
            let (changes, answers): (Vec<_>, Vec<_>) = requests.drain(..).unzip();
            let outcomes = match self.commit(&changes).await {
                Ok(outcomes) => outcomes,
                Err(error) => self.salvage(&changes, failed(&self.path, error)).await,
            };
            let unwanted =
                answers.into_iter().zip(outcomes).filter_map(|(answer, outcome)| answer.send(outcome).err()?.ok());
            let unwanted: Vec<_> = unwanted.flatten().map(|(_, receipt)| receipt).collect();
            if !unwanted.is_empty() {
                // Their receiver was cancelled. If this fails, their leases end by themselves.
                let _ = self.commit(&[Change::Settle(unwanted, Settlement::Again(Duration::ZERO))]).await;
            }
            if changes.iter().any(|change| matches!(change, Change::Stop)) {
                return;
            }
            if changes.iter().any(|change| matches!(change, Change::Remove(..) | Change::Settle(_, Settlement::Done))) {
                quiet = QUIET_BEFORE_SHRINKING;
            }
        }
    }

    /// A send that finds the disk full must not take acknowledgements with it: their work would be done again.
    async fn salvage(&mut self, changes: &[Change], error: QueueError) -> Vec<Outcome> {
        let (mut outcomes, mut is_hopeless) =
            (Vec::new(), !matches!(error, QueueError::Full { .. }) || changes.len() == 1);
        for change in changes {
            let is_tried = !is_hopeless && matches!(change, Change::Settle(..));
            let alone = if is_tried { self.commit(std::slice::from_ref(change)).await.ok() } else { None };
            is_hopeless |= is_tried && alone.is_none();
            outcomes.extend(alone.unwrap_or_else(|| vec![Err(error.clone())]));
        }
        outcomes
    }

    async fn connection(&mut self, syncs: bool) -> Result<Connection, DataAccessError> {
        if let Some(kept) = self.connections[usize::from(syncs)].take() {
            return Ok(kept);
        }
        let mut connection = self.datasource.connect().await?;
        let level = if syncs { "FULL" } else { "NORMAL" };
        connection
            .run_script(&format!("PRAGMA synchronous = {level}; PRAGMA journal_size_limit = {LARGEST_IDLE_LOG}"))
            .await?;
        Ok(connection)
    }

    async fn commit(&mut self, changes: &[Change]) -> Result<Vec<Outcome>, DataAccessError> {
        // A lease or an acknowledgement that a power cut takes only brings its message again.
        let must_sync = changes.iter().any(|change| matches!(change, Change::Send(..) | Change::Remove(..)));
        let mut connection = self.connection(must_sync).await?;
        let turn = self.bell.take_turn().await;
        let (mut outcomes, mut stirred) = (Vec::new(), Vec::new());
        if let [change @ (Change::Claim(..) | Change::Settle(..))] = changes {
            // One statement is a transaction by itself.
            outcomes.push(self.apply(&mut connection, change, &mut stirred).await?);
        } else {
            let mut transaction = connection.begin().await?;
            for change in changes {
                outcomes.push(self.apply(&mut transaction, change, &mut stirred).await?);
            }
            connection = transaction.commit().await?;
        }
        drop(turn);
        self.connections[usize::from(must_sync)] = Some(connection);
        self.bell.ring(&stirred);
        Ok(outcomes)
    }

    async fn apply(
        &self,
        connection: &mut Connection,
        change: &Change,
        stirred: &mut Vec<String>,
    ) -> Result<Outcome, DataAccessError> {
        match change {
            Change::Claim(queue, limits) => return store::claim(connection, queue, *limits).await.map(Ok),
            Change::Send(queue, messages) => {
                // One send may pass the limit, or a batch larger than the limit could never be sent.
                if store::enter(connection, queue).await? >= self.max_messages.into() {
                    let reason = format!("queue.max_messages is {}", self.max_messages);
                    return Ok(Err(QueueError::Full { queue: queue.clone(), reason }));
                }
                store::insert(connection, queue, messages).await?;
                stirred.push(queue.clone());
            }
            Change::Settle(receipts, Settlement::Done) => {
                let sequences: Vec<_> = receipts.iter().map(|receipt| receipt.sequence).collect();
                store::remove(connection, None, &sequences).await?;
            }
            Change::Settle(receipts, Settlement::Again(delay)) => {
                stirred.extend(store::postpone(connection, receipts, Timestamp::now() + *delay).await?);
            }
            Change::Settle(receipts, Settlement::Working) => {
                store::postpone(connection, receipts, Timestamp::now() + LEASE).await?;
            }
            Change::Remove(queue, sequences) => store::remove(connection, Some(queue), sequences).await?,
            Change::Stop => {}
        }
        Ok(Ok(Vec::new()))
    }

    async fn shrink(&mut self) -> Result<bool, DataAccessError> {
        let mut connection = self.connection(false).await?;
        let _turn = self.bell.take_turn().await;
        let has_more = store::shrink(&mut connection).await?;
        self.connections[0] = Some(connection);
        Ok(has_more)
    }
}
