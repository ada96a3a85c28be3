//! Files. Every function here blocks, and returns only when what it wrote is on disk.

mod confine;
mod flat;
mod journal;
mod lines;
mod once;
mod recovery;
mod runs;
mod sqlite_files;

pub use confine::confine;
pub use flat::FlatFile;
pub(crate) use flat::read_bytes;
pub use lines::Lines;
pub use once::OnceFile;
pub use sqlite_files::SqliteFiles;

use crate::DataAccessError;
use std::fs::{File, OpenOptions, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;

fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

/// Syncs the folder of `path`. A new file name survives a power cut only after that.
fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all()
}

/// Lets the owner of a folder use a file or folder that root has just made in it.
///
/// An operator runs commands with `sudo` in a folder of the service, which must be able to go on
/// with what they leave behind.
pub fn give_to_owner_of_folder(new: &File, path: &Path) {
    const GROUP_WRITE: u32 = 0o020;
    let (Ok(file), Ok(folder)) = (new.metadata(), std::fs::metadata(folder_of(path))) else {
        return;
    };
    let is_public = folder.mode() & 0o002 != 0;
    if file.uid() != 0 || is_public {
        return;
    }
    let _ = std::os::unix::fs::fchown(new, Some(folder.uid()), Some(folder.gid()));
    let is_private = file.mode() & 0o077 == 0;
    if folder.mode() & GROUP_WRITE != 0 && !is_private {
        let _ = new.set_permissions(Permissions::from_mode(file.mode() | GROUP_WRITE));
    }
}

pub(crate) fn create_folder_of(path: &Path) -> io::Result<()> {
    let folder = folder_of(path);
    if folder.is_dir() {
        return Ok(());
    }
    create_folder_of(folder)?;
    match std::fs::create_dir(folder) {
        Err(_) if folder.is_dir() => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            Err(io::ErrorKind::NotADirectory.into())
        }
        Err(error) => Err(error),
        Ok(()) => {
            give_to_owner_of_folder(&File::open(folder)?, folder);
            sync_folder_of(folder)
        }
    }
}

/// Opens for reading and appending, and makes the file and its folders if need be.
fn open_to_append(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).append(true);
    let file = match options.open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            create_folder_of(path)?;
            // Only a file that is certainly new is given away, and not one behind a link.
            match options.clone().create_new(true).open(path) {
                Ok(file) => {
                    give_to_owner_of_folder(&file, path);
                    file
                }
                Err(_) => options.create(true).open(path)?,
            }
        }
        outcome => outcome?,
    };
    // Whoever made the file, such as a log rotator, may not have synced its name.
    if file.metadata()?.len() == 0 {
        sync_folder_of(path)?;
    }
    Ok(file)
}

/// Opens and locks the file at `path`. It tries again if the previous holder of the lock has
/// replaced the file.
fn open_locked(path: &Path) -> io::Result<File> {
    loop {
        let file = open_to_append(path)?;
        file.lock()?;
        let locked = file.metadata()?.ino();
        if std::fs::metadata(path).is_ok_and(|named| named.ino() == locked) {
            return Ok(file);
        }
    }
}

/// Returns true if the first `length` bytes of the file are empty or end in a line break.
fn ends_a_line(file: &File, length: u64) -> io::Result<bool> {
    let mut last = [b'\n'];
    if let Some(offset) = length.checked_sub(1) {
        file.read_at(&mut last, offset)?;
    }
    Ok(last == [b'\n'])
}

fn write_temporary_beside(
    path: &Path,
    content: &[u8],
    mode: u32,
) -> io::Result<tempfile::NamedTempFile> {
    create_folder_of(path)?;
    let mut new = tempfile::Builder::new()
        .permissions(Permissions::from_mode(mode))
        .tempfile_in(folder_of(path))?;
    // The write bypasses `NamedTempFile`, whose errors would name the temporary file.
    new.as_file_mut().write_all(content)?;
    if let Ok(old) = std::fs::metadata(path) {
        // Only root may give a file away, and only root needs to.
        let _ = std::os::unix::fs::fchown(new.as_file(), Some(old.uid()), Some(old.gid()));
        new.as_file().set_permissions(old.permissions())?;
    } else {
        give_to_owner_of_folder(new.as_file(), path);
    }
    new.as_file().sync_all()?;
    Ok(new)
}

fn replace_io(path: &Path, content: &[u8]) -> io::Result<()> {
    // A link stays a link; the file behind it is what is replaced.
    let path = &path.canonicalize().unwrap_or_else(|_| path.to_owned());
    write_temporary_beside(path, content, 0o666)?.persist(path)?;
    sync_folder_of(path)
}

/// Replaces a file's content atomically. A reader, also after a crash, finds either the old content
/// or the new.
///
/// # Errors
///
/// Returns [`DataAccessError::File`] if the new file cannot be written, synced or moved into place.
pub fn replace(path: &Path, content: &[u8]) -> Result<(), DataAccessError> {
    replace_io(path, content).map_err(DataAccessError::file("write", path))
}

/// Atomically creates a file that only its owner can read, and returns true. If the file exists, it
/// is left alone and the result is false.
///
/// # Errors
///
/// Returns [`DataAccessError::File`] if the file or its folders cannot be created.
pub fn create_private(path: &Path, content: &[u8]) -> Result<bool, DataAccessError> {
    create(path, content, 0o600)
}

pub(crate) fn create(path: &Path, content: &[u8], mode: u32) -> Result<bool, DataAccessError> {
    let create = || match write_temporary_beside(path, content, mode)?.persist_noclobber(path) {
        Ok(_) => sync_folder_of(path).map(|()| true),
        Err(failure) if failure.error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        Err(failure) => Err(failure.error),
    };
    if path.exists() {
        Ok(false)
    } else {
        create().map_err(DataAccessError::file("create", path))
    }
}
