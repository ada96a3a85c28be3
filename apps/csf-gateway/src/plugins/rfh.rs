//! The plugin `rfh`, which removes the RFH and RFH2 headers of IBM MQ.
//!
//! Both headers start with `RFH `. Then come four numbers of 4 bytes each: the version, the length
//! of the whole header, an encoding and a character set. The next 8 characters name the format of
//! what follows the header, which may be another header.

use super::{Plugin, Step, is_execute_or_one_of};
use csf_core::Cause;

const ASCII_MAGIC: &[u8] = b"RFH ";
const EBCDIC_MAGIC: &[u8] = b"\xD9\xC6\xC8\x40";
/// The formats which say that another header follows, first in ASCII and then in EBCDIC.
const HEADER_FORMATS: [&[u8]; 4] = [
    b"MQHRF   ",
    b"MQHRF2  ",
    b"\xD4\xD8\xC8\xD9\xC6\x40\x40\x40",
    b"\xD4\xD8\xC8\xD9\xC6\xF2\x40\x40",
];
const FORMAT_FIELD: std::ops::Range<usize> = 20..28;
const MIN_RFH1_BYTES: usize = 32;
const MIN_RFH2_BYTES: usize = 36;

pub(super) struct Rfh;

/// The length of a header in bytes.
struct HeaderLength {
    /// What the header's length field says.
    claimed: usize,
    /// The least that a header of this version can have.
    minimum: usize,
}

/// Returns the length of the header that `bytes` start with, or `None` if they start with none.
fn header_length(bytes: &[u8]) -> Option<HeaderLength> {
    let (fields, _) = bytes.as_chunks::<4>();
    let [magic, version, rest @ ..] = fields else {
        return None;
    };
    if magic != ASCII_MAGIC && magic != EBCDIC_MAGIC {
        return None;
    }
    // The version is 1 or 2, which reveals the byte order.
    let read_number = [u32::from_be_bytes, u32::from_le_bytes]
        .into_iter()
        .find(|read_number| matches!(read_number(*version), 1 | 2))?;
    let claimed = rest.first().map_or(0, |field| read_number(*field) as usize);
    let minimum = match read_number(*version) {
        1 => MIN_RFH1_BYTES,
        _ => MIN_RFH2_BYTES,
    };
    Some(HeaderLength { claimed, minimum })
}

/// Returns what follows the RFH headers. A payload without a header is returned whole.
///
/// # Errors
///
/// Fails if a header claims a length that is too small for its version or greater than the rest of
/// the payload, or if it announces another header and none follows.
pub fn strip(mut bytes: &[u8]) -> Result<&[u8], String> {
    for number in 1.. {
        let Some(HeaderLength { claimed, minimum }) = header_length(bytes) else {
            if number == 1 {
                return Ok(bytes);
            }
            let previous = number - 1;
            return Err(format!(
                "RFH header {previous} announces another, and none follows"
            ));
        };
        let available = bytes.len();
        if claimed < minimum || claimed > available {
            return Err(format!(
                "RFH header {number} claims {claimed} bytes; it needs at least {minimum}, \
                 and {available} are left"
            ));
        }
        let (header, rest) = bytes.split_at(claimed);
        bytes = rest;
        if !HEADER_FORMATS.contains(&&header[FORMAT_FIELD]) {
            break;
        }
    }
    Ok(bytes)
}

impl Plugin for Rfh {
    fn run(&self, _: &Step<'_>, payload: Vec<u8>) -> Result<Vec<u8>, Cause> {
        Ok(strip(&payload)?.into())
    }

    fn has_method(&self, method: &str) -> bool {
        is_execute_or_one_of(method, &["remove"])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn header(version: u32, is_little_endian: bool, extra_bytes: usize, format: &[u8]) -> Vec<u8> {
        let is_ebcdic = format[0] > 127;
        let magic = if is_ebcdic { EBCDIC_MAGIC } else { ASCII_MAGIC };
        let length = 28 + 4 * version + extra_bytes as u32;
        let encoding = 546;
        let character_set = 1208;
        let mut header = magic.to_vec();
        for number in [version, length, encoding, character_set] {
            if is_little_endian {
                header.extend(number.to_le_bytes());
            } else {
                header.extend(number.to_be_bytes());
            }
        }
        header.extend(format);
        header.resize(length as usize, b' ');
        header
    }

    /// Generates a header which says that another one follows.
    fn leading_header() -> impl Strategy<Value = Vec<u8>> {
        let parts = (1..=2u32, any::<bool>(), 0..40usize, 0..4usize);
        parts.prop_map(|(version, is_little_endian, extra_bytes, format)| {
            header(
                version,
                is_little_endian,
                extra_bytes,
                HEADER_FORMATS[format],
            )
        })
    }

    #[test]
    fn a_payload_without_a_header_is_unchanged_and_a_broken_header_is_refused() {
        for plain in [&b""[..], b"RFH", b"RFH is a header of MQ, and this is none"] {
            assert_eq!(strip(plain), Ok(plain));
        }

        let truncated = &header(2, true, 8, b"MQSTR   ")[..40];
        let error = strip(truncated).unwrap_err();
        assert!(error.contains("claims 44 bytes"), "{error}");

        let announces_another = [header(1, false, 0, b"MQHRF2  "), b"text".into()].concat();
        let error = strip(&announces_another).unwrap_err();
        assert!(error.contains("none follows"), "{error}");

        let zero_length = b"RFH \0\0\0\x02\0\0\0\0 with a length of nothing, again and again";
        assert!(strip(zero_length).is_err());
    }

    proptest! {
        #![proptest_config(csf_testkit::seeded(500))]

        #[test]
        fn any_chain_of_headers_is_removed_and_the_body_is_kept(
            leading_headers in prop::collection::vec(leading_header(), 0..4),
            truncated_length in 0..200usize,
        ) {
            let last_header = header(2, false, 4, b"MQSTR   ");
            // A body may itself look like a header.
            let body = header(1, true, 0, b"MQSTR   ");
            let message = [leading_headers.concat(), last_header, body.clone()].concat();
            prop_assert_eq!(strip(&message), Ok(&body[..]));

            let truncated = &message[..truncated_length.min(message.len())];
            if let Ok(rest) = strip(truncated) {
                prop_assert!(rest == truncated || body.starts_with(rest));
            }
        }
    }
}
