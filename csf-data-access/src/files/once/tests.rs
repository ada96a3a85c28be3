use super::*;
use csf_core::internal::Origin;
use std::fs::{File, OpenOptions};

/// The size of the journal record that marks an append as done.
const DONE_RECORD_BYTES: u64 = 13;

fn origin(serial: u64) -> Origin {
    Origin {
        producer: 7,
        serial,
    }
}

fn lines(serials: std::ops::Range<u64>) -> Lines {
    let mut lines = Lines::default();
    for serial in serials {
        lines.push(origin(serial), |line| *line += &format!("line {serial}"));
    }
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
    cut(&file.journal_path, DONE_RECORD_BYTES);
    cut(&path, (lines(2..5).text.len() - written) as u64);
    path
}

#[test]
fn repeats_are_skipped_however_they_are_grouped() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("deep/er/a.log");
    OnceFile::new(path.clone()).append(&lines(2..4)).unwrap();
    let mut twice = lines(0..6);
    twice.push(origin(5), |line| *line += "again");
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
    let numbered = folder.path().join("a.log-2");
    OnceFile::new(numbered.clone())
        .append(&lines(0..5))
        .unwrap();
    std::fs::rename(numbered, folder.path().join("a.log-2-20260102")).unwrap();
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
