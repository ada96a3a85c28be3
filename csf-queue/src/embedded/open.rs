//! Opening a queue file for writing: creating its schema, and checking its format.

use super::file::{self, BUSY_TIMEOUT, PAGE_BYTES, run_blocking};
use super::identity;
use super::reserve::Reserve;
use crate::QueueError;
use csf_core::{ErrorKind, Fault};
use rusqlite::{Connection, TransactionBehavior};
use std::path::Path;

/// "CSFQ" in ASCII.
const APPLICATION_ID: i64 = 0x4353_4651;
const FORMAT_VERSION: i64 = 1;

/// The values that tell what a SQLite file is used for.
struct Header {
    application_id: i64,
    version: i64,
    /// The number of tables, indexes and other objects in the schema.
    schema_objects: i64,
}

impl Header {
    fn read(connection: &Connection) -> rusqlite::Result<Self> {
        let sql = "SELECT application_id, user_version,
                (SELECT count(*) FROM sqlite_schema) AS schema_objects
            FROM pragma_application_id, pragma_user_version";
        connection.query_row(sql, [], |row| {
            Ok(Self {
                application_id: row.get("application_id")?,
                version: row.get("user_version")?,
                schema_objects: row.get("schema_objects")?,
            })
        })
    }

    /// Returns true if no program has used the file yet.
    fn is_blank(&self) -> bool {
        self.application_id == 0 && self.version == 0 && self.schema_objects == 0
    }

    /// Checks that the file is a queue in the format that this program knows.
    fn check(&self) -> Result<(), String> {
        if self.application_id != APPLICATION_ID {
            return Err("it is a database, but not a queue".into());
        }
        if self.version != FORMAT_VERSION {
            let version = self.version;
            return Err(format!(
                "it has format version {version}, which needs a newer program"
            ));
        }
        Ok(())
    }
}

struct OpenedFile {
    connection: Connection,
    header: Header,
}

/// Returns a connection for writing, and creates the file and its schema if they are missing. A
/// file that is not a queue, or that has a newer format, is refused and left untouched.
pub(super) async fn open_for_writing(path: &Path) -> Result<Connection, QueueError> {
    let existing = run_blocking(path, |path| {
        identity::remove_orphans(path);
        if path.exists() {
            open_existing(path).map(Some)
        } else {
            Ok(None)
        }
    });
    let existing = existing.await?.filter(|opened| !opened.header.is_blank());
    let opened = match existing {
        Some(opened) => opened,
        None => {
            create_in_wal_mode(path).await?;
            run_blocking(path, create_schema).await?
        }
    };
    if let Err(problem) = opened.header.check() {
        return Err(file::error_of_kind(
            path,
            ErrorKind::Unreadable,
            problem.into(),
        ));
    }
    let mut connection = opened.connection;
    // A backup that was made by `VACUUM INTO` is not in WAL mode.
    if !is_in_wal_mode(&connection) {
        create_in_wal_mode(path).await?;
        connection = run_blocking(path, open_existing).await?.connection;
    }
    run_blocking(path, |path| {
        configure_for_writing(&connection, &Reserve::of(path))?;
        Ok(connection)
    })
    .await
}

fn open_existing(path: &Path) -> rusqlite::Result<OpenedFile> {
    let open = || {
        let connection = file::connect(path)?;
        let header = Header::read(&connection)?;
        Ok(OpenedFile { connection, header })
    };
    // Even reading needs disk space, for the index of the write-ahead log.
    open().or_else(|_| Reserve::of(path).spend_on(open))
}

/// Creates the file if it is missing, and switches it to write-ahead logging.
async fn create_in_wal_mode(path: &Path) -> Result<(), QueueError> {
    let created = csf_data_access::internal::create_sqlite(path, BUSY_TIMEOUT).await;
    created.map_err(|error| file::error_of_kind(path, error.kind(), error.into()))
}

fn is_in_wal_mode(connection: &Connection) -> bool {
    let mode: rusqlite::Result<String> =
        connection.query_row("PRAGMA journal_mode", [], |row| row.get(0));
    mode.is_ok_and(|mode| mode == "wal")
}

/// Creates the schema, unless another process has done so first.
fn create_schema(path: &Path) -> rusqlite::Result<OpenedFile> {
    let mut connection = file::connect(path)?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    if Header::read(&transaction)?.is_blank() {
        transaction.execute_batch(include_str!("schema.sql"))?;
    }
    transaction.commit()?;
    let header = Header::read(&connection)?;
    Ok(OpenedFile { connection, header })
}

/// Sets when the write-ahead log is synced and checkpointed.
///
/// A commit does not sync. The writer syncs the log afterwards, once it has released the write
/// lock. The log may grow long, since a queue writes the same pages again and again, so that a
/// longer log means fewer pages to copy.
fn configure_for_writing(connection: &Connection, reserve: &Reserve) -> rusqlite::Result<()> {
    let checkpoint_pages = (reserve.max_wal_bytes() / PAGE_BYTES).max(1);
    let kept_wal_bytes = reserve.max_wal_bytes() * 4 / 3;
    connection.execute_batch(&format!(
        "PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = {checkpoint_pages};
        PRAGMA journal_size_limit = {kept_wal_bytes}; PRAGMA temp_store = MEMORY"
    ))
}
