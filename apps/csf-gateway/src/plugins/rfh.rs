//! Removes the RFH and RFH2 headers of IBM MQ.
//!
//! Both start with `RFH `, then the version, their whole length, an encoding and a character set in
//! 4 bytes each, and then in 8 characters the format of what follows them, which may be another
//! header.

use super::{Plugin, Step, is_execute_or_one_of};
use csf_core::Cause;

/// Each in ASCII and in EBCDIC.
const IDS: [&[u8]; 2] = [b"RFH ", b"\xD9\xC6\xC8\x40"];
const FORMATS_OF_HEADERS: [&[u8]; 4] = [
    b"MQHRF   ",
    b"MQHRF2  ",
    b"\xD4\xD8\xC8\xD9\xC6\x40\x40\x40",
    b"\xD4\xD8\xC8\xD9\xC6\xF2\x40\x40",
];
const FORMAT: std::ops::Range<usize> = 20..28;

pub(super) struct Rfh;

/// The length that it claims and the least that it can have, if a header starts here. Its version
/// tells its byte order.
fn lengths(bytes: &[u8]) -> Option<(usize, usize)> {
    let [id, version, rest @ ..] = bytes.as_chunks::<4>().0 else {
        return None;
    };
    let read = [u32::from_be_bytes, u32::from_le_bytes]
        .into_iter()
        .find(|read| matches!(read(*version), 1 | 2))?;
    IDS.contains(&id.as_slice()).then(|| {
        (
            rest.first().map_or(0, |length| read(*length) as usize),
            if read(*version) == 1 { 32 } else { 36 },
        )
    })
}

/// What follows the headers.
pub fn strip(mut bytes: &[u8]) -> Result<&[u8], String> {
    for number in 1.. {
        let Some((length, least)) = lengths(bytes) else {
            return if number == 1 {
                Ok(bytes)
            } else {
                Err(format!(
                    "RFH header {} announces another, and none follows",
                    number - 1
                ))
            };
        };
        let wrong = || {
            format!(
                "RFH header {number} claims {length} bytes; it needs at least {least}, and {} are left",
                bytes.len()
            )
        };
        let (header, rest) = bytes
            .split_at_checked(length)
            .filter(|_| length >= least)
            .ok_or_else(wrong)?;
        bytes = rest;
        if !FORMATS_OF_HEADERS.contains(&&header[FORMAT]) {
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

    fn header(version: u32, is_little: bool, extra: usize, format: &[u8]) -> Vec<u8> {
        let number = |number: u32| {
            if is_little {
                number.to_le_bytes()
            } else {
                number.to_be_bytes()
            }
        };
        let length = 28 + 4 * version + extra as u32;
        let start = [
            IDS[usize::from(format[0] > 127)],
            &number(version),
            &number(length),
            &number(546),
            &number(1208),
            format,
        ]
        .concat();
        [start, vec![b' '; length as usize - 28]].concat()
    }

    #[test]
    fn what_is_no_header_stays_and_a_broken_one_is_refused() {
        for plain in [&b""[..], b"RFH", b"RFH is a header of MQ, and this is none"] {
            assert_eq!(strip(plain), Ok(plain));
        }
        assert!(
            strip(&header(2, true, 8, b"MQSTR   ")[..40])
                .unwrap_err()
                .contains("claims 44 bytes")
        );
        assert!(
            strip(&[header(1, false, 0, b"MQHRF2  "), b"text".into()].concat())
                .unwrap_err()
                .contains("none follows")
        );
        assert!(
            strip(b"RFH \0\0\0\x02\0\0\0\0 with a length of nothing, again and again").is_err()
        );
    }

    proptest! {
        #![proptest_config(csf_testkit::seeded(500))]

        #[test]
        fn any_chain_goes_and_any_body_stays(chain in prop::collection::vec((1..=2u32, any::<bool>(), 0..40usize, 0..4usize), 0..4), cut in 0..200usize) {
            // A body may look like a header itself.
            let (last, body) = (header(2, false, 4, b"MQSTR   "), header(1, true, 0, b"MQSTR   "));
            let before = chain.into_iter().flat_map(|(version, is_little, extra, format)| header(version, is_little, extra, FORMATS_OF_HEADERS[format]));
            let message: Vec<u8> = before.chain(last).chain(body.clone()).collect();
            prop_assert_eq!(strip(&message), Ok(&body[..]));
            let part = &message[..cut.min(message.len())];
            prop_assert!(strip(part).ok().is_none_or(|rest| rest == part || body.starts_with(rest)));
        }
    }
}
