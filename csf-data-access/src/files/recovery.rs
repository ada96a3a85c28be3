//! Finding out how much of an append was written before a crash. The file may have been rotated
//! since.
//!
//! Only the file that the append went to is ever changed. When in doubt, the lines count as not
//! written, since a repeated line does less harm than a missing one.

use super::folder_of;
use super::journal::{self, Intent};
use std::fs::{File, Metadata, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use xxhash_rust::xxh3::xxh3_64;

/// How much of an append is present at one offset in a file.
#[derive(PartialEq)]
enum Found {
    Whole,
    /// The file ends in the first part of the append.
    Torn,
    Nothing,
}

/// Returns true if the append is there whole, and otherwise removes the part that is.
///
/// `last_journaled` is when the journal was last written, which is no earlier than the intent.
pub(super) fn recover(
    path: &Path,
    intent: &Intent,
    last_journaled: SystemTime,
) -> io::Result<bool> {
    // The file behind a link is rotated in its own folder.
    let path = &std::fs::read_link(path)
        .map_or_else(|_| path.into(), |target| folder_of(path).join(target));
    // A file that is younger than the intent has only inherited the inode number of a deleted one.
    let is_original = |file: &Metadata| {
        file.ino() == intent.inode
            && file
                .created()
                .ok()
                .is_none_or(|created| created <= last_journaled)
    };
    let mut copies = Vec::new();
    for entry in std::fs::read_dir(folder_of(path))? {
        let candidate = entry?.path();
        let Some(metadata) = std::fs::symlink_metadata(&candidate)
            .ok()
            .filter(Metadata::is_file)
        else {
            continue;
        };
        if is_original(&metadata) {
            if repair(&candidate, intent)? {
                return Ok(true);
            }
            // Only a truncation can have moved lines from the original into a copy.
            if metadata.len() >= intent.start && intent.start > 0 {
                return Ok(false);
            }
        } else if candidate.file_name() == path.file_name() || is_rotated_name(&candidate, path) {
            copies.push(candidate);
        }
    }
    let is_whole = |copy: &PathBuf| {
        find_append(copy, intent.start, intent).is_ok_and(|found| found == Found::Whole)
    };
    Ok(copies.iter().any(is_whole))
}

/// Returns true if the file has the whole append, and otherwise cuts off a torn one.
fn repair(original: &Path, intent: &Intent) -> io::Result<bool> {
    // A truncation between the intent and the write puts the lines at the top.
    for start in [intent.start, 0] {
        match find_append(original, start, intent)? {
            Found::Whole => return Ok(true),
            Found::Torn => {
                let file = OpenOptions::new().write(true).open(original)?;
                file.set_len(start)?;
                file.sync_data()?;
                return Ok(false);
            }
            Found::Nothing if std::fs::metadata(original)?.len() == intent.start => {
                return Ok(false);
            }
            Found::Nothing => {}
        }
    }
    Ok(false)
}

/// Looks for the append at offset `start`. A whole append is also synced, since the caller will
/// rely on it.
fn find_append(path: &Path, start: u64, intent: &Intent) -> io::Result<Found> {
    let file = File::open(path)?;
    let available = file.metadata()?.len().saturating_sub(start);
    let mut text = vec![0; available.min(intent.length) as usize];
    file.read_exact_at(&mut text, start)?;
    if available >= intent.length && xxh3_64(&text) == intent.hash {
        file.sync_data()?;
        return Ok(Found::Whole);
    }
    let is_torn = (1..=intent.length).contains(&available) && starts_like(&text, &intent.head);
    Ok(if is_torn { Found::Torn } else { Found::Nothing })
}

/// Returns true if `text` starts with `head`. A zero matches any byte, because after a power cut
/// the blocks that were never written read as zeros.
fn starts_like(text: &[u8], head: &[u8]) -> bool {
    text.iter()
        .zip(head)
        .all(|(found, expected)| found == expected || *found == 0)
}

/// Returns true if a log rotator would give this name to a copy of `path`: `a.log.1`,
/// `a.log-20260102` or `a.1.log`.
fn is_rotated_name(candidate: &Path, path: &Path) -> bool {
    let text = |path: &Path| {
        path.file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    };
    let name = text(candidate);
    let original_name = text(path);
    let before_extension = || {
        let (stem, extension) = original_name.rsplit_once('.')?;
        name.strip_prefix(stem)?
            .strip_suffix(extension)?
            .strip_suffix('.')
    };
    let is_counter = |suffix: &str| {
        let digits = suffix.strip_prefix(['.', '-', '_']).unwrap_or_default();
        !digits.is_empty()
            && digits
                .chars()
                .all(|character| character.is_ascii_digit() || "-_".contains(character))
    };
    let is_numbered = name
        .strip_prefix(&original_name)
        .or_else(before_extension)
        .is_some_and(is_counter);
    is_numbered && !belongs_to_another_destination(candidate, path)
}

/// Returns true if `candidate` is another destination, or a rotated copy of one. Such a file may
/// hold the same lines under a name like `a.log-2` or `a-2.log`. Its journal identifies it.
fn belongs_to_another_destination(candidate: &Path, path: &Path) -> bool {
    let name = candidate.file_name().unwrap_or_default().to_string_lossy();
    let extension = path.extension().unwrap_or_default().to_string_lossy();
    let ends = name
        .match_indices(['.', '-', '_'])
        .map(|(end, _)| end)
        .chain([name.len()]);
    for end in ends {
        let prefix = &name[..end];
        for owner in [prefix.to_owned(), format!("{prefix}.{extension}")] {
            let owner = path.with_file_name(owner);
            if owner != path && journal::path_for(&owner).exists() {
                return true;
            }
        }
    }
    false
}
