//! The files that a profile names. Setting up notes each, so that an unchanged profile is known for
//! one, and so that its last good copy is whole.

use csf_core::internal::lock;
use csf_core::internal::text::cut;
use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const LARGEST_MIB: u64 = 16;

pub(crate) type Contents = BTreeMap<String, Vec<u8>>;

#[derive(Debug)]
pub(crate) struct Files {
    pub(crate) folder: PathBuf,
    profiles: PathBuf,
    noted: Mutex<Contents>,
    has_unnoted: AtomicBool,
}

pub(crate) fn read_limited(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match std::fs::File::open(path)?
        .take((LARGEST_MIB << 20) + 1)
        .read_to_end(&mut bytes)? as u64
    {
        length if length > LARGEST_MIB << 20 => Err(io::Error::other(format!(
            "it is larger than the limit of {LARGEST_MIB} MiB"
        ))),
        _ => Ok(bytes),
    }
}

fn named(name: &str, error: io::Error) -> io::Error {
    io::Error::new(
        error.kind(),
        format!("cannot read {}: {error}", cut(name, 200)),
    )
}

pub(crate) fn outside(name: &str) -> io::Error {
    named(
        name,
        io::Error::new(
            io::ErrorKind::PermissionDenied,
            "it is no file inside the folder of the profiles",
        ),
    )
}

impl Files {
    /// The files beside `profiles`. Those in `known` are not read again.
    pub(crate) fn new(profiles: &Path, known: Contents) -> Self {
        Self {
            folder: profiles.parent().unwrap_or(profiles).into(),
            profiles: profiles.into(),
            noted: known.into(),
            has_unnoted: false.into(),
        }
    }

    fn read_now(&self, name: &str) -> io::Result<Vec<u8>> {
        let path = csf_data_access::internal::confine(
            name,
            &self.folder,
            std::slice::from_ref(&self.folder),
        )
        .map_err(|_| outside(name))?;
        // A payload may choose what a stylesheet reads, and profiles may hold credentials.
        if path.canonicalize().is_ok_and(|path| {
            self.profiles
                .canonicalize()
                .is_ok_and(|profiles| profiles == path)
        }) {
            return Err(named(
                name,
                io::Error::new(io::ErrorKind::PermissionDenied, "it holds the profiles"),
            ));
        }
        read_limited(&path).map_err(|error| named(name, error))
    }

    /// As it was at the setup, if it was read then.
    pub(crate) fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        let noted = lock(&self.noted).get(name).cloned();
        noted.map_or_else(|| self.read_now(name), Ok)
    }

    pub(crate) fn read_and_note(&self, name: &str) -> io::Result<Vec<u8>> {
        self.read(name)
            .inspect(|bytes| drop(lock(&self.noted).insert(name.into(), bytes.clone())))
    }

    /// Where a key or a certificate is. It may lie anywhere, and no copy is made.
    pub(crate) fn elsewhere(&self, name: &str) -> PathBuf {
        self.has_unnoted.store(true, Relaxed);
        self.folder.join(name)
    }

    pub(crate) fn read_secret(&self, name: &str) -> io::Result<csf_core::Secret> {
        let bytes = read_limited(&self.elsewhere(name)).map_err(|error| named(name, error))?;
        let text = csf_core::internal::text::decode_unicode(&bytes)
            .ok_or_else(|| named(name, io::Error::other("it is not text")))?;
        Ok(csf_core::Secret::new(text.trim()))
    }

    pub(crate) fn noted(&self) -> Contents {
        lock(&self.noted).clone()
    }

    pub(crate) fn are_unchanged(&self) -> bool {
        !self.has_unnoted.load(Relaxed)
            && self
                .noted()
                .iter()
                .all(|(name, bytes)| self.read_now(name).is_ok_and(|now| now == *bytes))
    }
}
