//! Reading text as people save it, and showing text that users wrote.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use std::borrow::Cow;
use std::fmt::Write;

/// The Unicode encoding of a file.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Unicode {
    /// UTF-8, or UTF-16 in one of its byte orders.
    pub encoding: &'static Encoding,
    /// The length of the byte-order mark, which is 0 if the file has none.
    pub bom_bytes: usize,
}

/// Detects a Unicode encoding from the first bytes of a file.
///
/// UTF-16 with no mark is recognized by its zero bytes, which no other text has.
pub fn detect_unicode(start: &[u8]) -> Option<Unicode> {
    if let Some((encoding, bom_bytes)) = Encoding::for_bom(start) {
        return Some(Unicode {
            encoding,
            bom_bytes,
        });
    }
    let sample = &start[..start.len().min(256)];
    let count_zeros = |offset| {
        let every_other_byte = sample.iter().skip(offset).step_by(2);
        every_other_byte.filter(|byte| **byte == 0).count()
    };
    let even = count_zeros(0);
    let odd = count_zeros(1);
    let has_many_zeros = even.max(odd) * 8 > sample.len();
    let zeros_are_on_one_side = even.min(odd) * 4 < even.max(odd);
    let encoding = if odd > even { UTF_16LE } else { UTF_16BE };
    (has_many_zeros && zeros_are_on_one_side).then_some(Unicode {
        encoding,
        bom_bytes: 0,
    })
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Returns `None` for anything else.
pub fn decode_unicode(bytes: &[u8]) -> Option<Cow<'_, str>> {
    let unmarked = Unicode {
        encoding: UTF_8,
        bom_bytes: 0,
    };
    let Unicode {
        encoding,
        bom_bytes,
    } = detect_unicode(bytes).unwrap_or(unmarked);
    encoding.decode_without_bom_handling_and_without_replacement(&bytes[bom_bytes..])
}

/// Returns true if `bytes` look like UTF-8 with a few invalid bytes, rather than like text in a
/// legacy code page.
pub fn is_mostly_utf8(bytes: &[u8]) -> bool {
    let mut valid_non_ascii = 0;
    let mut invalid = 0;
    for chunk in bytes.utf8_chunks() {
        let characters = chunk.valid().chars();
        valid_non_ascii += characters.filter(|character| !character.is_ascii()).count();
        invalid += chunk.invalid().len();
    }
    valid_non_ascii >= invalid
}

/// Returns true if `text` is all printable ASCII, as most text is.
#[inline]
pub fn is_printable_ascii(text: &str) -> bool {
    // The loop has no early exit, so that it compiles to vector instructions.
    text.bytes()
        .fold(0, |highest, byte| highest.max(byte.wrapping_sub(b' ')))
        <= b'~' - b' '
}

/// Appends `text` with control characters and line separators escaped (`\n`, `\u{1b}`).
pub fn push_one_line(out: &mut String, text: &str) {
    if is_printable_ascii(text) {
        return out.push_str(text);
    }
    for character in text.chars() {
        match character {
            '\n' => out.push_str("\\n"),
            '\r' => out.push_str("\\r"),
            '\t' => out.push_str("\\t"),
            _ if character.is_control() || matches!(character, '\u{2028}' | '\u{2029}') => {
                let _ = write!(out, "{}", character.escape_unicode());
            }
            _ => out.push(character),
        }
    }
}

/// Returns `text` escaped as [`push_one_line`] escapes it.
pub fn one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    push_one_line(&mut line, text);
    line
}

/// Puts a text on one line for a person to read, with a space in place of line breaks and tabs.
/// Other control characters stay, so the result may still need [`one_line`].
pub fn join_lines(text: &str) -> String {
    let parts = text.split(['\n', '\r', '\t', '\u{85}', '\u{2028}', '\u{2029}']);
    let parts = parts.map(str::trim).filter(|part| !part.is_empty());
    Vec::from_iter(parts).join(" ")
}

/// Truncates `text` to at most `max_bytes`. Text that is too long is cut between two characters and
/// ends in `...`.
pub fn truncate(text: &str, max_bytes: usize) -> Cow<'_, str> {
    if text.len() <= max_bytes {
        return Cow::Borrowed(text);
    }
    let ellipsis = &"..."[..max_bytes.min(3)];
    let end = text.floor_char_boundary(max_bytes - ellipsis.len());
    Cow::Owned(format!("{}{ellipsis}", &text[..end]))
}

