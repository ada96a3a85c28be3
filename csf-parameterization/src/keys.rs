//! Seals passwords, which means that it encrypts and authenticates them with XChaCha20-Poly1305.
//!
//! A sealed password is `csf1:KEY_ID:BASE64(nonce, ciphertext, tag)`. The table's default name and
//! the row's key are authenticated with it, so it cannot be moved to another row.
//!
//! Each line of the key file is `KEY_ID BASE64(key)`. The first key seals new passwords, and any
//! key can open the passwords that were sealed with it.

use crate::row::PASSWORD;
use crate::{ParameterRow, ParameterizationError};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use csf_core::{ErrorKind, Fault, Secret, describe};
use csf_data_access::{DataAccessError, FlatFile};
use std::error::Error;
use std::path::{Path, PathBuf};

const VERSION: &str = "1";
const KEY_ID_BYTES: usize = 8;
const KEY_BYTES: usize = 32;
const NONCE_BYTES: usize = 24;

/// The parts of a sealed password.
struct SealedPassword<'a> {
    version: &'a str,
    key_id: &'a str,
    /// The nonce, the ciphertext and the tag, in Base64.
    data: &'a str,
}

impl<'a> SealedPassword<'a> {
    /// Returns `None` if `stored` is a password in clear text.
    fn parse(stored: &'a str) -> Option<Self> {
        let (version, rest) = stored.strip_prefix("csf")?.split_once(':')?;
        let (key_id, data) = rest.split_once(':')?;
        if version.parse::<u8>().is_err() || key_id.len() != KEY_ID_BYTES {
            return None;
        }
        Some(Self {
            version,
            key_id,
            data,
        })
    }
}

pub(crate) fn is_sealed(stored: &str) -> bool {
    SealedPassword::parse(stored).is_some()
}

/// One line of the key file.
struct Key<'a> {
    id: &'a str,
    cipher: XChaCha20Poly1305,
}

impl<'a> Key<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (id, encoded) = line.trim().split_once(' ')?;
        if id.len() != KEY_ID_BYTES || id.contains(':') {
            return None;
        }
        let bytes = BASE64.decode(encoded).ok()?;
        let cipher = XChaCha20Poly1305::new_from_slice(&bytes).ok()?;
        Some(Self { id, cipher })
    }

    /// Returns `None` if `data` was not sealed with this key for this row.
    fn decrypt(&self, row: &ParameterRow, data: &str) -> Option<String> {
        let bytes = BASE64.decode(data).ok()?;
        let (nonce, ciphertext) = bytes.split_first_chunk::<NONCE_BYTES>()?;
        let payload = Payload {
            msg: ciphertext,
            aad: &associated_data(row),
        };
        let password = self.cipher.decrypt(&XNonce::from(*nonce), payload).ok()?;
        String::from_utf8(password).ok()
    }
}

/// Returns the data that binds a sealed password to its row.
fn associated_data(row: &ParameterRow) -> Vec<u8> {
    format!("{}\0{}", row.kind.spec().name(), row.key()).into_bytes()
}

/// The key file as it was when it was read.
///
/// A problem with the file is kept, and becomes an error only when a key is needed. A site that has
/// no sealed passwords therefore needs no key file.
#[derive(Debug, Clone)]
pub(crate) struct Keys {
    path: PathBuf,
    lines: Result<Vec<Secret>, String>,
}

impl PartialEq for Keys {
    fn eq(&self, other: &Self) -> bool {
        match (&self.lines, &other.lines) {
            (Ok(left), Ok(right)) => {
                let left = left.iter().map(Secret::expose);
                let right = right.iter().map(Secret::expose);
                left.eq(right)
            }
            (Err(left), Err(right)) => left == right,
            _ => false,
        }
    }
}

impl Keys {
    pub(crate) fn read(path: &Path) -> Self {
        let is_key = |line: &str| !line.trim().is_empty() && !line.starts_with('#');
        let lines = match FlatFile::new(path).search(is_key) {
            Ok(lines) => Ok(lines.into_iter().map(Secret::new).collect()),
            Err(error) => Err(describe_read_error(&error)),
        };
        Self {
            path: path.into(),
            lines,
        }
    }

