//! Reads from files and from standard input.

use anyhow::Context;
use csf_core::internal::text::decode_unicode;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const MAX_PASSWORD_BYTES: usize = 64 << 10;

pub(super) type Input = Box<dyn Read + Send>;

/// Opens a file, or standard input if the path is `-`.
pub(super) fn open(path: &Path) -> anyhow::Result<Input> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin()));
    }
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(Box::new(file))
}

/// Reads a password from standard input, and removes the line breaks at its end.
pub(super) fn read_password() -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    let mut limited_stdin = io::stdin().take(MAX_PASSWORD_BYTES as u64 + 1);
    limited_stdin.read_to_end(&mut bytes)?;
    anyhow::ensure!(
        bytes.len() <= MAX_PASSWORD_BYTES,
        "the password is longer than the limit of 64 KiB"
    );
    let text = decode_unicode(&bytes).context("the password is not UTF-8")?;
    let password = text.trim_end_matches(['\r', '\n']);
    anyhow::ensure!(!password.is_empty(), "standard input holds no password");
    Ok(password.into())
}
