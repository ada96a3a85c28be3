//! Hashing and verifying passwords, by Argon2id with 19 MiB and two passes.

use crate::WebError;
use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use csf_core::Secret;

const PASSWORD_CHARS: std::ops::RangeInclusive<usize> = 8..=1000;

/// Checks the length of a new password, and hashes it on a blocking thread.
pub(super) async fn hash(password: &Secret) -> Result<String, WebError> {
    if !PASSWORD_CHARS.contains(&password.expose().chars().count()) {
        return Err(WebError::invalid("a password has 8 to 1,000 characters"));
    }
    let password = password.clone();
    let hashing = tokio::task::spawn_blocking(move || {
        let hash = Argon2::default().hash_password(password.expose().as_bytes());
        hash.map(|hash| hash.to_string())
    });
    let hash = hashing.await.map_err(WebError::no_threads)?;
    hash.map_err(|_| WebError::NoRandomness)
}

/// Returns true if the password matches the hash. Without a hash it still hashes the password, so
/// that an unknown name takes as long as a wrong password.
pub(super) fn verify(password: &Secret, hash: Option<&str>) -> bool {
    let argon2 = Argon2::default();
    let password = password.expose().as_bytes();
    match hash.and_then(|hash| PasswordHash::new(hash).ok()) {
        Some(hash) => argon2.verify_password(password, &hash).is_ok(),
        None => {
            let _ = std::hint::black_box(argon2.hash_password(password));
            false
        }
    }
}
