//! Appending each line exactly once, whatever is killed when.

use super::journal::{Intent, Journal};
use super::recovery::recover;
use super::runs::{Run, Runs};
use super::{ends_a_line, journal, open_locked, open_to_append};
use crate::DataAccessError;
use csf_core::internal::Origin;
use std::borrow::Cow;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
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
        Self {
            text: String::with_capacity(bytes),
            ends: Vec::new(),
        }
    }

    /// Adds the line that `write` appends, which must have no line break.
    pub fn push(&mut self, origin: Origin, write: impl FnOnce(&mut String)) {
        write(&mut self.text);
        self.text.push('\n');
        self.ends.push((origin, self.text.len()));
    }

    /// The text of the lines that are neither `written` nor repeated here, and their origins.
    fn unwritten(&self, written: impl Fn(Run) -> bool) -> (Cow<'_, [u8]>, Runs) {
        let (mut fresh, mut kept, mut start) =
            (Runs::default(), Vec::<std::ops::Range<usize>>::new(), 0);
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
            if !keep_if_new(
                Run {
                    first,
                    last: last.serial,
                },
                start..end,
            ) {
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
            parts => (
                parts
                    .iter()
                    .flat_map(|part| &text[part.clone()])
                    .copied()
                    .collect(),
                fresh,
            ),
        }
    }
}

/// A file in which no origin's line stands twice or torn.
///
/// Writers in any process take turns by a lock on its journal. The file is opened anew for each
/// append, so a rotation needs no signal.
#[derive(Debug)]
pub struct OnceFile {
    path: PathBuf,
    journal_path: PathBuf,
    journal: Journal,
}

