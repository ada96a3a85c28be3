//! Copies of the source that are built in the usual target folder, to share its dependencies.

use anyhow::{Context, Result, ensure};
use csf_testkit::programs::{target, workspace};
use std::path::Path;

const SKIPPED_FOLDERS: [&str; 4] = ["target", ".git", "data", "logs"];

/// Copies the working tree, with its uncommitted changes.
pub(crate) fn copy_workspace(to: &Path) -> Result<()> {
    let _ = std::fs::remove_dir_all(to);
    copy_folder(workspace(), to)
}

fn copy_folder(from: &Path, to: &Path) -> Result<()> {
    std::fs::create_dir_all(to)?;
    for entry in std::fs::read_dir(from)? {
        let entry = entry?;
        let path = entry.path();
        let name = entry.file_name();
        let is_skipped = path == target() || SKIPPED_FOLDERS.iter().any(|skipped| name == *skipped);
        if path.is_file() {
            std::fs::copy(&path, to.join(name))?;
        } else if !is_skipped {
            copy_folder(&path, &to.join(name))?;
        }
    }
    Ok(())
}

/// Gives the copy's crates another version, so that Cargo does not confuse their output with that
/// of the real source.
pub(crate) fn set_version(copy: &Path, version: &str) -> Result<()> {
    let manifest = copy.join("Cargo.toml");
    let text = std::fs::read_to_string(&manifest)?;
    let old = text
        .lines()
        .find_map(|line| line.strip_prefix("version = \""));
    let old = old
        .context("the workspace has no version")?
        .trim_end_matches('"');
    for prefix in ["\nversion = \"", "version = \"="] {
        edit(
            &manifest,
            &format!("{prefix}{old}"),
            &format!("{prefix}{version}"),
        )?;
    }
    Ok(())
}

/// Replaces `old` with `new`, and fails if the file does not contain `old`.
pub(crate) fn edit(file: &Path, old: &str, new: &str) -> Result<()> {
    let text = std::fs::read_to_string(file)?;
    ensure!(
        text.contains(old),
        "{} no longer contains {old:?}",
        file.display()
    );
    Ok(std::fs::write(file, text.replace(old, new))?)
}
