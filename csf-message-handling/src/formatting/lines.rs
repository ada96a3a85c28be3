//! A notice as a line of a log, in text or JSON.

use super::{Digest, Notice};
use crate::params;
use csf_core::internal::TimestampExt;
use csf_core::internal::text::{is_plain, push_one_line};

impl Notice<'_> {
    /// Appends it as one line of a text log, with no line break.
    pub fn write_line(&self, out: &mut String) {
        let start = out.len();
        let word = |out: &mut String, word: &str| {
            out.push(' ');
            out.push_str(if word.is_empty() { "-" } else { word });
        };
        self.0.time.write_to(out);
        word(out, self.0.severity);
        word(out, self.0.class);
        let mut digits = itoa::Buffer::new();
        let code = digits.format(self.0.code);
        out.push_str(&" 0000"[..5 - code.len().min(4)]);
        out.push_str(code);
        out.push(' ');
        self.0.id.write_to(out);
        word(out, self.0.source);
        word(out, self.0.event_type);
        out.push_str(": ");
        out.push_str(self.0.text);
        // One look at the whole line is cheaper than one at each part.
        if !is_plain(&out[start..]) {
            let line = out.split_off(start);
            push_one_line(out, &line);
        }
    }

    /// Appends it as one JSON object, with no line break.
    pub fn write_json(&self, out: &mut String) {
        out.push_str(r#"{"id":""#);
        self.0.id.write_to(out);
        out.push_str(r#"","time":""#);
        self.0.time.write_to(out);
        out.push_str(r#"","code":"#);
        out.push_str(itoa::Buffer::new().format(self.0.code));
        push_string(out, r#","severity":"#, self.0.severity);
        push_string(out, r#","class":"#, self.0.class);
        push_string(out, r#","event_type":"#, self.0.event_type);
        push_string(out, r#","source":"#, self.0.source);
        out.push_str(r#","params":["#);
        for (index, param) in params::unpack(self.0.params).enumerate() {
            let comma = if index > 0 { "," } else { "" };
            if param.is_json_literal() {
                out.extend([comma, param.spelling])
            } else {
                push_string(out, comma, param.spelling)
            }
        }
        push_string(out, r#"],"text":"#, self.0.text);
        if let Some(Digest { count, first, last }) = self.0.digest {
            out.push_str(&format!(
                r#","digest":{{"count":{count},"first":"{first}","last":"{last}"}}"#
            ));
        }
        out.push('}');
    }
}

fn push_string(out: &mut String, before: &str, text: &str) {
    out.push_str(before);
    if text.bytes().fold(true, |plain, byte| {
        plain & (byte >= b' ') & (byte != b'"') & (byte != b'\\')
    }) {
        out.extend(["\"", text, "\""]);
    } else {
        out.push_str(&serde_json::to_string(text).unwrap_or_default());
    }
}
