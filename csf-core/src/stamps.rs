use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// How some files were at one time, to notice when one of them changes.
#[derive(Debug, Clone, Default)]
pub struct FileStamps(Vec<(PathBuf, Option<Stamp>)>);

#[derive(Debug, Clone, Copy, PartialEq)]
struct Stamp {
    inode: u64,
    length: u64,
    /// Unlike the time of the content, the time of the inode cannot be set back.
    changed_at: (i64, i64),
}

fn stamp_of(path: &Path) -> Option<Stamp> {
    let metadata = std::fs::metadata(path).ok()?;
    Some(Stamp {
        inode: metadata.ino(),
        length: metadata.len(),
        changed_at: (metadata.ctime(), metadata.ctime_nsec()),
    })
}

impl FileStamps {
    /// Looks at the files. Do this before reading them, so that no change goes unnoticed.
    pub fn of(paths: impl IntoIterator<Item = PathBuf>) -> Self {
        let mut stamps = Self::default();
        paths.into_iter().for_each(|path| stamps.add(path));
        stamps
    }

    /// Looks at one more file, or at a known one again.
    pub fn add(&mut self, path: PathBuf) {
        self.0.retain(|(known, _)| *known != path);
        let stamp = stamp_of(&path);
        self.0.push((path, stamp));
    }

    /// Returns true if a file has changed, appeared or gone.
    pub fn have_changed(&self) -> bool {
        self.0.iter().any(|(path, stamp)| stamp_of(path) != *stamp)
    }

    /// Returns what [`have_changed`](Self::have_changed) does, and takes the files as they are now.
    pub fn renew(&mut self) -> bool {
        let mut has_changed = false;
        for (path, stamp) in &mut self.0 {
            let current = stamp_of(path);
            has_changed |= std::mem::replace(stamp, current) != current;
        }
        has_changed
    }
}
