//! Reading text as people save it, and showing text that users wrote.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use std::borrow::Cow;
use std::fmt::Write;

/// The Unicode encoding that the first bytes of a file announce, and the length of its byte-order
/// mark.
///
/// UTF-16 with no mark shows by its zero bytes, which no other text has.
pub fn announced_encoding(start: &[u8]) -> Option<(&'static Encoding, usize)> {
    Encoding::for_bom(start).or_else(|| {
        let sample = &start[..start.len().min(256)];
        let zeros = |offset| {
            sample
                .iter()
                .skip(offset)
                .step_by(2)
                .filter(|byte| **byte == 0)
                .count()
        };
        let (even, odd) = (zeros(0), zeros(1));
        (even.max(odd) * 8 > sample.len() && even.min(odd) * 4 < even.max(odd))
            .then_some((if odd > even { UTF_16LE } else { UTF_16BE }, 0))
    })
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark; `None` if it is neither.
pub fn decode_unicode(bytes: &[u8]) -> Option<Cow<'_, str>> {
    let (encoding, mark) = announced_encoding(bytes).unwrap_or((UTF_8, 0));
    encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..])
}

/// Of bytes that are not all UTF-8: whether they are that with a few strays, rather than in a code
/// page.
pub fn is_mostly_utf8(bytes: &[u8]) -> bool {
    let wide = |chunk: &std::str::Utf8Chunk<'_>| {
        chunk
            .valid()
            .chars()
            .filter(|character| !character.is_ascii())
            .count()
    };
    bytes
        .utf8_chunks()
        .map(|chunk| wide(&chunk) as isize - chunk.invalid().len() as isize)
        .sum::<isize>()
        >= 0
}

/// Whether it is all printable ASCII, as most text is.
#[inline]
pub fn is_plain(text: &str) -> bool {
    // No early exit, so that it compiles to vector instructions.
    text.bytes()
        .fold(0, |highest, byte| highest.max(byte.wrapping_sub(b' ')))
        <= b'~' - b' '
}

/// Appends `text` with control characters and line separators escaped (`\n`, `\u{1b}`).
pub fn push_one_line(out: &mut String, text: &str) {
    if is_plain(text) {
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

/// `text` as [`push_one_line`] writes it.
pub fn one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    push_one_line(&mut line, text);
    line
}

/// `text` within `limit` bytes; if it is longer, it is cut at a character and ends in `...`.
pub fn cut(text: &str, limit: usize) -> Cow<'_, str> {
    if text.len() <= limit {
        return Cow::Borrowed(text);
    }
    let mark = &"..."[..limit.min(3)];
    Cow::Owned(format!(
        "{}{mark}",
        &text[..text.floor_char_boundary(limit - mark.len())]
    ))
}

/// The one of `known` that `given` is most likely a misspelling of.
pub fn nearest<'a>(given: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let given = given.to_lowercase();
    let likeness = |name: &str| {
        let name = name.to_lowercase();
        strsim::normalized_damerau_levenshtein(&given, &name)
            + if name.starts_with(&given) { 0.3 } else { 0.0 }
    };
    known
        .into_iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// Whether two names are the same, letter case and padding aside.
pub fn same_name(a: &str, b: &str) -> bool {
    let (a, b) = (a.trim(), b.trim());
    if a.is_ascii() && b.is_ascii() {
        return a.eq_ignore_ascii_case(b);
    }
    a.chars()
        .flat_map(char::to_lowercase)
        .eq(b.chars().flat_map(char::to_lowercase))
}

/// A whole number as tables and spreadsheets hold it: `4`, ` 0004 ` or `4.0`.
pub fn whole_number(text: &str) -> Option<u32> {
    let text = text.trim();
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    // Three zeros may be a thousands group: `4.000` is 4,000 in half of Europe.
    let is_whole = fraction.bytes().all(|digit| digit == b'0') && fraction.len() != 3;
    (is_whole && whole.bytes().all(|digit| digit.is_ascii_digit()))
        .then(|| whole.parse().ok())
        .flatten()
}

/// A yes or no as people write it: `Y`, `yes`, `true`, `T` or `1` and their opposites, in any
/// letter case.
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

/// A duration with its units, such as `1h 30m`. The limits keep humantime from a sum at which it
/// panics.
pub fn duration(text: &str) -> Option<std::time::Duration> {
    let is_modest = text.len() <= 64
        && text
            .split(|letter: char| !letter.is_ascii_digit() && letter != ' ')
            .all(|digits| digits.replace(' ', "").len() <= 10);
    is_modest.then(|| humantime::parse_duration(text.trim()).ok())?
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
    fn a_cut_falls_on_a_character() {
        assert_eq!(cut("ééééé", 8), "éé...");
        assert_eq!(cut("short", 5), "short");
        assert_eq!(cut("short", 2), "..");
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
