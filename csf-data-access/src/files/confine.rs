use crate::DataAccessError;
use std::path::{Component, Path, PathBuf};

/// Resolves `path`, following its links, and checks that it lies inside one of `roots`. A relative
/// path starts at `folder`.
///
/// # Errors
///
/// Returns [`DataAccessError::OutsideRoots`] if the file is outside the roots or a link leads
/// nowhere. Returns [`DataAccessError::InvalidData`] for a Windows drive path, a folder, or a name
/// that is reserved for journals.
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
    let Some(file) = resolved.filter(is_inside) else {
        let roots: Vec<_> = roots
            .iter()
            .map(|root| root.display().to_string())
            .collect();
        return Err(DataAccessError::OutsideRoots {
            path: path.into(),
            roots: roots.join(" or "),
        });
    };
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

/// Works like `canonicalize`, but the path need not exist yet. Returns `None` if the path has a
/// dangling link, since creating the file would follow that link.
fn resolve(path: &Path) -> Option<PathBuf> {
    let mut resolved = PathBuf::new();
    for component in path.components() {
        match component {
            Component::ParentDir => {
                resolved.pop();
            }
            Component::CurDir => {}
            _ => resolved.push(component),
        }
        if resolved.is_symlink() {
            resolved = resolved.canonicalize().ok()?;
        }
    }
    Some(resolved)
}