    /// Generates a key, and returns it as a line for the key file. `path` is only for the error.
    pub(crate) fn generate(path: &Path) -> Result<String, ParameterizationError> {
        let id = u32::from_be_bytes(random_bytes(path)?);
        let key = random_bytes::<KEY_BYTES>(path)?;
        Ok(format!("{id:08x} {}", BASE64.encode(key)))
    }

    /// Returns the key with this id, or the first key if no id is given.
    fn find_key(&self, id: Option<&str>) -> Result<Option<Key<'_>>, ParameterizationError> {
        let lines = match &self.lines {
            Ok(lines) => lines,
            Err(problem) => return Err(key_file_error(&self.path, problem)),
        };
        for (number, line) in (1..).zip(lines) {
            let Some(key) = Key::parse(line.expose()) else {
                let problem = format!("key {number} is damaged; restore the file");
                return Err(key_file_error(&self.path, problem));
            };
            if id.is_none_or(|id| id == key.id) {
                return Ok(Some(key));
            }
        }
        Ok(None)
    }

    /// Seals `password` for `row` with the first key.
    pub(crate) fn seal(
        &self,
        row: &ParameterRow,
        password: &str,
    ) -> Result<String, ParameterizationError> {
        let Some(key) = self.find_key(None)? else {
            return Err(key_file_error(&self.path, "it holds no key"));
        };
        let nonce = random_bytes::<NONCE_BYTES>(&self.path)?;
        let payload = Payload {
            msg: password.as_bytes(),
            aad: &associated_data(row),
        };
        let Ok(ciphertext) = key.cipher.encrypt(&XNonce::from(nonce), payload) else {
            return Err(row.column_error(PASSWORD, "it is too long"));
        };
        let data = BASE64.encode([&nonce[..], &ciphertext].concat());
        Ok(format!("csf{VERSION}:{}:{data}", key.id))
    }

    /// Returns the row's password in clear text, whether or not it is stored sealed.
    pub(crate) fn open(&self, row: &ParameterRow) -> Result<Option<Secret>, ParameterizationError> {
        let Some(stored) = row.password() else {
            return Ok(None);
        };
        let Some(sealed) = SealedPassword::parse(stored) else {
            return Ok(Some(Secret::new(stored)));
        };
        if sealed.version != VERSION {
            let problem = "it was sealed by a newer version of CSF; upgrade this program";
            return Err(row.column_error(PASSWORD, problem));
        }
        let Some(key) = self.find_key(Some(sealed.key_id))? else {
            let problem = format!(
                "it is sealed with key {}, which {} lacks; \
                 restore that key, or set the password again",
                sealed.key_id,
                self.path.display()
            );
            return Err(row.column_error(PASSWORD, problem));
        };
        let Some(password) = key.decrypt(row, sealed.data) else {
            let problem = "it does not open: it was altered or copied from another row, \
                or the key is wrong; set the password again";
            return Err(row.column_error(PASSWORD, problem));
        };
        Ok(Some(Secret::new(password)))
    }
}

/// Describes the cause without the file's path, which the final error names already.
fn describe_read_error(error: &DataAccessError) -> String {
    if error.kind() == ErrorKind::NotFound {
        let problem =
            "it does not exist; copy it from where the passwords were sealed, or run `csf init`";
        return problem.into();
    }
    match error.source() {
        Some(cause) => describe(cause),
        None => error.to_string(),
    }
}

fn key_file_error(path: &Path, problem: impl Into<String>) -> ParameterizationError {
    ParameterizationError::KeyFile {
        path: path.into(),
        problem: problem.into(),
    }
}

fn random_bytes<const N: usize>(path: &Path) -> Result<[u8; N], ParameterizationError> {
    let mut bytes = [0; N];
    match getrandom::fill(&mut bytes) {
        Ok(()) => Ok(bytes),
        Err(error) => Err(key_file_error(path, format!("no randomness: {error}"))),
    }
}
