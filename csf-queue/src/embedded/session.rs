//! One opening of the queue's file: its writer, its reader, and the bell beside it.

use super::bell::Bell;
use super::change::{Change, Outcome};
use super::commit::Committer;
use super::file;
use super::identity::Identity;
use super::writer::Writer;
use crate::QueueError;
use rusqlite::Connection;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tokio::sync::Mutex;

pub(super) struct Session {
    /// Counts how often the file was replaced before this opening.
    pub(super) generation: u32,
    pub(super) identity: Arc<Identity>,
    pub(super) bell: Arc<Bell>,
    path: PathBuf,
    /// Connected by the first read.
    reader: Arc<Mutex<Option<Connection>>>,
    writer: Writer,
}

impl Session {
    pub(super) async fn open(
        path: &Path,
        max_messages: u32,
        generation: u32,
    ) -> Result<Self, QueueError> {
        let connection = file::open(path).await?;
        let identity = Arc::new(Identity::of(path));
        let bell = Arc::new(Bell::open(path, identity.clone())?);
        identity.write_record();
        let committer = Committer::new(path, connection, bell.clone(), max_messages)?;
        let writer = Writer::start(path, committer, identity.clone())?;
        Ok(Self {
            generation,
            identity,
            bell,
            path: path.into(),
            reader: Arc::default(),
            writer,
        })
    }

    pub(super) async fn read<T: Send + 'static>(
        &self,
        queue: &str,
        query: impl FnOnce(&Connection, &str) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, QueueError> {
        let mut reader = self.reader.clone().lock_owned().await;
        let queue = queue.to_owned();
        let identity = self.identity.clone();
        let read = move |path: &Path| {
            if let Err(error) = identity.verify() {
                return Ok(Err(error));
            }
            let connection = reader
                .take()
                .map_or_else(|| file::connect_to_read(path), Ok)?;
            query(reader.insert(connection), &queue).map(Ok)
        };
        file::blocking(&self.path, read).await?
    }

    pub(super) async fn write(&self, change: Arc<Change>) -> Outcome {
        let mut answer = self.writer.apply(change).await?;
        for leased in &mut answer.received {
            leased.receipt.generation = self.generation;
        }
        Ok(answer)
    }

    /// The writer closes last, since only it copies the log into the database.
    pub(super) async fn close(&self) {
        let reader = self.reader.lock().await.take();
        let bell = self.bell.clone();
        let close_readers = move || {
            drop(reader);
            bell.stop_listening();
        };
        let _ = tokio::task::spawn_blocking(close_readers).await;
        let _ = self.writer.apply(Arc::new(Change::Stop)).await;
    }
}