/// Returns the name in `known` of which `given` is most likely a misspelling.
pub fn nearest<'a>(given: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let given = given.to_lowercase();
    let similarity = |name: &str| {
        let name = name.to_lowercase();
        let prefix_bonus = if name.starts_with(&given) { 0.3 } else { 0.0 };
        strsim::normalized_damerau_levenshtein(&given, &name) + prefix_bonus
    };
    known
        .into_iter()
        .max_by(|a, b| similarity(a).total_cmp(&similarity(b)))
}

/// Returns true if `given` is close enough to `known` to be a slip of the fingers.
pub fn is_misspelling(given: &str, known: &str) -> bool {
    let distance = strsim::damerau_levenshtein(&given.to_lowercase(), &known.to_lowercase());
    distance <= (known.chars().count() / 4).clamp(1, 3)
}

/// Returns true if two names are equal, ignoring letter case and surrounding whitespace.
pub fn same_name(a: &str, b: &str) -> bool {
    let a = a.trim();
    let b = b.trim();
    if a.is_ascii() && b.is_ascii() {
        return a.eq_ignore_ascii_case(b);
    }
    a.chars()
        .flat_map(char::to_lowercase)
        .eq(b.chars().flat_map(char::to_lowercase))
}

/// Parses a whole number as tables and spreadsheets hold it: `4`, ` 0004 ` or `4.0`.
pub fn whole_number(text: &str) -> Option<u32> {
    let text = text.trim();
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    // Three zeros may be a thousands group: `4.000` is 4,000 in half of Europe.
    let is_whole = fraction.bytes().all(|digit| digit == b'0') && fraction.len() != 3;
    if !is_whole || !whole.bytes().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    whole.parse().ok()
}

/// Parses a yes or no as people write it: `Y`, `yes`, `true`, `T` or `1` and their opposites, in
/// any letter case.
pub fn flag(text: &str) -> Option<bool> {
    let is_among = |words: [&str; 4]| {
        words
            .iter()
            .any(|word| word.eq_ignore_ascii_case(text.trim()))
    };
    match whole_number(text) {
        Some(1) => Some(true),
        Some(0) => Some(false),
        _ if is_among(["y", "yes", "true", "t"]) => Some(true),
        _ if is_among(["n", "no", "false", "f"]) => Some(false),
        _ => None,
    }
}

/// Parses a duration with its units, such as `1h 30m`.
pub fn duration(text: &str) -> Option<std::time::Duration> {
    // Larger input could make humantime compute a sum at which it panics.
    const MAX_TEXT_BYTES: usize = 64;
    const MAX_NUMBER_DIGITS: usize = 10;
    let mut numbers = text.split(|letter: char| !letter.is_ascii_digit() && letter != ' ');
    let is_too_large = |digits: &str| digits.replace(' ', "").len() > MAX_NUMBER_DIGITS;
    if text.len() > MAX_TEXT_BYTES || numbers.any(is_too_large) {
        return None;
    }
    humantime::parse_duration(text.trim()).ok()
}

/// Shows whole seconds in the largest unit that divides them, such as `90m`. [`duration`] reads the
/// result.
pub fn format_seconds(seconds: u64) -> String {
    let units = [(86_400, 'd'), (3600, 'h'), (60, 'm')];
    let divides = |(size, _): &(u64, char)| seconds > 0 && seconds.is_multiple_of(*size);
    let (size, unit) = units.into_iter().find(divides).unwrap_or((1, 's'));
    format!("{}{unit}", seconds / size)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_cannot_start_a_line() {
        assert_eq!(
            one_line("a\r\nb\0\u{1b}[0m\u{85}\u{2028}é"),
            "a\\r\\nb\\u{0}\\u{1b}[0m\\u{85}\\u{2028}é"
        );
    }

    #[test]
    fn truncation_falls_between_characters() {
        assert_eq!(truncate("ééééé", 8), "éé...");
        assert_eq!(truncate("short", 5), "short");
        assert_eq!(truncate("short", 2), "..");
    }

    #[test]
    fn numbers_are_read_as_sites_store_them() {
        assert_eq!(
            ["4", " 0004 ", "4.0", "4,00"].map(whole_number),
            [Some(4); 4]
        );
        assert_eq!(
            ["", "4.5", "-4", "+4", "4.000", "4294967296"].map(whole_number),
            [None; 6]
        );
    }

    #[test]
    fn utf16_is_read_with_or_without_a_mark() {
        let little: Vec<u8> = "a = 'é'"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        let big: Vec<u8> = "\u{feff}a = 'é'"
            .encode_utf16()
            .flat_map(u16::to_be_bytes)
            .collect();
        assert_eq!(decode_unicode(&little).unwrap(), "a = 'é'");
        assert_eq!(decode_unicode(&big).unwrap(), "a = 'é'");
        assert_eq!(decode_unicode(b"caf\xe9"), None);
    }
}
