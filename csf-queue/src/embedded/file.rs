//! Opening the queue's file, and making what was committed to it durable.

use super::identity;
use super::reserve::Reserve;
use crate::QueueError;
use csf_core::{Cause, ErrorKind, Fault, describe};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

const APPLICATION_ID: i64 = 0x4353_4651;
const VERSION: i64 = 1;
pub(super) const LOCK_PATIENCE: Duration = Duration::from_secs(30);

pub(super) const PAGE_BYTES: u64 = 8192;

/// The commit itself does not sync: [`Log::sync`] does, once the next writer can have its turn. A
/// longer log means fewer pages to copy, since a queue writes the same ones again and again.
fn prepare_for_writing(connection: &Connection, reserve: &Reserve) -> rusqlite::Result<()> {
    let log_pages = (reserve.max_log_bytes() / PAGE_BYTES).max(1);
    let kept_log_bytes = reserve.max_log_bytes() * 4 / 3;
    connection.execute_batch(&format!(
        "PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = {log_pages};
        PRAGMA journal_size_limit = {kept_log_bytes}; PRAGMA temp_store = MEMORY"
    ))
}

pub(super) fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Opens or makes a file that belongs to the queue.
pub(super) fn open_beside(queue_file: &Path, suffix: &str) -> io::Result<File> {
    let file = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .open(beside(queue_file, suffix))?;
    // Whoever may write to the queue must be able to use it. Only its owner can see to that.
    let _ = std::fs::metadata(queue_file).and_then(|queue| {
        file.set_permissions(queue.permissions())?;
        std::os::unix::fs::fchown(&file, Some(queue.uid()), Some(queue.gid()))
    });
    Ok(file)
}

pub(super) fn is_out_of_space(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge
    )
}

/// SQLite reports a quota, and a lack of space for the log's index, as plain I/O errors.
pub(super) fn may_be_out_of_space(error: &rusqlite::Error) -> bool {
    matches!(
        error.sqlite_error_code(),
        Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure)
    )
}

fn classified(path: &Path, kind: ErrorKind, cause: Cause) -> QueueError {
    let url = path.display().to_string();
    match kind {
        ErrorKind::Full => QueueError::Full {
            queue: url,
            reason: describe(cause.as_ref()),
        },
        ErrorKind::Unavailable => QueueError::unavailable(&url, cause),
        kind => QueueError::Unusable {
            url,
            kind,
            source: cause.into(),
        },
    }
}

pub(super) fn failed(path: &Path, error: rusqlite::Error) -> QueueError {
    let kind = match error.sqlite_error_code() {
        Some(ErrorCode::DiskFull) => ErrorKind::Full,
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown) | None => {
            ErrorKind::Unreadable
        }
        Some(_) => ErrorKind::Unavailable,
    };
    classified(path, kind, error.to_string().into())
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let connection = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    connection.busy_timeout(LOCK_PATIENCE)?;
    Ok(connection)
}

/// The last connection to close deletes the log by its name, which by then may be the name of
/// another process's log.
pub(super) fn keep_log_on_close(connection: &Connection) -> rusqlite::Result<()> {
    connection
        .set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)
        .map(drop)
}

pub(super) fn connect_to_read(path: &Path) -> rusqlite::Result<Connection> {
    let connection = connect(path)?;
    keep_log_on_close(&connection).map(|()| connection)
}

/// The application id, the version, and the number of things in the schema.
fn header(connection: &Connection) -> rusqlite::Result<[i64; 3]> {
    let sql = "SELECT *, (SELECT count(*) FROM sqlite_schema) FROM pragma_application_id, pragma_user_version";
    connection.query_row(sql, [], |row| Ok([row.get(0)?, row.get(1)?, row.get(2)?]))
}

fn create_schema(path: &Path) -> rusqlite::Result<(Connection, [i64; 3])> {
    let mut connection = connect(path)?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    if header(&transaction)? == [0; 3] {
        transaction.execute_batch(include_str!("schema.sql"))?;
    }
    transaction.commit()?;
    header(&connection).map(|found| (connection, found))
}

