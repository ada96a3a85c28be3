//! How a payload is delimited on a TCP connection.
//!
//! A frame here is one payload with its delimiters. It is unrelated to a frame of events.

use super::Failure;
use csf_core::ErrorKind;
use std::pin::Pin;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

/// How the receiver knows where a payload ends.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Framing {
    /// The sender closes its side of the connection.
    Close,
    /// The payload's length comes first, as a big-endian number of this many bytes.
    LengthPrefix(usize),
    /// The payload stands between `start` and `end`, and cannot contain the first byte of `end`.
    Delimited {
        start: &'static [u8],
        end: &'static [u8],
    },
}

impl Framing {
    pub(super) const LINE: Self = Self::Delimited {
        start: b"",
        end: b"\n",
    };
    /// The framing that HL7 uses.
    pub(super) const MLLP: Self = Self::Delimited {
        start: b"\x0b",
        end: b"\x1c\r",
    };

    /// Parses the parameter `framing`, in any letter case.
    pub(super) fn from_name(name: &str) -> Result<Self, &'static str> {
        match name.to_ascii_lowercase().as_str() {
            "close" => Ok(Self::Close),
            "length16" => Ok(Self::LengthPrefix(2)),
            "length32" => Ok(Self::LengthPrefix(4)),
            "line" => Ok(Self::LINE),
            "mllp" => Ok(Self::MLLP),
            _ => Err("the Param framing is one of close, length16, length32, line, mllp"),
        }
    }

    /// Returns the frame for a payload. Fails if this framing cannot carry the payload.
    pub(super) fn wrap(self, payload: &[u8]) -> Result<Vec<u8>, Failure> {
        match self {
            Self::Close => Ok(payload.into()),
            Self::LengthPrefix(prefix_bytes) => {
                let length = payload.len() as u64;
                let big_endian = length.to_be_bytes();
                let (overflow, prefix) = big_endian.split_at(big_endian.len() - prefix_bytes);
                if overflow.iter().any(|byte| *byte != 0) {
                    let problem =
                        format!("a payload of {length} bytes is too long for its framing");
                    return Err(Failure::new(ErrorKind::InvalidInput, problem));
                }
                Ok([prefix, payload].concat())
            }
            Self::Delimited { start, end } => {
                let payload = payload.strip_suffix(end).unwrap_or(payload);
                let end_byte = end[0];
                if payload.contains(&end_byte) {
                    let problem = format!(
                        "the payload holds the byte {end_byte:#04x}, which would end its frame"
                    );
                    return Err(Failure::new(ErrorKind::InvalidInput, problem));
                }
                Ok([start, payload, end].concat())
            }
        }
    }

    /// Waits for the start of a frame. Returns false if the other side closes the connection first.
    pub(super) async fn wait_for_frame(
        self,
        stream: &mut (impl AsyncBufRead + Unpin),
    ) -> std::io::Result<bool> {
        loop {
            match stream.fill_buf().await {
                // This is the end of the frame before.
                Ok([b'\r' | b'\n', ..]) if self == Self::MLLP => Pin::new(&mut *stream).consume(1),
                Ok(bytes) => return Ok(!bytes.is_empty()),
                // Many peers end TLS without close_notify, which cuts nothing off between frames.
                Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => {
                    return Ok(false);
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Reads one frame, and returns its payload. The payload is empty if the other side closes the
    /// connection before a frame begins.
    pub(super) async fn read(
        self,
        stream: &mut (impl AsyncBufRead + Unpin),
        max_bytes: usize,
    ) -> Result<Vec<u8>, Failure> {
        if !self.wait_for_frame(stream).await? {
            return Ok(Vec::new());
        }
        let payload = match self {
            Self::Close => read_up_to(stream, max_bytes as u64 + 1).await?,
            Self::LengthPrefix(prefix_bytes) => {
                read_length_prefixed(stream, prefix_bytes, max_bytes).await?
            }
            Self::Delimited { start, end } => {
                read_delimited(stream, start, end[0], max_bytes).await?
            }
        };
        if payload.len() > max_bytes {
            return Err(Failure::reply_too_large(max_bytes));
        }
        Ok(payload)
    }
}

fn truncated_frame() -> Failure {
    Failure::unavailable("the connection has ended within a frame")
}

/// Reads until the stream ends, or until it has given `length` bytes.
async fn read_up_to(
    stream: &mut (impl AsyncBufRead + Unpin),
    length: u64,
) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream.take(length).read_to_end(&mut bytes).await?;
    Ok(bytes)
}

async fn read_length_prefixed(
    stream: &mut (impl AsyncBufRead + Unpin),
    prefix_bytes: usize,
    max_bytes: usize,
) -> Result<Vec<u8>, Failure> {
    let mut big_endian = [0; size_of::<u64>()];
    let prefix = &mut big_endian[size_of::<u64>() - prefix_bytes..];
    if stream.read_exact(prefix).await.is_err() {
        return Err(truncated_frame());
    }
    let length = u64::from_be_bytes(big_endian);
    if length > max_bytes as u64 {
        return Err(Failure::reply_too_large(max_bytes));
    }
    let payload = read_up_to(stream, length).await?;
    if payload.len() as u64 != length {
        return Err(truncated_frame());
    }
    Ok(payload)
}

async fn read_delimited(
    stream: &mut (impl AsyncBufRead + Unpin),
    start: &[u8],
    end_byte: u8,
    max_bytes: usize,
) -> Result<Vec<u8>, Failure> {
    let mut frame = Vec::new();
    let mut limited = stream.take((start.len() + max_bytes + 1) as u64);
    limited.read_until(end_byte, &mut frame).await?;
    let Some(without_end) = frame.strip_suffix(&[end_byte]) else {
        if frame.len() > max_bytes {
            return Err(Failure::reply_too_large(max_bytes));
        }
        return Err(truncated_frame());
    };
    match without_end.strip_prefix(start) {
        Some(payload) => Ok(payload.into()),
        None => Err(Failure::unavailable(
            "what it sends does not start like a frame",
        )),
    }
}
