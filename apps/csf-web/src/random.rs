//! Random secrets, of which only a hash is stored. Such a secret cannot be guessed, so a fast hash
//! is enough.

use crate::WebError;
use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use csf_core::Secret;

/// Returns `prefix`, followed by 32 random bytes in Base64.
pub(crate) fn secret(prefix: &str) -> Result<Secret, WebError> {
    let mut bytes = [0; 32];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| WebError::NoRandomness)?;
    let encoded = URL_SAFE_NO_PAD.encode(bytes);
    Ok(Secret::new(format!("{prefix}{encoded}")))
}

/// Returns the SHA-256 of a text in Base64.
pub(crate) fn hash(text: &str) -> String {
    URL_SAFE_NO_PAD.encode(digest(&SHA256, text.as_bytes()))
}
