//! Appending each line exactly once, no matter when a writer is killed.

use super::journal::{Intent, Journal};
use super::lines::Unwritten;
use super::recovery::recover;
use super::runs::Run;
use super::{Lines, ends_a_line, journal, open_locked, open_to_append};
use crate::DataAccessError;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use xxhash_rust::xxh3::xxh3_64;

/// How much of an append its intent quotes, so that recovery can recognize a torn one.
const INTENT_HEAD_BYTES: usize = 128;

/// A file in which no origin's line is duplicated or torn.
///
/// Writers in any process take turns by locking the file's journal. The file is opened anew for
/// each append, so a log rotation needs no signal.
#[derive(Debug)]
pub struct OnceFile {
    path: PathBuf,
    journal_path: PathBuf,
    journal: Journal,
}

impl OnceFile {
    /// Creates a handle for the file at `path`. The first append creates the file and its folders.
    pub fn new(path: PathBuf) -> Self {
        Self {
            journal_path: journal::path_for(&path),
            path,
            journal: Journal::default(),
        }
    }

    /// Returns the file's path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Appends the lines that the file does not have yet, and syncs them.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::File`] if the file or its journal cannot be written, if the
    /// journal comes from a newer version, or if the file is deleted during the append. It is safe
    /// to append the same lines again.
    pub fn append(&mut self, lines: &Lines) -> Result<(), DataAccessError> {
        let outcome = self.append_locked(lines);
        outcome.map_err(DataAccessError::file("append to", &self.path))
    }

    /// Keeps only one range of origins for each producer in memory. Appending a line within such a
    /// range then costs a read of the journal.
    pub fn save_memory(&mut self) {
        self.journal.written.coarsen();
        self.journal.is_coarse = true;
    }

    fn append_locked(&mut self, lines: &Lines) -> io::Result<()> {
        let lock = open_locked(&self.journal_path)?;
        let last_journaled = lock.metadata()?.modified()?;
        self.journal.catch_up(&lock)?;
        if let Some(intent) = &self.journal.pending_intent {
            let done = recover(&self.path, intent, last_journaled)?;
            self.journal.record_outcome(&lock, done)?;
        }
        let may_be_written = |origin| self.journal.written.overlaps(Run::single(origin));
        if self.journal.is_coarse && lines.origins().any(may_be_written) {
            self.journal.make_exact(&lock)?;
        }
        let Unwritten { mut text, runs } =
            lines.unwritten(|run| self.journal.written.overlaps(run));
        if text.is_empty() {
            return Ok(());
        }
        let mut file = open_to_append(&self.path)?;
        let before = file.metadata()?;
        if !ends_a_line(&file, before.len())? {
            text.to_mut().insert(0, b'\n');
        }
        let intent = Intent {
            inode: before.ino(),
            start: before.len(),
            length: text.len() as u64,
            hash: xxh3_64(&text),
            head: text[..text.len().min(INTENT_HEAD_BYTES)].into(),
            runs: runs.iter().collect(),
        };
        self.journal.record_intent(&lock, intent)?;
        if let Err(error) = file.write_all(&text).and_then(|()| file.sync_data()) {
            // After a failed sync the lines can be read and yet not be on disk, so they must go.
            if file
                .metadata()
                .is_ok_and(|after| after.len() > before.len())
            {
                file.set_len(before.len())?;
            }
            return Err(error);
        }
        if file.metadata()?.nlink() == 0 {
            self.journal.record_outcome(&lock, false)?;
            return Err(io::Error::other(
                "it was deleted while the lines were being written",
            ));
        }
        // The lines are on disk. If either of these steps fails, the next append repeats it.
        if self.journal.record_outcome(&lock, true).is_ok() {
            let _ = self.journal.compact(&lock, &self.journal_path);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
