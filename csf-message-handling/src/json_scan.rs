//! A fast path for the plain JSON that programs write.
//!
//! A producer spends most of its time on parsing, and this scanner parses without allocating. It
//! gives up on anything unusual or wrong, and the caller then falls back to [`Event::from_json`].

use crate::Event;
use crate::level::Level;
use crate::params::{self, Param};

// One bit for each field, to detect a field that is repeated or missing.
const CODE: u16 = 1 << 0;
const SEVERITY: u16 = 1 << 1;
const CLASS: u16 = 1 << 2;
const EVENT_TYPE: u16 = 1 << 3;
const SOURCE: u16 = 1 << 4;
const PARAMS: u16 = 1 << 5;
const TIME: u16 = 1 << 6;
const ID: u16 = 1 << 7;
const LABELS: u16 = 1 << 8;
const KEY: u16 = 1 << 9;
const REQUIRED_FIELDS: u16 = CODE | SEVERITY | CLASS;

/// A cursor in JSON that has no escapes. Its methods return `None` if the input is not what
/// they expect.
struct Scanner<'a> {
    text: &'a str,
    position: usize,
}

impl<'a> Scanner<'a> {
    /// Skips spaces, and returns the next byte without consuming it.
    #[inline]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.position)? {
                b' ' => self.position += 1,
                byte => return Some(byte),
            }
        }
    }

    /// Consumes the next byte if it is `expected`.
    #[inline]
    fn take(&mut self, expected: u8) -> Option<()> {
        if self.peek()? != expected {
            return None;
        }
        self.position += 1;
        Some(())
    }

    /// Consumes a string. The text has no backslash, so the next quote ends the string.
    #[inline]
    fn string(&mut self) -> Option<&'a str> {
        self.take(b'"')?;
        let start = self.position;
        let end = start + memchr::memchr(b'"', &self.text.as_bytes()[start..])?;
        self.position = end + 1;
        self.text.get(start..end)
    }

    /// Consumes a whole number. JSON does not allow leading zeros.
    #[inline]
    fn digits(&mut self) -> Option<&'a str> {
        let start = self.position;
        let rest = &self.text.as_bytes()[start..];
        self.position += rest.iter().position(|byte| !byte.is_ascii_digit())?;
        let digits = self.text.get(start..self.position)?;
        match digits.as_bytes() {
            [b'0'] | [b'1'..=b'9', ..] => Some(digits),
            _ => None,
        }
    }

    #[inline]
    fn level(&mut self) -> Option<Level> {
        if self.peek()? == b'"' {
            Some(Level::parse(self.string()?))
        } else {
            self.digits()?.parse().ok().map(Level::Code)
        }
    }

    fn params(&mut self, event: &mut Event) -> Option<()> {
        self.take(b'[')?;
        while self.take(b']').is_none() {
            if event.param_count > 0 {
                self.take(b',')?;
            }
            let is_literal = self.peek()? != b'"';
            let text = if is_literal {
                self.digits()?
            } else {
                self.string()?
            };
            params::push(&mut event.params, Param { text, is_literal });
            event.param_count += 1;
        }
        Some(())
    }

    fn labels(&mut self, event: &mut Event) -> Option<()> {
        self.take(b'{')?;
        while self.take(b'}').is_none() {
            if event.labels.count() > 0 {
                self.take(b',')?;
            }
            let name = self.string()?;
            self.take(b':')?;
            event.labels.add(name, self.string()?).then_some(())?;
        }
        Some(())
    }

    /// Reads one `"name": value` into `event`, and returns the field's bit.
    #[inline]
    fn field(&mut self, event: &mut Event) -> Option<u16> {
        let name = self.string()?;
        self.take(b':')?;
        match name {
            "code" => {
                let Level::Code(code) = self.level()? else {
                    return None;
                };
                event.code = code;
                Some(CODE)
            }
            "severity" => {
                event.severity.0 = self.level()?;
                Some(SEVERITY)
            }
            "class" => {
                event.class.0 = self.level()?;
                Some(CLASS)
            }
            "event_type" => {
                event.event_type.push_str(self.string()?);
                Some(EVENT_TYPE)
            }
            "source" => {
                event.source.push_str(self.string()?);
                Some(SOURCE)
            }
            "params" => {
                self.params(event)?;
                Some(PARAMS)
            }
            "time" => {
                event.time = Some(self.string()?.parse().ok()?);
                Some(TIME)
            }
            "id" => {
                event.id = Some(self.string()?.parse().ok()?);
                Some(ID)
            }
            "labels" => {
                self.labels(event)?;
                Some(LABELS)
            }
            "key" => {
                event.key.push_str(self.string()?);
                Some(KEY)
            }
            _ => None,
        }
    }
}

