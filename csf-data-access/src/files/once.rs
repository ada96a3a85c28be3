//! Appending each line exactly once, whatever is killed when.

use super::journal::{self, Intent, Journal};
use super::runs::{Run, Runs};
use super::{ends_a_line, folder_of, open_locked, open_to_append};
use crate::DataAccessError;
use csf_core::Origin;
use std::borrow::Cow;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use xxhash_rust::xxh3::xxh3_64;

const HEAD: usize = 128;

/// Lines to append, each with the origin by which a repeat is known.
#[derive(Debug, Default)]
pub struct Lines {
    text: String,
    ends: Vec<(Origin, usize)>,
}

impl Lines {
    /// Room for `bytes` of text.
    pub fn with_capacity(bytes: usize) -> Self {
        Self { text: String::with_capacity(bytes), ends: Vec::new() }
    }

    /// Adds the line that `write` appends, which must have no line break.
    pub fn push(&mut self, origin: Origin, write: impl FnOnce(&mut String)) {
        write(&mut self.text);
        self.text.push('\n');
        self.ends.push((origin, self.text.len()));
    }

    /// The text of the lines that are neither `written` nor repeated here, and their origins.
    fn unwritten(&self, written: impl Fn(Run) -> bool) -> (Cow<'_, [u8]>, Runs) {
        let (mut fresh, mut kept, mut start) = (Runs::default(), Vec::<std::ops::Range<usize>>::new(), 0);
        let mut keep_if_new = |run, text: std::ops::Range<usize>| {
            let is_new = !written(run) && !fresh.overlaps(run);
            if is_new {
                fresh.insert(run);
                match kept.last_mut().filter(|last| last.end == text.start) {
                    Some(last) => last.end = text.end,
                    None => kept.push(text),
                }
            }
            is_new
        };
        let follows = |a: &(Origin, usize), b: &(Origin, usize)| b.0 == a.0.after(1) && b.0 > a.0;
        for lines in self.ends.chunk_by(follows) {
            let (first, (last, end)) = (lines[0].0, lines[lines.len() - 1]);
            if !keep_if_new(Run { first, last: last.serial }, start..end) {
                for &(origin, end) in lines {
                    keep_if_new(Run::single(origin), start..end);
                    start = end;
                }
            }
            start = end;
        }
        let text = self.text.as_bytes();
        match kept.as_slice() {
            [all] => (text[all.clone()].into(), fresh),
            parts => (parts.iter().flat_map(|part| &text[part.clone()]).copied().collect(), fresh),
        }
    }
}

/// A file in which no origin's line stands twice or torn.
///
/// Writers in any process take turns by a lock on its journal. The file is opened anew for each append, so a
/// rotation needs no signal.
#[derive(Debug)]
pub struct OnceFile {
    path: PathBuf,
    journal_path: PathBuf,
    journal: Journal,
}

impl OnceFile {
    /// The file at `path`. It and its folders are made by the first append.
    pub fn new(path: PathBuf) -> Self {
        Self { journal_path: journal::path_for(&path), path, journal: Journal::default() }
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Appends the lines that it does not have yet, and syncs them.
    pub fn append(&mut self, lines: &Lines) -> Result<(), DataAccessError> {
        let outcome = self.append_locked(lines);
        outcome.map_err(DataAccessError::file("append to", &self.path))
    }

    /// Keeps in memory only the range of each producer's lines. A line within one then costs a reading of the journal.
    pub fn save_memory(&mut self) {
        self.journal.written.coarsen();
        self.journal.is_coarse = true;
    }

    fn append_locked(&mut self, lines: &Lines) -> io::Result<()> {
        let lock = open_locked(&self.journal_path)?;
        self.journal.catch_up(&lock)?;
        if let Some(intent) = &self.journal.unsettled {
            let done = recover(&self.path, intent)?;
            self.journal.settle(&lock, done)?;
        }
        if self.journal.is_coarse
            && lines.ends.iter().any(|(origin, _)| self.journal.written.overlaps(Run::single(*origin)))
        {
            self.journal.make_exact(&lock)?;
        }
        let (mut text, runs) = lines.unwritten(|run| self.journal.written.overlaps(run));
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
            head: text[..text.len().min(HEAD)].into(),
            runs: runs.iter().collect(),
        };
        self.journal.intend(&lock, intent)?;
        if let Err(error) = file.write_all(&text).and_then(|()| file.sync_data()) {
            // After a failed sync the lines can be read and yet not be on disk, so they must go.
            if file.metadata().is_ok_and(|after| after.len() > before.len()) {
                file.set_len(before.len())?;
            }
            return Err(error);
        }
        // The lines are safe. If either of these fails, the next append does it.
        let _ = self.journal.settle(&lock, true).and_then(|()| self.journal.compact(&lock, &self.journal_path));
        Ok(())
    }
}

