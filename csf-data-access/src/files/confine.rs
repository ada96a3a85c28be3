use crate::DataAccessError;
use std::path::{Component, Path, PathBuf};

/// `path`, which starts at `folder` if it is relative, with its links followed; an error unless it
/// lies inside one of `roots`.
pub fn confine(path: &str, folder: &Path, roots: &[PathBuf]) -> Result<PathBuf, DataAccessError> {
    if let [drive, b':', b'/' | b'\\', ..] = path.as_bytes()
        && drive.is_ascii_alphabetic()
    {
        return Err(DataAccessError::invalid(
            path,
            "it is a Windows path; change it to one inside notification.file_roots",
        ));
    }
    // Tables from Windows sites separate with backslashes.
    let resolved = resolve(&folder.join(path.replace('\\', "/")));
    let is_inside = |file: &PathBuf| {
        roots
            .iter()
            .filter_map(|root| resolve(root))
            .any(|root| file.starts_with(&root) && *file != root)
    };
    let file = resolved
        .filter(is_inside)
        .ok_or_else(|| DataAccessError::OutsideRoots {
            path: path.into(),
            roots: roots
                .iter()
                .map(|root| root.display().to_string())
                .collect::<Vec<_>>()
                .join(" or "),
        })?;
    if path.ends_with('/') || path.contains('\0') || file.is_dir() {
        return Err(DataAccessError::invalid(path, "it does not name a file"));
    }
    if path.ends_with(super::journal::SUFFIX) {
        return Err(DataAccessError::invalid(
            path,
            "that ending is kept for the journals of files",
        ));
    }
    Ok(file)
}

/// Like `canonicalize`, for a path that need not exist yet. `None` if it has a link that leads
/// nowhere, since creating the file would follow that link.
fn resolve(path: &Path) -> Option<PathBuf> {
    let mut resolved = PathBuf::new();
    for component in path.components() {
        match component {
            Component::ParentDir => drop(resolved.pop()),
            Component::CurDir => {}
            _ => resolved.push(component),
        }
        if resolved.is_symlink() {
            resolved = resolved.canonicalize().ok()?;
        }
    }
    Some(resolved)
}
