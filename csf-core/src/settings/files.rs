//! Reading the settings file, and the files that hold secrets.

use super::SettingsError;
use crate::Secret;
use crate::text::decode_unicode;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

const MAX_FILE_BYTES: u64 = 1 << 20;

pub(super) fn read_bytes(path: &Path) -> Result<Vec<u8>, SettingsError> {
    let read = || {
        let mut bytes = Vec::new();
        let mut file = File::open(path)?.take(MAX_FILE_BYTES + 1);
        if file.read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
            return Err(io::Error::other("it is larger than the limit of 1 MiB"));
        }
        Ok(bytes)
    };
    read().map_err(|source| SettingsError::Read {
        path: path.into(),
        source,
    })
}

pub(super) fn read_text(path: &Path) -> Result<String, SettingsError> {
    match decode_unicode(&read_bytes(path)?) {
        Some(text) => Ok(text.into_owned()),
        None => Err(SettingsError::Read {
            path: path.into(),
            source: io::Error::other("it is neither UTF-8 nor UTF-16; save it as UTF-8"),
        }),
    }
}

/// Reads a secret from a file, without the line breaks at its end.
pub(super) fn read_secret(path: &Path) -> Result<Secret, SettingsError> {
    Ok(Secret::new(read_text(path)?.trim_end_matches(['\r', '\n'])))
}

/// Returns the content of `file` if that is set, and otherwise `inline`.
///
/// The file is read on demand, so a process that does not use the secret needs no access to it.
pub(super) fn secret_from(
    inline: &Option<Secret>,
    file: &Option<PathBuf>,
) -> Result<Option<Secret>, SettingsError> {
    match file {
        Some(file) => read_secret(file).map(Some),
        None => Ok(inline.clone()),
    }
}