/// Returns true if `json` has no control character and no backslash.
#[inline]
fn has_no_escapes(json: &[u8]) -> bool {
    // This has no early exit, so that it compiles to vector instructions.
    json.iter().fold(true, |is_plain, &byte| {
        is_plain & (byte >= b' ') & (byte != b'\\')
    })
}

/// Reads `json` into `event`, reusing the event's memory.
///
/// Returns `None` if the JSON needs the full parser. The content of `event` is then meaningless.
pub fn scan(json: &[u8], event: &mut Event) -> Option<()> {
    if !has_no_escapes(json) {
        return None;
    }
    let mut scanner = Scanner {
        text: std::str::from_utf8(json).ok()?,
        position: 0,
    };
    event.event_type.clear();
    event.source.clear();
    event.params.clear();
    event.param_count = 0;
    event.time = None;
    event.id = None;
    event.labels.clear();
    event.key.clear();
    event.is_resolved = false;
    event.since = None;

    scanner.take(b'{')?;
    let mut seen_fields = 0;
    loop {
        let field = scanner.field(event)?;
        if seen_fields & field != 0 {
            return None;
        }
        seen_fields |= field;
        if scanner.take(b',').is_none() {
            break;
        }
    }
    scanner.take(b'}')?;
    let is_at_end = scanner.peek().is_none();
    let has_required_fields = seen_fields & REQUIRED_FIELDS == REQUIRED_FIELDS;
    (is_at_end && has_required_fields).then_some(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const TYPICAL: &str = concat!(
        r#"{"code": 40,"severity":"Critical","class":2,"event_type":"lö","source":"a","#,
        r#""params":["x",10,""],"time":"2026-01-02T03:04:05Z","#,
        r#""labels":{"host":"a","env":""},"key":"k","#,
        r#""id":"0190a1b2-c3d4-7e5f-8a9b-0c1d2e3f4a5b"}"#
    );

    #[test]
    fn typical_json_is_scanned_and_nothing_of_the_previous_event_remains() {
        let minimal = r#"{ "class":1, "params":[], "code":"0004", "severity":0 } "#;
        let mut event = Event::new(0, 0, 0);
        for json in [TYPICAL, minimal] {
            assert_eq!(scan(json.as_bytes(), &mut event), Some(()));
            assert_eq!(event, Event::from_json(json).unwrap());
        }
    }

    proptest! {
        #![proptest_config(csf_testkit::seeded(5000))]

        #[test]
        fn the_full_parser_agrees_with_whatever_the_scanner_accepts(
            start in 0..TYPICAL.len(),
            removed in 0..3_usize,
            inserted in r#"[ ,:"0-9.e\[\]{}\\\t-]{0,2}|"code":1,"#,
        ) {
            let mut json = TYPICAL.as_bytes().to_vec();
            let end = (start + removed).min(TYPICAL.len());
            json.splice(start..end, inserted.bytes());
            let mut event = Event::new(0, 0, 0);
            if scan(&json, &mut event).is_some() {
                let event = event.check_limits().is_ok().then_some(event);
                prop_assert_eq!(event, Event::from_json(&json).ok());
            }
        }
    }
}