impl OnceFile {
    /// The file at `path`. It and its folders are made by the first append.
    pub fn new(path: PathBuf) -> Self {
        Self {
            journal_path: journal::path_for(&path),
            path,
            journal: Journal::default(),
        }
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

    /// Keeps in memory only the range of each producer's lines. A line within one then costs a
    /// reading of the journal.
    pub fn save_memory(&mut self) {
        self.journal.written.coarsen();
        self.journal.is_coarse = true;
    }

    fn append_locked(&mut self, lines: &Lines) -> io::Result<()> {
        let lock = open_locked(&self.journal_path)?;
        let last_journaled = lock.metadata()?.modified()?;
        self.journal.catch_up(&lock)?;
        if let Some(intent) = &self.journal.unsettled {
            let done = recover(&self.path, intent, last_journaled)?;
            self.journal.settle(&lock, done)?;
        }
        if self.journal.is_coarse
            && lines
                .ends
                .iter()
                .any(|(origin, _)| self.journal.written.overlaps(Run::single(*origin)))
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
            if file
                .metadata()
                .is_ok_and(|after| after.len() > before.len())
            {
                file.set_len(before.len())?;
            }
            return Err(error);
        }
        if file.metadata()?.nlink() == 0 {
            self.journal.settle(&lock, false)?;
            return Err(io::Error::other(
                "it was deleted while the lines were being written",
            ));
        }
        // The lines are safe. If either of these fails, the next append does it.
        let _ = self
            .journal
            .settle(&lock, true)
            .and_then(|()| self.journal.compact(&lock, &self.journal_path));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs::{File, OpenOptions};

    fn lines(serials: std::ops::Range<u64>) -> Lines {
        let mut lines = Lines::default();
        serials.for_each(|serial| {
            lines.push(
                Origin {
                    producer: 7,
                    serial,
                },
                |line| *line += &format!("line {serial}"),
            )
        });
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
            file.set_len(file.metadata().unwrap().len() - bytes)
                .unwrap();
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
        twice.push(
            Origin {
                producer: 7,
                serial: 5,
            },
            |line| *line += "again",
        );
        OnceFile::new(path.clone()).append(&twice).unwrap();
        assert_eq!(
            read(path),
            "line 2\nline 3\nline 0\nline 1\nline 4\nline 5\n"
        );
    }

    #[test]
    fn saving_memory_neither_drops_nor_repeats_a_line() {
        let folder = tempfile::tempdir().unwrap();
        let mut file = OnceFile::new(folder.path().join("a.log"));
        for serials in [0..1, 4..5, 2..3, 5..6, 0..6] {
            file.append(&lines(serials)).unwrap();
            file.save_memory();
        }
        assert_eq!(
            read(file.path()),
            "line 0\nline 4\nline 2\nline 5\nline 1\nline 3\n"
        );
    }

    fn copy_and_truncate(path: &Path, copy: &Path) {
        std::fs::copy(path, copy).unwrap();
        File::create(path).unwrap();
    }

    #[test]
    fn a_crash_at_any_byte_is_repaired_even_after_a_rename() {
        for written in 0..=lines(2..5).text.len() {
            for new_name in ["a.log", "a.log.1", "old.txt"] {
                let folder = tempfile::tempdir().unwrap();
                let path = crashed(folder.path(), written);
                let rotated = folder.path().join(new_name);
                std::fs::rename(&path, &rotated).unwrap();
                OnceFile::new(path.clone()).append(&lines(2..6)).unwrap();
                let earlier = if rotated == path {
                    String::new()
                } else {
                    read(rotated)
                };
                assert_eq!(
                    earlier + &read(path),
                    lines(0..6).text,
                    "{new_name} after {written} bytes"
                );
            }
        }
    }

    #[test]
    fn a_crash_is_repaired_behind_a_link() {
        let folder = tempfile::tempdir().unwrap();
        let path = crashed(folder.path(), 3);
        std::fs::create_dir(folder.path().join("real")).unwrap();
        std::fs::rename(&path, folder.path().join("real/a.log")).unwrap();
        std::os::unix::fs::symlink("real/a.log", &path).unwrap();
        OnceFile::new(path.clone()).append(&lines(2..5)).unwrap();
        assert_eq!(read(path), lines(0..5).text);
    }

    #[test]
    fn a_rotated_copy_is_never_changed_and_counts_only_if_it_has_the_whole_append() {
        let whole = lines(2..5).text.len();
        for written in 0..=whole {
            for copy_name in ["a.log.1", "a.log-20260102", "a.log.2026-01-02", "a.1.log"] {
                let folder = tempfile::tempdir().unwrap();
                let path = crashed(folder.path(), written);
                let copy = folder.path().join(copy_name);
                copy_and_truncate(&path, &copy);
                let copied = read(&copy);
                OnceFile::new(path.clone()).append(&lines(2..6)).unwrap();
                assert_eq!(read(copy), copied);
                let first = if written == whole { 5 } else { 2 };
                assert_eq!(
                    read(path),
                    lines(first..6).text,
                    "{copy_name} after {written} bytes"
                );
            }
        }
    }

    #[test]
    fn a_file_with_a_similar_name_is_neither_trusted_nor_changed() {
        let whole = lines(0..5).text;
        let torn = &whole[..whole.len() - 3];
        let zeros = "\0".repeat(torn.len());
        for name in [
            "a-audit.log",
            "a-audit.log.1",
            "a.tar",
            "a.log.bak",
            "a.log.audit.1",
            "a.logs",
            "a.log2",
        ] {
            for content in [whole.as_str(), torn, &zeros] {
                for is_truncated in [false, true] {
                    let folder = tempfile::tempdir().unwrap();
                    let path = crashed(folder.path(), 0);
                    let other = folder.path().join(name);
                    std::fs::write(&other, content).unwrap();
                    if is_truncated {
                        File::create(&path).unwrap();
                    }
                    OnceFile::new(path.clone()).append(&lines(2..5)).unwrap();
                    assert_eq!(read(other), content, "{name}");
                    assert!(read(path).ends_with(&lines(2..5).text), "{name}");
                }
            }
        }
    }

    #[test]
    fn the_rotated_copy_of_a_numbered_destination_is_not_taken_for_ours() {
        let folder = tempfile::tempdir().unwrap();
        let twin = folder.path().join("a.log-2");
        OnceFile::new(twin.clone()).append(&lines(0..5)).unwrap();
        std::fs::rename(twin, folder.path().join("a.log-2-20260102")).unwrap();
        let path = crashed(folder.path(), 0);
        File::create(&path).unwrap();
        OnceFile::new(path.clone()).append(&lines(2..5)).unwrap();
        assert_eq!(read(path), lines(2..5).text);
    }

    #[test]
    fn another_destination_with_the_same_lines_is_not_taken_for_a_rotated_copy() {
        let folder = tempfile::tempdir().unwrap();
        OnceFile::new(folder.path().join("a-too.log"))
            .append(&lines(0..5))
            .unwrap();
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
            writers[serial as usize % 2]
                .append(&lines(serial.max(1) - 1..serial + 20))
                .unwrap();
        }
        assert_eq!(read(&path), lines(0..5019).text);
        assert_eq!(
            std::fs::read(&writers[0].journal_path).unwrap()[28],
            0,
            "the journal starts with a summary"
        );
    }
}
