//! Sealing passwords with XChaCha20-Poly1305.
//!
//! A sealed password is `csf1:KEY_ID:BASE64(nonce, ciphertext, tag)`. The table's default name and
//! the row's key are authenticated with it, so it cannot be moved to another row. The key file has
//! one `KEY_ID BASE64(key)` a line; the first seals, and all open.

use crate::row::PASSWORD;
use crate::{ParameterRow, ParameterizationError};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use csf_core::{ErrorKind, Fault, Secret, describe};
use csf_data_access::FlatFile;
use std::path::{Path, PathBuf};

const VERSION: &str = "1";
const NONCE: usize = 24;

/// The version, the key's id and the rest, if it is sealed.
fn parts(stored: &str) -> Option<(&str, &str, &str)> {
    let (version, rest) = stored.strip_prefix("csf")?.split_once(':')?;
    let (id, sealed) = rest.split_once(':')?;
    (version.parse::<u8>().is_ok() && id.len() == 8).then_some((version, id, sealed))
}

pub(crate) fn is_sealed(stored: &str) -> bool {
    parts(stored).is_some()
}

fn binding(row: &ParameterRow) -> Vec<u8> {
    format!("{}\0{}", row.kind.spec().name(), row.key()).into_bytes()
}

/// A key file as it was when it was read. What is wrong with it matters only to those who need a
/// key.
#[derive(Debug, Clone)]
pub(crate) struct Keys {
    path: PathBuf,
    lines: Result<Vec<Secret>, String>,
}

impl PartialEq for Keys {
    fn eq(&self, other: &Self) -> bool {
        match (&self.lines, &other.lines) {
            (Ok(ours), Ok(theirs)) => ours
                .iter()
                .map(Secret::expose)
                .eq(theirs.iter().map(Secret::expose)),
            (ours, theirs) => ours.as_ref().err() == theirs.as_ref().err(),
        }
    }
}

impl Keys {
    pub(crate) fn read(path: &Path) -> Self {
        let lines =
            FlatFile::new(path).search(|line| !line.trim().is_empty() && !line.starts_with('#'));
        let lines =
            lines.map(|lines| lines.into_iter().map(Secret::new).collect()).map_err(|error| match error.kind() {
                ErrorKind::NotFound => {
                    "it does not exist; copy it from where the passwords were sealed, or run `csf init`".into()
                }
                _ => std::error::Error::source(&error).map_or_else(|| error.to_string(), describe),
            });
        Self {
            path: path.into(),
            lines,
        }
    }

    /// A line for the key file, with a new key.
    pub(crate) fn generate(path: &Path) -> Result<String, ParameterizationError> {
        let (id, key) = (random::<4>(path)?, random::<32>(path)?);
        Ok(format!(
            "{:08x} {}",
            u32::from_be_bytes(id),
            BASE64.encode(key)
        ))
    }

    /// The key with this id, or the first.
    fn cipher(
        &self,
        wanted: Option<&str>,
    ) -> Result<Option<(&str, XChaCha20Poly1305)>, ParameterizationError> {
        for (number, line) in (1..).zip(
            self.lines
                .as_ref()
                .map_err(|problem| unusable(&self.path, problem))?,
        ) {
            let parsed = line
                .expose()
                .trim()
                .split_once(' ')
                .filter(|(id, _)| id.len() == 8 && !id.contains(':'));
            let parsed = parsed.and_then(|(id, key)| {
                Some((
                    id,
                    XChaCha20Poly1305::new_from_slice(&BASE64.decode(key).ok()?).ok()?,
                ))
            });
            let key = parsed.ok_or_else(|| {
                unusable(
                    &self.path,
                    format_args!("key {number} is damaged; restore the file"),
                )
            })?;
            if wanted.is_none_or(|wanted| wanted == key.0) {
                return Ok(Some(key));
            }
        }
        Ok(None)
    }

    pub(crate) fn seal(
        &self,
        row: &ParameterRow,
        password: &str,
    ) -> Result<String, ParameterizationError> {
        let (id, cipher) = self
            .cipher(None)?
            .ok_or_else(|| unusable(&self.path, "it holds no key"))?;
        let nonce = random::<NONCE>(&self.path)?;
        let sealed = cipher.encrypt(
            &XNonce::from(nonce),
            Payload {
                msg: password.as_bytes(),
                aad: &binding(row),
            },
        );
        let sealed = sealed.map_err(|_| row.bad(PASSWORD, "it is too long"))?;
        Ok(format!(
            "csf{VERSION}:{id}:{}",
            BASE64.encode([&nonce[..], &sealed].concat())
        ))
    }

    /// The row's password, whether it is sealed or clear.
    pub(crate) fn open(&self, row: &ParameterRow) -> Result<Option<Secret>, ParameterizationError> {
        let Some((version, id, sealed)) = row.password().and_then(parts) else {
            return Ok(row.password().map(Secret::new));
        };
        if version != VERSION {
            return Err(row.bad(
                PASSWORD,
                "it was sealed by a newer version of CSF; upgrade this program",
            ));
        }
        let Some((_, cipher)) = self.cipher(Some(id))? else {
            let path = self.path.display();
            return Err(row.bad(
                PASSWORD,
                format!("it is sealed with key {id}, which {path} lacks; restore that key, or set it anew"),
            ));
        };
        let opened = BASE64.decode(sealed).ok().and_then(|bytes| {
            let (nonce, msg) = bytes.split_first_chunk::<NONCE>()?;
            String::from_utf8(
                cipher
                    .decrypt(
                        &XNonce::from(*nonce),
                        Payload {
                            msg,
                            aad: &binding(row),
                        },
                    )
                    .ok()?,
            )
            .ok()
        });
        let problem = "it does not open: it was altered or copied from another row, or the key is wrong; set it anew";
        opened
            .map(Secret::new)
            .map(Some)
            .ok_or_else(|| row.bad(PASSWORD, problem))
    }
}

fn unusable(path: &Path, problem: impl std::fmt::Display) -> ParameterizationError {
    ParameterizationError::KeyFile {
        path: path.into(),
        problem: problem.to_string(),
    }
}

fn random<const N: usize>(path: &Path) -> Result<[u8; N], ParameterizationError> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map(|()| bytes)
        .map_err(|error| unusable(path, format_args!("no randomness: {error}")))
}
