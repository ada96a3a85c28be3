//! The plugin `crypt`: authenticated encryption with XChaCha20-Poly1305.
//!
//! An encrypted payload has this layout:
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
const NONCE_BYTES: usize = 24;
const MAX_KEY_ID_BYTES: usize = 32;

struct Key {
    id: String,
    cipher: XChaCha20Poly1305,
}

impl Key {
    /// Parses a line of the key file: an id, white space, and the key in Base64.
    fn parse(line: &str) -> Option<Self> {
        let (id, encoded) = line.split_once(char::is_whitespace)?;
        if id.len() > MAX_KEY_ID_BYTES {
            return None;
        }
        let bytes = BASE64.decode(encoded.trim()).ok()?;
        Some(Self {
            id: id.to_owned(),
            cipher: XChaCha20Poly1305::new_from_slice(&bytes).ok()?,
        })
    }
}

pub(super) struct Crypt {
    /// There is at least one key. The first one encrypts, and any of them can decrypt.
    keys: Vec<Key>,
}

impl Crypt {
    pub(super) fn new(setup: &Setup<'_>) -> Result<Self, Cause> {
        setup.params.allow_only(&["key_file", "key_id"])?;
        let file = setup.params.required("key_file")?;
        let text = setup.files.read_secret(file)?;
        let mut keys = Vec::new();
        for line in text.expose().split(['\n', '\r']).map(str::trim) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let Some(key) = Key::parse(line) else {
                let number = keys.len() + 1;
                let problem = format!(
                    "key {number} of {file} must be an id of up to {MAX_KEY_ID_BYTES} bytes, \
                     a space, and 32 bytes in Base64"
                );
                return Err(problem.into());
            };
            keys.push(key);
        }
        let wanted_id = setup.param("key_id");
        let is_wanted = |key: &Key| wanted_id.is_none_or(|id| id == key.id);
        let Some(position) = keys.iter().position(is_wanted) else {
            return Err(format!("{file} has no key {}", wanted_id.unwrap_or("at all")).into());
        };
        keys.swap(0, position);
        Ok(Self { keys })
    }

    fn encrypt(&self, payload: &[u8]) -> Result<Vec<u8>, Cause> {
        let Key { id, cipher } = &self.keys[0];
        let mut nonce = [0; NONCE_BYTES];
        getrandom::fill(&mut nonce).map_err(|error| format!("no randomness: {error}"))?;
        let header = [MAGIC, &[VERSION, id.len() as u8], id.as_bytes()].concat();
        let input = Payload {
            msg: payload,
            aad: &header,
        };
        let ciphertext = cipher
            .encrypt(&XNonce::from(nonce), input)
            .map_err(|_| "it is too long")?;
        Ok([&header, &nonce[..], &ciphertext].concat())
    }

    fn decrypt(&self, payload: &[u8]) -> Result<Vec<u8>, Cause> {
        const TRUNCATED: &str = "it is cut short";
        let Some(after_magic) = payload.strip_prefix(MAGIC) else {
            return Err("it was not encrypted by this plugin".into());
        };
        let [version, id_length, rest @ ..] = after_magic else {
            return Err(TRUNCATED.into());
        };
        if *version != VERSION {
            return Err("it has been altered, or was encrypted by a newer version of CSF".into());
        }
        let id_length = usize::from(*id_length);
        let (id, body) = rest.split_at_checked(id_length).ok_or(TRUNCATED)?;
        let header = &payload[..payload.len() - body.len()];
        let (nonce, ciphertext) = body.split_first_chunk::<NONCE_BYTES>().ok_or(TRUNCATED)?;
        let Some(key) = self.keys.iter().find(|key| key.id.as_bytes() == id) else {
            let id = id.escape_ascii();
            return Err(format!("it needs the key {id}, which the key file lacks").into());
        };
        let input = Payload {
            msg: ciphertext,
            aad: header,
        };
        let plaintext = key.cipher.decrypt(&XNonce::from(*nonce), input);
        plaintext.map_err(|_| "it has been altered, or the key is wrong".into())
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
