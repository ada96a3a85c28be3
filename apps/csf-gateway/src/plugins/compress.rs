//! The plugins `gzip` and `zstd`.

use super::{Plugin, Setup, Step, is_execute_or_one_of};
use csf_core::Cause;
use flate2::bufread::{GzEncoder, MultiGzDecoder};
use std::io::Read;

enum Format {
    Gzip,
    Zstd,
}

pub(super) struct Compression {
    format: Format,
    level: u8,
    max_bytes: usize,
}

impl Compression {
    pub(super) fn gzip(setup: &Setup<'_>) -> Result<Self, Cause> {
        setup.params.allow_only(&["level"])?;
        Ok(Self {
            format: Format::Gzip,
            level: setup.params.number("level", 1..=9)?.unwrap_or(6) as u8,
            max_bytes: setup.max_payload(),
        })
    }

    pub(super) fn zstd(setup: &Setup<'_>) -> Result<Self, Cause> {
        setup.params.allow_only(&["level"])?;
        Ok(Self {
            format: Format::Zstd,
            level: setup.params.number("level", 1..=19)?.unwrap_or(3) as u8,
            max_bytes: setup.max_payload(),
        })
    }

    fn compress(&self, payload: &[u8]) -> Result<Vec<u8>, Cause> {
        match self.format {
            Format::Gzip => {
                let level = flate2::Compression::new(self.level.into());
                self.read_limited(GzEncoder::new(payload, level))
            }
            Format::Zstd => {
                let mut encoder = zstd::bulk::Compressor::new(self.level.into())?;
                encoder.include_checksum(true)?;
                Ok(encoder.compress(payload)?)
            }
        }
    }

    fn decompress(&self, payload: &[u8]) -> Result<Vec<u8>, Cause> {
        if payload.is_empty() {
            return Err("it does not unpack: it is empty".into());
        }
        match self.format {
            Format::Gzip => self.read_limited(MultiGzDecoder::new(payload)),
            Format::Zstd => self.read_limited(zstd::stream::read::Decoder::with_buffer(payload)?),
        }
    }

    /// Stops reading just past the limit, so that a small payload cannot expand to fill the memory.
    fn read_limited(&self, reader: impl Read) -> Result<Vec<u8>, Cause> {
        let mut result = Vec::new();
        let mut reader = reader.take(self.max_bytes as u64 + 1);
        if let Err(error) = reader.read_to_end(&mut result) {
            return Err(format!("it does not unpack: {error}").into());
        }
        if result.len() > self.max_bytes {
            let max_mib = self.max_bytes >> 20;
            return Err(format!("it gives more than the limit of {max_mib} MiB").into());
        }
        Ok(result)
    }
}

impl Plugin for Compression {
    fn run(&self, step: &Step<'_>, payload: Vec<u8>) -> Result<Vec<u8>, Cause> {
        if step.is_encoding("compress") {
            self.compress(&payload)
        } else {
            self.decompress(&payload)
        }
    }

    fn has_method(&self, method: &str) -> bool {
        is_execute_or_one_of(method, &["compress", "decompress"])
    }
}
