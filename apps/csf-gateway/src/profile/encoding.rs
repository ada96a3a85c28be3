//! Turns the bytes of `services.xml` into text that the XML parser accepts.

use csf_core::internal::text::{decode_unicode, is_mostly_utf8};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use std::borrow::Cow;

const UTF8_BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
/// How much of the file is searched for an XML declaration.
const MAX_DECLARATION_BYTES: usize = 200;
/// Some editors end a file with Ctrl-Z, or pad it with zeros.
const END_OF_FILE_MARKS: [char; 2] = ['\u{1a}', '\0'];

/// Returns the text of a file. The file may be in Unicode, in the encoding that it declares, or
/// else in Windows-1252.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let text = decode_unicode(bytes).unwrap_or_else(|| decode_legacy(bytes));
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    trim_keeping_line_numbers(&text)
}

/// Decodes a file that is not valid Unicode.
fn decode_legacy(bytes: &[u8]) -> Cow<'_, str> {
    if let Some(encoding) = declared_encoding(bytes) {
        let (text, ..) = encoding.decode(bytes);
        return text;
    }
    let content = bytes.strip_prefix(UTF8_BYTE_ORDER_MARK).unwrap_or(bytes);
    if !is_mostly_utf8(bytes) {
        return decode_windows_1252(content);
    }
    // One stray byte must not garble the UTF-8 around it.
    let mut text = String::new();
    for chunk in content.utf8_chunks() {
        text.push_str(chunk.valid());
        text.push_str(&decode_windows_1252(chunk.invalid()));
    }
    text.into()
}

fn decode_windows_1252(bytes: &[u8]) -> Cow<'_, str> {
    let (text, _) = WINDOWS_1252.decode_without_bom_handling(bytes);
    text
}

/// Returns the encoding that the XML declaration names, if it extends ASCII and is not UTF-8.
fn declared_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    let start = String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_DECLARATION_BYTES)]);
    let (declaration, _) = start.split_once("?>")?;
    let (_, attribute) = declaration.split_once("encoding")?;
    let label = attribute.split(['"', '\'']).nth(1)?;
    let encoding = Encoding::for_label(label.as_bytes())?;
    (encoding != UTF_8 && encoding.is_ascii_compatible()).then_some(encoding)
}

/// Removes leading white space, since XML allows nothing before a declaration, and end-of-file
/// marks. The leading blank lines move behind the declaration, so that each line keeps its number.
fn trim_keeping_line_numbers(text: &str) -> String {
    let content = text.trim_start();
    let leading_space = &text[..text.len() - content.len()];
    let blank_lines = "\n".repeat(leading_space.matches('\n').count());
    let content = content.trim_end_matches(END_OF_FILE_MARKS);
    let declaration_length = match content.find("?>") {
        Some(position) if content.starts_with("<?xml") => position + "?>".len(),
        _ => 0,
    };
    let (declaration, rest) = content.split_at(declaration_length);
    [declaration, &blank_lines, rest].concat()
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn a_code_page_and_a_stray_byte_are_told_apart() {
        assert_eq!(decode(b"\x84Gr\xfc\xdf\x93"), "„Grüß“");
        let utf8_with_stray_byte = ["Grüße ".as_bytes(), b"\x80"].concat();
        assert_eq!(decode(&utf8_with_stray_byte), "Grüße €");
    }
}
