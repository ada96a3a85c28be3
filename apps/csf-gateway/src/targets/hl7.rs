//! The acknowledgements of HL7 version 2.

use csf_core::Timestamp;
use csf_core::internal::text::{one_line, truncate};

/// The whole answers of MLLP release 2, which carries messages of other kinds.
const COMMIT_ACK: &[u8] = b"\x06";
const COMMIT_NAK: &[u8] = b"\x15";
const MAX_REASON_BYTES: usize = 300;

/// Returns the fields of the first segment with this name. The first field is the name.
fn segment<'a>(message: &'a [u8], name: &[u8]) -> Option<Vec<&'a [u8]>> {
    let mut segments = message.split(|byte| b"\r\n".contains(byte));
    let segment = segments.find(|segment| segment.starts_with(name))?;
    let separator = segment
        .get(name.len())
        .filter(|byte| byte.is_ascii_punctuation())?;
    Some(segment.split(|byte| byte == separator).collect())
}

/// Returns the reason if an answer says that the message was not taken.
pub(super) fn rejection(answer: &[u8]) -> Option<String> {
    if answer == COMMIT_NAK {
        return Some("it has answered with NAK".into());
    }
    let fields = segment(answer, b"MSA")?;
    let code = String::from_utf8_lossy(fields.get(1)?)
        .trim()
        .to_ascii_uppercase();
    if code == "AA" || code == "CA" {
        return None;
    }
    let errors = segment(answer, b"ERR").unwrap_or_default();
    let texts = fields
        .into_iter()
        .skip(3)
        .chain(errors.into_iter().skip(1))
        .filter(|text| !text.is_empty());
    let reason = Vec::from_iter(texts.map(String::from_utf8_lossy)).join(" ");
    let reason = format!("it has rejected the message: {code} {reason}");
    Some(one_line(&truncate(reason.trim_end(), MAX_REASON_BYTES)))
}

/// Returns true if an answer that is no rejection is the acknowledgement of this message. For a
/// message that is not HL7, any answer is.
pub(super) fn accepts(answer: &[u8], message: &[u8]) -> bool {
    let Some(header) = segment(message, b"MSH") else {
        return true;
    };
    let control_id = header.get(9).copied().unwrap_or_default();
    let is_for_message = |fields: Vec<&[u8]>| {
        fields
            .get(2)
            .is_none_or(|id| id.is_empty() || id.trim_ascii() == control_id.trim_ascii())
    };
    answer == COMMIT_ACK || segment(answer, b"MSA").is_some_and(is_for_message)
}

/// Returns the answer that accepts a message.
pub(super) fn acceptance(message: &[u8]) -> Vec<u8> {
    let Some(header) = segment(message, b"MSH") else {
        return COMMIT_ACK.into();
    };
    // The standard counts the separator as MSH-1.
    let field = |number: usize| header.get(number - 1).copied().unwrap_or_default();
    let start = message
        .windows(3)
        .position(|name| name == b"MSH")
        .unwrap_or_default();
    let separator = message.get(start + 3).unwrap_or(&b'|');
    let component_separator = field(2).first().unwrap_or(&b'^');
    let trigger = field(9).split(|byte| byte == component_separator).nth(1);
    let message_type =
        Vec::from_iter([&b"ACK"[..]].into_iter().chain(trigger)).join(component_separator);
    let now = Timestamp::now();
    let digits = now
        .to_string()
        .replace(|letter: char| !letter.is_ascii_digit(), "");
    let time = format!("{digits:.14}+0000");
    let control_id = now.as_micros().to_string();
    // The receiver and the sender change places.
    let reply_header = [
        b"MSH",
        field(2),
        field(5),
        field(6),
        field(3),
        field(4),
        time.as_bytes(),
        b"",
        &message_type,
        control_id.as_bytes(),
        field(11),
        field(12),
    ];
    let verdict = [&b"MSA"[..], b"AA", field(10)];
    [
        reply_header.join(separator),
        verdict.join(separator),
        Vec::new(),
    ]
    .join(&b'\r')
}
