//! Bytes on their way in and out, unchanged.

use crate::output::Output;
use anyhow::Context;
use base64::Engine;
use serde_json::Value;
use std::ffi::OsString;
use std::io::{self, Read, Write};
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
    /// It stops one byte past the limit, which is enough for the payload to be refused.
    pub(super) fn read(self, limit: usize) -> anyhow::Result<Vec<u8>> {
        if let Some(text) = self.text.filter(|text| text != "-") {
            return Ok(text.into_encoded_bytes());
        }
        let (mut bytes, file) = (Vec::new(), self.file.unwrap_or_else(|| "-".into()));
        let read = super::json_lines::open(&file)?
            .take(limit as u64 + 1)
            .read_to_end(&mut bytes);
        read.map(|_| bytes)
            .with_context(|| format!("cannot read {}", file.display()))
    }
}

/// Adds it to an object as `body` if it is text, and otherwise as `bytes` in Base64.
pub(super) fn with_body(mut object: Value, bytes: &[u8]) -> Value {
    match std::str::from_utf8(bytes) {
        Ok(text) => object["body"] = text.into(),
        Err(_) => {
            object["bytes"] = base64::engine::general_purpose::STANDARD
                .encode(bytes)
                .into()
        }
    }
    object
}

/// The bytes alone, or with `--json` in the object. Only a terminal gets them escaped.
pub(super) fn print(output: Output, object: Value, bytes: &[u8]) -> io::Result<()> {
    if output.json || io::IsTerminal::is_terminal(&io::stdout()) {
        return output.show(
            &with_body(object, bytes),
            String::from_utf8_lossy(bytes).lines().map(String::from),
        );
    }
    let mut out = io::stdout().lock();
    out.write_all(bytes).and_then(|()| out.flush())
}
