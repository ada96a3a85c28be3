//! The files that a profile names, such as stylesheets and schemas.
//!
//! The content of each file that is read during setup is recorded. The record shows later whether
//! the profile has changed, and it makes the last good copy of the profile complete.

use crate::profile::{Params, name_key};
use csf_clients::internal::TlsFiles;
use csf_core::Secret;
use csf_core::internal::text::{decode_unicode, truncate};
use csf_core::internal::{FileStamps, lock};
use csf_data_access::internal::confine;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

const MAX_FILE_MIB: u64 = 16;
const MAX_FILE_BYTES: u64 = MAX_FILE_MIB << 20;

/// The contents of files, by the names that the profile gives them.
pub(crate) type Contents = BTreeMap<String, Vec<u8>>;

/// One profile's access to the folder that holds the profiles.
#[derive(Debug)]
pub(crate) struct Files {
    pub(crate) folder: PathBuf,
    profiles_file: PathBuf,
    recorded: Mutex<Contents>,
    /// The keys and certificates, whose content is not recorded.
    unrecorded: Mutex<FileStamps>,
}

/// Turns a service's name into lower-case text that is safe in a file name.
pub(crate) fn escape_for_file_name(service: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    utf8_percent_encode(&name_key(service), ESCAPED).to_string()
}

/// Reads a whole file, and fails if it is larger than [`MAX_FILE_MIB`].
pub(crate) fn read_limited(path: &Path) -> io::Result<Vec<u8>> {
    let file = std::fs::File::open(path)?;
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        let problem = format!("it is larger than the limit of {MAX_FILE_MIB} MiB");
        return Err(io::Error::other(problem));
    }
    Ok(bytes)
}

/// Adds the file's name to an error, and keeps the error's kind.
fn read_error(name: &str, error: io::Error) -> io::Error {
    let message = format!("cannot read {}: {error}", truncate(name, 200));
    io::Error::new(error.kind(), message)
}

fn denied_error(name: &str, reason: &str) -> io::Error {
    let error = io::Error::new(io::ErrorKind::PermissionDenied, reason);
    read_error(name, error)
}

pub(crate) fn outside_folder_error(name: &str) -> io::Error {
    denied_error(name, "it is no file inside the folder of the profiles")
}

impl Files {
    /// Gives access to the files beside `profiles_file`. Those in `recorded` are not read again.
    pub(crate) fn new(profiles_file: &Path, recorded: Contents) -> Self {
        Self {
            folder: profiles_file.parent().unwrap_or(profiles_file).into(),
            profiles_file: profiles_file.into(),
            recorded: recorded.into(),
            unrecorded: Mutex::default(),
        }
    }

    fn read_from_disk(&self, name: &str) -> io::Result<Vec<u8>> {
        let roots = std::slice::from_ref(&self.folder);
        let path = confine(name, &self.folder, roots).map_err(|_| outside_folder_error(name))?;
        // A payload may choose what a stylesheet reads, and profiles may hold credentials.
        if self.is_profiles_file(&path) {
            return Err(denied_error(name, "it holds the profiles"));
        }
        read_limited(&path).map_err(|error| read_error(name, error))
    }

    fn is_profiles_file(&self, path: &Path) -> bool {
        let Ok(path) = path.canonicalize() else {
            return false;
        };
        let profiles_file = self.profiles_file.canonicalize();
        profiles_file.is_ok_and(|profiles_file| profiles_file == path)
    }

    /// Returns the recorded content of a file, or reads the file if none is recorded.
    pub(crate) fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        let recorded = lock(&self.recorded).get(name).cloned();
        match recorded {
            Some(bytes) => Ok(bytes),
            None => self.read_from_disk(name),
        }
    }

    /// Reads a file, and records its content as a part of the profile.
    pub(crate) fn read_and_record(&self, name: &str) -> io::Result<Vec<u8>> {
        let bytes = self.read(name)?;
        lock(&self.recorded).insert(name.into(), bytes.clone());
        Ok(bytes)
    }

    /// Returns the path of a key or a certificate. Such a file may be outside the folder, and its
    /// content is never recorded.
    pub(crate) fn unrecorded_path(&self, name: &str) -> PathBuf {
        let path = self.folder.join(name);
        lock(&self.unrecorded).add(path.clone());
        path
    }

    /// Returns the files that the parameters `ca_file`, `cert_file` and `key_file` name.
    pub(crate) fn for_tls(&self, params: &Params) -> TlsFiles {
        let path = |param| params.get(param).map(|name| self.unrecorded_path(name));
        TlsFiles {
            ca_file: path("ca_file"),
            cert_file: path("cert_file"),
            key_file: path("key_file"),
        }
    }

    /// Returns true if a key or a certificate has changed since setup, or since this last said so.
    pub(crate) fn notice_new_secrets(&self) -> bool {
        lock(&self.unrecorded).renew()
    }

    /// Reads a text file from an [unrecorded path](Self::unrecorded_path), and trims the text.
    pub(crate) fn read_secret(&self, name: &str) -> io::Result<Secret> {
        let path = self.unrecorded_path(name);
        let bytes = read_limited(&path).map_err(|error| read_error(name, error))?;
        let Some(text) = decode_unicode(&bytes) else {
            return Err(read_error(name, io::Error::other("it is not text")));
        };
        Ok(Secret::new(text.trim()))
    }

    pub(crate) fn recorded(&self) -> Contents {
        lock(&self.recorded).clone()
    }

    /// Returns true if every file that the profile uses is known to be as it was at setup.
    pub(crate) fn are_unchanged(&self) -> bool {
        if lock(&self.unrecorded).have_changed() {
            return false;
        }
        self.recorded().iter().all(|(name, recorded)| {
            let current = self.read_from_disk(name);
            current.is_ok_and(|current| current == *recorded)
        })
    }
}
