//! A notice as a line of a log, in text or JSON.

use super::{Digest, Notice};
use crate::extras::push_json_string;
use crate::params;
use csf_core::internal::TimestampExt;
use csf_core::internal::text::{is_printable_ascii, push_one_line};

/// A message code is padded with zeros to this width.
const CODE_DIGITS: usize = 4;

impl Notice<'_> {
    /// Appends the notice as one line of a text log, with no line break.
    pub fn write_line(&self, out: &mut String) {
        let Self(notice) = self;
        let start = out.len();
        notice.time.write_to(out);
        push_word(out, notice.severity);
        push_word(out, notice.class);
        let mut buffer = itoa::Buffer::new();
        let code = buffer.format(notice.code);
        out.push(' ');
        for _ in code.len()..CODE_DIGITS {
            out.push('0');
        }
        out.push_str(code);
        out.push(' ');
        notice.id.write_to(out);
        push_word(out, notice.source);
        push_word(out, notice.event_type);
        out.push_str(": ");
        out.push_str(notice.text);
        // Checking the whole line for characters to escape is cheaper than checking each part.
        if !is_printable_ascii(&out[start..]) {
            let line = out.split_off(start);
            push_one_line(out, &line);
        }
    }

    /// Appends the notice as one JSON object, with no line break.
    pub fn write_json(&self, out: &mut String) {
        let Self(notice) = self;
        out.push_str(r#"{"id":""#);
        notice.id.write_to(out);
        out.push_str(r#"","time":""#);
        notice.time.write_to(out);
        out.push_str(r#"","code":"#);
        out.push_str(itoa::Buffer::new().format(notice.code));
        out.push_str(r#","severity":"#);
        push_json_string(out, notice.severity);
        out.push_str(r#","class":"#);
        push_json_string(out, notice.class);
        out.push_str(r#","event_type":"#);
        push_json_string(out, notice.event_type);
        out.push_str(r#","source":"#);
        push_json_string(out, notice.source);
        out.push_str(r#","params":["#);
        for (index, param) in params::unpack(notice.params).enumerate() {
            if index > 0 {
                out.push(',');
            }
            if param.is_json_literal() {
                out.push_str(param.text);
            } else {
                push_json_string(out, param.text);
            }
        }
        out.push_str(r#"],"text":"#);
        push_json_string(out, notice.text);
        if !notice.extras.is_empty() {
            notice.extras.write_json(out);
        }
        if let Some(Digest { count, first, last }) = notice.digest {
            out.push_str(&format!(
                r#","digest":{{"count":{count},"first":"{first}","last":"{last}"}}"#
            ));
        }
        out.push('}');
    }
}

/// Appends a space and the word, or a dash if the word is empty.
#[inline]
fn push_word(out: &mut String, word: &str) {
    out.push(' ');
    out.push_str(if word.is_empty() { "-" } else { word });
}
