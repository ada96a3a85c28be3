//! Authenticated encryption with XChaCha20-Poly1305.
//!
//! | Bytes | Content |
//! |---|---|
//! | 4 | `CSFE` |
//! | 1 | the version, 1 |
//! | 1 | the length of the key's id |
//! | … | the key's id; all up to here is the associated data |
//! | 24 | a random nonce |
//! | … | the ciphertext, and its tag of 16 bytes |

use super::{Plugin, Setup, Step, is_execute_or_one_of};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use csf_core::Cause;

const MAGIC: &[u8] = b"CSFE";
const VERSION: u8 = 1;
const NONCE: usize = 24;

/// The first key encrypts, and all decrypt.
pub(super) struct Crypt(Vec<(String, XChaCha20Poly1305)>);

impl Crypt {
    pub(super) fn new(setup: &Setup<'_>) -> Result<Self, Cause> {
        setup.params.allow_only(&["key_file", "key_id"])?;
        let (file, mut keys) = (setup.params.required("key_file")?, Vec::new());
        let text = setup.files.read_secret(file)?;
        for line in text
            .expose()
            .split(['\n', '\r'])
            .map(str::trim)
            .filter(|line| !line.is_empty() && !line.starts_with('#'))
        {
            let parsed = line
                .split_once(char::is_whitespace)
                .filter(|(id, _)| id.len() <= 32);
            let key = parsed.and_then(|(id, key)| {
                Some((
                    id.to_owned(),
                    XChaCha20Poly1305::new_from_slice(&BASE64.decode(key.trim()).ok()?).ok()?,
                ))
            });
            keys.push(key.ok_or_else(|| {
                format!(
                    "key {} of {file} must be an id of up to 32 bytes, a space, and 32 bytes in Base64",
                    keys.len() + 1
                )
            })?);
        }
        let first = keys
            .iter()
            .position(|(id, _)| setup.param("key_id").is_none_or(|wanted| wanted == id));
        let first = first.ok_or_else(|| {
            format!(
                "{file} has no key {}",
                setup.param("key_id").unwrap_or("at all")
            )
        })?;
        keys.swap(0, first);
        Ok(Self(keys))
    }

    fn encrypt(&self, payload: &[u8]) -> Result<Vec<u8>, Cause> {
        let ((id, cipher), mut nonce) = (&self.0[0], [0; NONCE]);
        getrandom::fill(&mut nonce).map_err(|error| format!("no randomness: {error}"))?;
        let header = [MAGIC, &[VERSION, id.len() as u8], id.as_bytes()].concat();
        let sealed = cipher
            .encrypt(
                &XNonce::from(nonce),
                Payload {
                    msg: payload,
                    aad: &header,
                },
            )
            .map_err(|_| "it is too long")?;
        Ok([&header, &nonce[..], &sealed].concat())
    }

    fn decrypt(&self, payload: &[u8]) -> Result<Vec<u8>, Cause> {
        const CUT_SHORT: &str = "it is cut short";
        let (id, rest) = match payload
            .strip_prefix(MAGIC)
            .ok_or("it was not encrypted by this plugin")?
        {
            [VERSION, length, rest @ ..] => {
                rest.split_at_checked((*length).into()).ok_or(CUT_SHORT)?
            }
            [_, _, ..] => {
                return Err(
                    "it has been altered, or was encrypted by a newer version of CSF".into(),
                );
            }
            _ => return Err(CUT_SHORT.into()),
        };
        let (aad, (nonce, msg)) = (
            &payload[..payload.len() - rest.len()],
            rest.split_first_chunk::<NONCE>().ok_or(CUT_SHORT)?,
        );
        let missing = || {
            format!(
                "it needs the key {}, which the key file lacks",
                id.escape_ascii()
            )
        };
        let (_, cipher) = self
            .0
            .iter()
            .find(|(known, _)| known.as_bytes() == id)
            .ok_or_else(missing)?;
        Ok(cipher
            .decrypt(&XNonce::from(*nonce), Payload { msg, aad })
            .map_err(|_| "it has been altered, or the key is wrong")?)
    }
}

impl Plugin for Crypt {
    fn run(&self, step: &Step<'_>, payload: Vec<u8>) -> Result<Vec<u8>, Cause> {
        if step.is_encoding("encrypt") {
            self.encrypt(&payload)
        } else {
            self.decrypt(&payload)
        }
    }

    fn has_method(&self, method: &str) -> bool {
        is_execute_or_one_of(method, &["encrypt", "decrypt"])
    }
}
