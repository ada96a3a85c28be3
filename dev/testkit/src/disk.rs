//! Small disks, for the tests of a full disk.

use crate::{scratch, wait_for};
use rustix::mount::{MountFlags, UnmountFlags};
use std::ffi::CString;
use std::path::{Path, PathBuf};
use tempfile::TempDir;

/// A file system that really fills up: a tmpfs on a scratch folder.
pub struct SmallDisk {
    bytes: u64,
    folder: TempDir,
}

impl SmallDisk {
    pub fn of_mib(mib: u64) -> Self {
        let disk = Self {
            bytes: mib << 20,
            folder: scratch(),
        };
        let options = CString::new(format!("size={}", disk.bytes)).unwrap();
        rustix::mount::mount(
            "csf-test",
            disk.folder.path(),
            "tmpfs",
            MountFlags::empty(),
            &*options,
        )
        .expect("mounting a tmpfs needs root, or the user namespace that `cargo xtask test` makes");
        disk
    }

    pub fn root(&self) -> &Path {
        self.folder.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    /// Shrinks the disk until only `free_bytes` are left, as if another program had taken the rest.
    pub fn fill(&self, free_bytes: u64) {
        // The kernel refuses the new size if a writer has exceeded it in the meantime, so retry.
        wait_for("the disk to shrink", || {
            let disk = rustix::fs::statvfs(self.root()).unwrap();
            let used = (disk.f_blocks - disk.f_bfree) * disk.f_frsize;
            // A size of 0 would mean no limit.
            self.resize((used + free_bytes).max(1)).is_ok()
        });
    }

    /// Undoes [`fill`](Self::fill).
    pub fn make_room(&self) {
        self.resize(self.bytes).unwrap();
    }

    fn resize(&self, bytes: u64) -> rustix::io::Result<()> {
        rustix::mount::mount_remount(self.root(), MountFlags::empty(), format!("size={bytes}"))
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(self.root(), UnmountFlags::DETACH);
    }
}
