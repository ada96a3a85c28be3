//! The keys by which a repeated request or update is recognised.

use csf_message_handling::EventId;

/// Hashes a list of texts. The result is stored in the tables, so this must never change.
pub(crate) fn stable_hash(parts: &[&str]) -> String {
    let joined: String = parts
        .iter()
        .map(|part| format!("{}:{part}", part.len()))
        .collect();
    format!("{:032x}", xxhash_rust::xxh3::xxh3_128(joined.as_bytes()))
}

/// Returns the key under which a request is stored. It is unique if the caller gave no key.
///
/// The key covers the content too, because a form that is changed and sent again is a new request.
pub(crate) fn idempotency_key(callers_key: Option<&str>, content: &[&str]) -> String {
    match callers_key {
        Some(key) => stable_hash(&[&[key], content].concat()),
        None => EventId::generate().to_string(),
    }
}