/// Says whether an interrupted append is there whole, and otherwise removes the part that is. The file may have
/// been renamed, or copied and truncated, since.
fn recover(path: &Path, intent: &Intent) -> io::Result<bool> {
    let stem = path.file_stem().unwrap_or_default().as_encoded_bytes();
    let mut is_whole = false;
    for entry in std::fs::read_dir(folder_of(path))? {
        let entry = entry?;
        let Some(found) = std::fs::metadata(entry.path()).ok().filter(|found| found.is_file()) else { continue };
        let is_same_file = found.ino() == intent.inode;
        if !is_same_file && !entry.file_name().as_encoded_bytes().starts_with(stem) {
            continue;
        }
        // Another destination with a like name may hold the same lines; it has a journal of its own.
        if entry.path() != path && journal::path_for(&entry.path()).exists() {
            continue;
        }
        let file = match File::open(entry.path()) {
            Err(_) if !is_same_file => continue,
            file => file?,
        };
        // A truncation between the intent and the write puts the lines at the top.
        for start in [Some(intent.start), (is_same_file && intent.start > 0).then_some(0)].into_iter().flatten() {
            let mut text = vec![0; found.len().saturating_sub(start).min(intent.length) as usize];
            file.read_exact_at(&mut text, start)?;
            if text.len() as u64 == intent.length && xxh3_64(&text) == intent.hash {
                file.sync_data()?;
                is_whole = true;
                break;
            } else if !text.is_empty() && found.len() <= start + intent.length && starts_like(&text, &intent.head) {
                let torn = OpenOptions::new().write(true).open(entry.path())?;
                torn.set_len(start)?;
                torn.sync_data()?;
                break;
            }
        }
    }
    Ok(is_whole)
}

/// After a power cut, blocks that were never written read as zeros.
fn starts_like(text: &[u8], head: &[u8]) -> bool {
    text.iter().zip(head).all(|(found, meant)| found == meant || *found == 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(serials: std::ops::Range<u64>) -> Lines {
        let mut lines = Lines::default();
        serials
            .for_each(|serial| lines.push(Origin { producer: 7, serial }, |line| *line += &format!("line {serial}")));
        lines
    }

    fn read(path: impl AsRef<Path>) -> String {
        std::fs::read_to_string(path).unwrap_or_default()
    }

    /// A file with lines 0 and 1, whose writer died after `written` bytes of lines 2 to 4.
    fn crashed(folder: &Path, written: usize) -> PathBuf {
        let path = folder.join("a.log");
        let mut file = OnceFile::new(path.clone());
        file.append(&lines(0..2)).unwrap();
        file.append(&lines(2..5)).unwrap();
        let cut = |path: &Path, bytes: u64| {
            let file = OpenOptions::new().write(true).open(path).unwrap();
            file.set_len(file.metadata().unwrap().len() - bytes).unwrap();
        };
        cut(&file.journal_path, 13);
        cut(&path, (lines(2..5).text.len() - written) as u64);
        path
    }

    #[test]
    fn repeats_are_skipped_however_they_are_grouped() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("deep/er/a.log");
        OnceFile::new(path.clone()).append(&lines(2..4)).unwrap();
        let mut twice = lines(0..6);
        twice.push(Origin { producer: 7, serial: 5 }, |line| *line += "again");
        OnceFile::new(path.clone()).append(&twice).unwrap();
        assert_eq!(read(path), "line 2\nline 3\nline 0\nline 1\nline 4\nline 5\n");
    }

    #[test]
    fn saving_memory_neither_drops_nor_repeats_a_line() {
        let folder = tempfile::tempdir().unwrap();
        let mut file = OnceFile::new(folder.path().join("a.log"));
        for serials in [0..1, 4..5, 2..3, 5..6, 0..6] {
            file.append(&lines(serials)).unwrap();
            file.save_memory();
        }
        assert_eq!(read(file.path()), "line 0\nline 4\nline 2\nline 5\nline 1\nline 3\n");
    }

    #[test]
    fn a_crash_at_any_byte_is_mended_even_after_a_rotation() {
        for written in 0..=lines(2..5).text.len() {
            for rotation in ["none", "rename", "copytruncate"] {
                let folder = tempfile::tempdir().unwrap();
                let (path, rotated) = (crashed(folder.path(), written), folder.path().join("a.log.1"));
                match rotation {
                    "rename" => std::fs::rename(&path, &rotated).unwrap(),
                    "copytruncate" => {
                        std::fs::copy(&path, &rotated).and_then(|_| File::create(&path)).map(drop).unwrap()
                    }
                    _ => {}
                }
                OnceFile::new(path.clone()).append(&lines(2..6)).unwrap();
                assert_eq!(read(rotated) + &read(path), lines(0..6).text, "{rotation} after {written} bytes");
            }
        }
    }

    #[test]
    fn another_destination_with_the_same_lines_is_not_taken_for_a_rotated_copy() {
        let folder = tempfile::tempdir().unwrap();
        OnceFile::new(folder.path().join("a-too.log")).append(&lines(0..5)).unwrap();
        let path = crashed(folder.path(), 3);
        OnceFile::new(path.clone()).append(&lines(2..5)).unwrap();
        assert_eq!(read(path), lines(0..5).text);
    }

    #[test]
    fn a_foreign_line_with_no_end_is_kept_apart() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.log");
        std::fs::write(&path, "by hand").unwrap();
        OnceFile::new(path.clone()).append(&lines(0..1)).unwrap();
        assert_eq!(read(path), "by hand\nline 0\n");
    }

    #[test]
    fn two_writers_agree_across_a_compaction() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.log");
        let mut writers = [OnceFile::new(path.clone()), OnceFile::new(path.clone())];
        for serial in 0..5000 {
            writers[serial as usize % 2].append(&lines(serial.max(1) - 1..serial + 20)).unwrap();
        }
        assert_eq!(read(&path), lines(0..5019).text);
        assert_eq!(std::fs::read(&writers[0].journal_path).unwrap()[28], 0, "the journal starts with a summary");
    }
}
