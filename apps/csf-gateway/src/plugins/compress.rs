use super::{Plugin, Setup, Step, is_execute_or_one_of};
use csf_core::Cause;
use std::io::Read;

pub(super) struct Compression {
    is_gzip: bool,
    level: u8,
    limit: usize,
}

impl Compression {
    pub(super) fn gzip(setup: &Setup<'_>) -> Result<Self, Cause> {
        setup.params.allow_only(&["level"])?;
        Ok(Self {
            is_gzip: true,
            level: setup.params.number("level", 1..=9, 6)? as u8,
            limit: setup.max_payload(),
        })
    }

    pub(super) fn zstd(setup: &Setup<'_>) -> Result<Self, Cause> {
        setup.params.allow_only(&["level"])?;
        Ok(Self {
            is_gzip: false,
            level: setup.params.number("level", 1..=19, 3)? as u8,
            limit: setup.max_payload(),
        })
    }
}

impl Plugin for Compression {
    fn run(&self, step: &Step<'_>, payload: Vec<u8>) -> Result<Vec<u8>, Cause> {
        let (payload, mut result) = (payload.as_slice(), Vec::new());
        let reader: Box<dyn Read> = match (step.is_encoding("compress"), self.is_gzip) {
            (true, true) => Box::new(flate2::bufread::GzEncoder::new(
                payload,
                flate2::Compression::new(self.level.into()),
            )),
            (true, false) => {
                let mut encoder = zstd::bulk::Compressor::new(self.level.into())?;
                encoder.include_checksum(true)?;
                return Ok(encoder.compress(payload)?);
            }
            (false, _) if payload.is_empty() => {
                return Err("it does not unpack: it is empty".into());
            }
            (false, true) => Box::new(flate2::bufread::MultiGzDecoder::new(payload)),
            (false, false) => Box::new(zstd::stream::read::Decoder::with_buffer(payload)?),
        };
        match reader.take(self.limit as u64 + 1).read_to_end(&mut result) {
            Ok(length) if length > self.limit => {
                Err(format!("it gives more than the limit of {} MiB", self.limit >> 20).into())
            }
            Ok(_) => Ok(result),
            Err(error) => Err(format!("it does not unpack: {error}").into()),
        }
    }

    fn has_method(&self, method: &str) -> bool {
        is_execute_or_one_of(method, &["compress", "decompress"])
    }
}
