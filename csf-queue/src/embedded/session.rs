//! One opening of the queue file, with its writer, its reader and its waker.

use super::change::{Change, ChangeResult};
use super::commit::Committer;
use super::file;
use super::identity::Identity;
use super::open::open_for_writing;
use super::waker::Waker;
use super::write_lock::WriteLock;
use super::writer::Writer;
use crate::QueueError;
use rusqlite::Connection;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use tokio::sync::Mutex;

pub(super) struct Session {
    /// The number of times that the file was replaced before this session began.
    pub(super) generation: u32,
    pub(super) identity: Arc<Identity>,
    pub(super) waker: Arc<Waker>,
    path: PathBuf,
    /// The connection for queries. The first query opens it.
    reader: Arc<Mutex<Option<Connection>>>,
    writer: Writer,
}

impl Session {
    pub(super) async fn open(
        path: &Path,
        max_messages: u32,
        generation: u32,
    ) -> Result<Self, QueueError> {
        let connection = open_for_writing(path).await?;
        let identity = Arc::new(Identity::of(path));
        let waker = Arc::new(Waker::open(path, identity.clone())?);
        let write_lock = WriteLock::open(path, waker.file())?;
        identity.write_record();
        let committer = Committer::new(path, connection, waker.clone(), write_lock, max_messages)?;
        let writer = Writer::start(path, committer, identity.clone())?;
        Ok(Self {
            generation,
            identity,
            waker,
            path: path.into(),
            reader: Arc::default(),
            writer,
        })
    }

    /// Runs a query on a thread that may block, and passes it `name`.
    pub(super) async fn read<T: Send + 'static>(
        &self,
        name: &str,
        query: impl FnOnce(&Connection, &str) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, QueueError> {
        let mut reader = self.reader.clone().lock_owned().await;
        let name = name.to_owned();
        let identity = self.identity.clone();
        let read = move |path: &Path| {
            if let Err(error) = identity.verify() {
                return Ok(Err(error));
            }
            let connection = match reader.take() {
                Some(connection) => connection,
                None => file::connect_to_read(path)?,
            };
            query(reader.insert(connection), &name).map(Ok)
        };
        file::run_blocking(&self.path, read).await?
    }

    pub(super) async fn write(&self, change: Arc<Change>) -> ChangeResult {
        let mut output = self.writer.apply(change).await?;
        for leased in &mut output.received {
            leased.receipt.generation = self.generation;
        }
        Ok(output)
    }

    /// Closes every connection. The writer closes last, since only the writer copies the
    /// write-ahead log into the database.
    pub(super) async fn close(&self) {
        let reader = self.reader.lock().await.take();
        let waker = self.waker.clone();
        let close_readers = move || {
            drop(reader);
            waker.stop_polling();
        };
        let _ = tokio::task::spawn_blocking(close_readers).await;
        let _ = self.writer.apply(Arc::new(Change::Stop)).await;
    }
}
