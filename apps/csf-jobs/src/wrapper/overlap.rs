//! The lock behind `--no-overlap`. It is a file on this machine, so that it works when CSF does
//! not.

use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};

/// Takes the lock of a job for this user. Returns `None` if another run has it.
pub(super) fn lock(job: &str) -> io::Result<Option<File>> {
    let user = rustix::process::geteuid().as_raw();
    let folder = std::env::temp_dir().join(format!("csf-run-{user}"));
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&folder)?;
    // Another user could otherwise stop the job by holding its lock.
    if std::fs::symlink_metadata(&folder)?.uid() != user {
        return Err(io::Error::other(format!(
            "{} belongs to another user",
            folder.display()
        )));
    }
    let name = xxhash_rust::xxh3::xxh3_128(job.trim().to_lowercase().as_bytes());
    let file = File::create(folder.join(format!("{name:032x}.lock")))?;
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error),
    }
}
