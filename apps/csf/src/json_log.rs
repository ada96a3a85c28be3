//! Keeps each record of the JSON log on one line, whatever text its fields quote.

use std::io::{self, Write};

/// Escapes the characters that JSON allows in a string, but that a log collector may take for a
/// line break or a terminal may obey. Each write must be a whole record.
pub(crate) struct JsonLines<W>(pub(crate) W);

impl<W: Write> Write for JsonLines<W> {
    fn write(&mut self, record: &[u8]) -> io::Result<usize> {
        let mut escaped = String::with_capacity(record.len());
        for character in String::from_utf8_lossy(record).chars() {
            match character {
                '\u{7f}'..='\u{9f}' | '\u{2028}' | '\u{2029}' => {
                    escaped.push_str(&format!("\\u{:04x}", u32::from(character)));
                }
                _ => escaped.push(character),
            }
        }
        self.0.write_all(escaped.as_bytes())?;
        Ok(record.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unicode_line_breaks_are_escaped_and_read_back_the_same() {
        let text = "a\u{85}b\u{2028}c\u{2029}d\u{9b}e\n";
        let mut log = JsonLines(Vec::new());
        log.write_all(&serde_json::to_vec(text).unwrap()).unwrap();
        assert_eq!(log.0, br#""a\u0085b\u2028c\u2029d\u009be\n""#);
        assert_eq!(serde_json::from_slice::<String>(&log.0).unwrap(), text);
    }
}
