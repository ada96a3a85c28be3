//! The queue file and its sidecar files: their names, connections to them, and their errors.
//!
//! A sidecar file lies beside the queue file, and has the same name with a suffix.

use crate::QueueError;
use csf_core::{Cause, ErrorKind, describe};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags};
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// The sidecar file that a writer locks while it commits, and then changes to wake receivers.
pub(super) const WAKE_SUFFIX: &str = "-bell";
/// The sidecar file that the next writer locks. It also records the identity of the queue's files.
pub(super) const TURNSTILE_SUFFIX: &str = "-turn";
/// The sidecar file that holds the reserve of disk space.
pub(super) const RESERVE_SUFFIX: &str = "-reserve";
/// SQLite's write-ahead log.
pub(super) const WAL_SUFFIX: &str = "-wal";

/// How long SQLite waits for its lock on the queue file.
pub(super) const BUSY_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) const PAGE_BYTES: u64 = 8192;

pub(super) fn sidecar_path(queue_file: &Path, suffix: &str) -> PathBuf {
    let mut name = queue_file.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Opens a sidecar file for writing, and creates it if it is missing.
pub(super) fn open_sidecar(queue_file: &Path, suffix: &str) -> io::Result<File> {
    let file = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .open(sidecar_path(queue_file, suffix))?;
    // Every user who may write to the queue must be able to use the sidecar file. Only the file's
    // owner can arrange that, so a failure is ignored.
    let _ = copy_access_rights(queue_file, &file);
    Ok(file)
}

/// Opens a sidecar file without which the queue is unavailable.
pub(super) fn require_sidecar(queue_file: &Path, suffix: &str) -> Result<File, QueueError> {
    open_sidecar(queue_file, suffix)
        .map_err(|error| unavailable(&sidecar_path(queue_file, suffix), error))
}

fn copy_access_rights(from: &Path, to: &File) -> io::Result<()> {
    let metadata = std::fs::metadata(from)?;
    to.set_permissions(metadata.permissions())?;
    std::os::unix::fs::fchown(to, Some(metadata.uid()), Some(metadata.gid()))
}

pub(super) fn is_out_of_space(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge
    )
}

/// Returns true for a full disk and for any I/O error. SQLite reports an exceeded quota, and a lack
/// of space for the log's index, as plain I/O errors.
pub(super) fn may_be_out_of_space(error: &rusqlite::Error) -> bool {
    matches!(
        error.sqlite_error_code(),
        Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure)
    )
}

pub(super) fn unavailable(path: &Path, cause: impl Into<Cause>) -> QueueError {
    QueueError::unavailable(&path.display().to_string(), cause)
}

pub(super) fn error_of_kind(path: &Path, kind: ErrorKind, cause: Cause) -> QueueError {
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

pub(super) fn sqlite_error(path: &Path, error: rusqlite::Error) -> QueueError {
    let kind = match error.sqlite_error_code() {
        Some(ErrorCode::DiskFull) => ErrorKind::Full,
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown) | None => {
            ErrorKind::Unreadable
        }
        Some(_) => ErrorKind::Unavailable,
    };
    error_of_kind(path, kind, error.to_string().into())
}

pub(super) fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    Ok(connection)
}

/// Stops a connection from deleting the write-ahead log when it is the last to close. SQLite
/// deletes the log by name, and by then that name may belong to the log of another process.
pub(super) fn keep_wal_on_close(connection: &Connection) -> rusqlite::Result<()> {
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    Ok(())
}

pub(super) fn connect_to_read(path: &Path) -> rusqlite::Result<Connection> {
    let connection = connect(path)?;
    keep_wal_on_close(&connection)?;
    Ok(connection)
}

/// Runs SQLite calls on a thread that may block.
pub(super) async fn run_blocking<T: Send + 'static>(
    path: &Path,
    work: impl FnOnce(&Path) -> rusqlite::Result<T> + Send + 'static,
) -> Result<T, QueueError> {
    let owned_path = path.to_owned();
    match tokio::task::spawn_blocking(move || work(&owned_path)).await {
        Ok(outcome) => outcome.map_err(|error| sqlite_error(path, error)),
        Err(cancelled) => Err(unavailable(path, cancelled)),
    }
}