pub(super) async fn blocking<T: Send + 'static>(
    path: &Path,
    work: impl FnOnce(&Path) -> rusqlite::Result<T> + Send + 'static,
) -> Result<T, QueueError> {
    let own = path.to_owned();
    match tokio::task::spawn_blocking(move || work(&own)).await {
        Ok(outcome) => outcome.map_err(|error| failed(path, error)),
        Err(cancelled) => Err(classified(path, ErrorKind::Unavailable, cancelled.into())),
    }
}

/// A connection for writing. It makes the file and its schema if there are none. A file that is
/// something else, or newer, is left untouched.
pub(super) async fn open(path: &Path) -> Result<Connection, QueueError> {
    // Even reading needs space, for the log's index.
    let identify = |path: &Path| {
        let read = || {
            connect(path)
                .and_then(|connection| header(&connection).map(|found| (connection, found)))
        };
        read().or_else(|_| Reserve::of(path).spend_on(read))
    };
    let existing = blocking(path, move |path| {
        identity::remove_orphans(path);
        path.exists().then(|| identify(path)).transpose()
    });
    let existing = existing.await?;
    let switch_to_wal = async || {
        let created = csf_data_access::internal::create_sqlite(path, LOCK_PATIENCE).await;
        created.map_err(|error| classified(path, error.kind(), error.into()))
    };
    let (mut connection, found) = match existing.filter(|(_, found)| *found != [0; 3]) {
        Some(existing) => existing,
        None => {
            switch_to_wal().await?;
            blocking(path, create_schema).await?
        }
    };
    let problem = match found {
        [APPLICATION_ID, VERSION, _] => {
            // A backup by `VACUUM INTO` has no log.
            if connection.query_row("PRAGMA journal_mode", [], |row| row.get(0))
                != Ok("wal".to_owned())
            {
                switch_to_wal().await?;
                connection = blocking(path, identify).await?.0;
            }
            return blocking(path, |path| {
                prepare_for_writing(&connection, &Reserve::of(path)).map(|()| connection)
            })
            .await;
        }
        [APPLICATION_ID, version, _] => {
            format!("it has format version {version}, which needs a newer program")
        }
        _ => "it is a database, but not a queue".into(),
    };
    Err(classified(path, ErrorKind::Unreadable, problem.into()))
}

/// SQLite's write-ahead log. It stays the same file while any connection is open, and SQLite takes
/// no locks on it, so a handle of our own is safe.
pub(super) struct Log {
    file: File,
    path: PathBuf,
    is_folder_synced: bool,
    /// After a failed sync the log may have a hole on disk, and recovery would drop all that
    /// follows it.
    may_have_hole: bool,
}

impl Log {
    pub(super) fn of(connection: &Connection, path: &Path) -> Result<Self, QueueError> {
        // SQLite follows links, and keeps the log beside the real file.
        let log = beside(connection.path().map_or(path, Path::new), "-wal");
        let file = File::open(&log)
            .map_err(|error| QueueError::unavailable(&log.display().to_string(), error))?;
        Ok(Self {
            file,
            path: log,
            is_folder_synced: false,
            may_have_hole: false,
        })
    }

    pub(super) fn bytes(&self) -> u64 {
        self.file.metadata().map_or(0, |file| file.len())
    }

    /// Whether it has been deleted, and no other process has made a new one since.
    pub(super) fn is_missing(&self) -> bool {
        !self.path.exists()
    }

    /// Returns once every commit so far, of any process, is on disk.
    pub(super) fn sync(&mut self, connection: &Connection) -> Result<(), QueueError> {
        let outcome = self.sync_file();
        if outcome.is_err() || self.may_have_hole {
            let is_busy =
                connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0));
            self.may_have_hole = is_busy != Ok(false);
        }
        match outcome {
            Err(error) if is_out_of_space(&error) => Err((ErrorKind::Full, error.into())),
            Err(error) => Err((ErrorKind::Unavailable, error.into())),
            Ok(()) if self.may_have_hole => {
                Err((ErrorKind::Unavailable, "an earlier sync has failed".into()))
            }
            Ok(()) => Ok(()),
        }
        .map_err(|(kind, cause)| classified(&self.path, kind, cause))
    }

    fn sync_file(&mut self) -> std::io::Result<()> {
        if let Some(folder) = self.path.parent().filter(|_| !self.is_folder_synced) {
            File::open(folder)?.sync_all()?;
            self.is_folder_synced = true;
        }
        self.file.sync_data()
    }
}
