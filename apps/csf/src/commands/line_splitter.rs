//! Splits a stream of JSON Lines into numbered lines.

use csf_message_handling::internal::MAX_JSON_BYTES;

/// Finds the lines in a stream that arrives in pieces. A line may end with LF, CR or CRLF.
#[derive(Default)]
pub(super) struct LineSplitter {
    line_count: u64,
    /// The start of a line whose end has not arrived yet. It is cut one byte past the size limit
    /// of an event, which is enough for the line to be rejected.
    partial_line: Vec<u8>,
    last_break_was_cr: bool,
}

impl LineSplitter {
    /// Returns the number of the next line to be completed, counted from 1.
    pub(super) fn next_line_number(&self) -> u64 {
        self.line_count + 1
    }

    /// Calls `on_line` with the number and the bytes of each line that `bytes` completes. Blank
    /// lines are counted, but not passed on.
    pub(super) fn feed(&mut self, bytes: &[u8], mut on_line: impl FnMut(u64, &[u8])) {
        let mut start = 0;
        for end in memchr::memchr2_iter(b'\n', b'\r', bytes) {
            let mut line = &bytes[start..end];
            start = end + 1;

            let is_cr = bytes[end] == b'\r';
            let is_lf_of_crlf =
                self.last_break_was_cr && !is_cr && line.is_empty() && self.partial_line.is_empty();
            self.last_break_was_cr = is_cr;
            if is_lf_of_crlf {
                continue;
            }

            if !self.partial_line.is_empty() {
                self.extend_partial_line(line);
                line = &self.partial_line;
            }
            self.line_count += 1;
            if !line.trim_ascii().is_empty() {
                on_line(self.line_count, line);
            }
            self.partial_line.clear();
        }
        self.extend_partial_line(&bytes[start..]);
    }

    fn extend_partial_line(&mut self, bytes: &[u8]) {
        let room = MAX_JSON_BYTES + 1 - self.partial_line.len();
        let length = bytes.len().min(room);
        self.partial_line.extend_from_slice(&bytes[..length]);
    }
}

#[cfg(test)]
mod tests {
    use super::LineSplitter;

    #[test]
    fn lines_keep_their_numbers_wherever_a_read_ends() {
        let text = b"one\r\n\r\nthree\rfour\n \nsix\n";
        for size in 1..text.len() {
            let mut splitter = LineSplitter::default();
            let mut found = Vec::new();
            for chunk in text.chunks(size) {
                splitter.feed(chunk, |number, line| {
                    found.push(format!("{number} {}", line.escape_ascii()))
                });
            }
            assert_eq!(
                found,
                ["1 one", "3 three", "4 four", "6 six"],
                "in reads of {size}"
            );
        }
    }
}
