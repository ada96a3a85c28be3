//! Reads and prints the payloads of messages without changing their bytes.

use super::input;
use crate::output::Output;
use anyhow::Context;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde_json::Value;
use std::ffi::OsString;
use std::io::{self, IsTerminal, Read, Write};
use std::path::PathBuf;

#[derive(clap::Args)]
pub(crate) struct Payload {
    /// The payload [default: standard input]
    text: Option<OsString>,
    /// Take the payload from this file
    #[arg(long, conflicts_with = "text")]
    file: Option<PathBuf>,
}

impl Payload {
    /// Returns the payload from the argument, the file or standard input. Reading stops one byte
    /// past `max_bytes`, which is enough for the payload to be refused later.
    pub(super) fn read(self, max_bytes: usize) -> anyhow::Result<Vec<u8>> {
        if let Some(text) = self.text
            && text != "-"
        {
            return Ok(text.into_encoded_bytes());
        }
        let path = self.file.unwrap_or_else(|| "-".into());
        let mut bytes = Vec::new();
        input::open(&path)?
            .take(max_bytes as u64 + 1)
            .read_to_end(&mut bytes)
            .with_context(|| format!("cannot read {}", path.display()))?;
        Ok(bytes)
    }
}

/// Adds a payload to a JSON object: as `body` if it is UTF-8, and otherwise as `bytes` in Base64.
pub(super) fn with_payload(mut object: Value, payload: &[u8]) -> Value {
    match std::str::from_utf8(payload) {
        Ok(text) => object["body"] = text.into(),
        Err(_) => object["bytes"] = BASE64.encode(payload).into(),
    }
    object
}

/// Prints a payload. With `--json` it is printed as a field of `metadata`. Otherwise it is printed
/// alone, and is escaped only if the output is a terminal.
pub(super) fn print_payload(output: Output, metadata: Value, payload: &[u8]) -> io::Result<()> {
    if output.json || io::stdout().is_terminal() {
        let text = String::from_utf8_lossy(payload);
        let lines = text.lines().map(String::from);
        return output.show(&with_payload(metadata, payload), lines);
    }
    let mut stdout = io::stdout().lock();
    stdout.write_all(payload)?;
    stdout.flush()
}
