//! A short cut for the JSON that programs write. Reading is most of what a producer does, and this
//! needs no allocation for it. It gives up on anything unusual or wrong, and the full reader then
//! decides.

use crate::level::Level;
use crate::params::{self, Param};
use crate::{Event, Severity};

struct Scanner<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Scanner<'a> {
    /// The next byte that is not a space.
    #[inline]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.at)? {
                b' ' => self.at += 1,
                byte => return Some(byte),
            }
        }
    }

    #[inline]
    fn take(&mut self, byte: u8) -> Option<()> {
        (self.peek()? == byte).then(|| self.at += 1)
    }

    #[inline]
    fn take_while(&mut self, is_part: impl Fn(u8) -> bool) -> Option<&'a str> {
        let start = self.at;
        self.at += self.text.as_bytes()[start..]
            .iter()
            .position(|byte| !is_part(*byte))?;
        self.text.get(start..self.at)
    }

    /// The text has no backslash, so the next quote ends it.
    #[inline]
    fn string(&mut self) -> Option<&'a str> {
        self.take(b'"')?;
        let start = self.at;
        self.at += memchr::memchr(b'"', &self.text.as_bytes()[start..])? + 1;
        self.text.get(start..self.at - 1)
    }

    #[inline]
    fn digits(&mut self) -> Option<&'a str> {
        self.take_while(|byte| byte.is_ascii_digit())
            .filter(|digits| matches!(digits.as_bytes(), [b'0'] | [b'1'..=b'9', ..]))
    }

    #[inline]
    fn level(&mut self) -> Option<Level> {
        if self.peek()? == b'"' {
            Some(Severity::from(self.string()?).0)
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
            let spelling = if is_literal {
                self.digits()?
            } else {
                self.string()?
            };
            params::push(
                &mut event.params,
                Param {
                    spelling,
                    is_literal,
                },
            );
            event.param_count += 1;
        }
        Some(())
    }
}

/// Overwrites `event`, and so reuses its memory. After `None` it holds nothing of use.
pub fn scan(json: &[u8], event: &mut Event) -> Option<()> {
    const REQUIRED: u8 = 0b111;
    // No early exit, so that it compiles to vector instructions.
    json.iter()
        .fold(true, |plain, &byte| {
            plain & (byte >= b' ') & (byte != b'\\')
        })
        .then_some(())?;
    let (mut scanner, mut seen) = (
        Scanner {
            text: std::str::from_utf8(json).ok()?,
            at: 0,
        },
        0_u8,
    );
    [&mut event.event_type, &mut event.source, &mut event.params]
        .into_iter()
        .for_each(String::clear);
    (event.param_count, event.time, event.id) = (0, None, None);
    scanner.take(b'{')?;
    loop {
        let name = scanner.string()?;
        scanner.take(b':')?;
        let (field, ()) = match name {
            "code" => (
                0,
                if let Level::Code(code) = scanner.level()? {
                    event.code = code
                } else {
                    return None;
                },
            ),
            "severity" => (1, event.severity.0 = scanner.level()?),
            "class" => (2, event.class.0 = scanner.level()?),
            "event_type" => (3, event.event_type.push_str(scanner.string()?)),
            "source" => (4, event.source.push_str(scanner.string()?)),
            "params" => (5, scanner.params(event)?),
            "time" => (6, event.time = Some(scanner.string()?.parse().ok()?)),
            "id" => (7, event.id = Some(scanner.string()?.parse().ok()?)),
            _ => return None,
        };
        (seen & (1 << field) == 0).then(|| seen |= 1 << field)?;
        if scanner.take(b',').is_none() {
            scanner.take(b'}')?;
            return (scanner.peek().is_none() && seen & REQUIRED == REQUIRED).then_some(());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const USUAL: &str = r#"{"code": 40,"severity":"Critical","class":2,"event_type":"lö","source":"a","params":["x",10,""],"time":"2026-01-02T03:04:05Z","id":"0190a1b2-c3d4-7e5f-8a9b-0c1d2e3f4a5b"}"#;

    #[test]
    fn it_takes_what_is_usual_and_keeps_nothing_of_the_last_event() {
        let mut event = Event::new(0, 0, 0);
        for json in [
            USUAL,
            r#"{ "class":1, "params":[], "code":"0004", "severity":0 } "#,
        ] {
            assert_eq!(scan(json.as_bytes(), &mut event), Some(()));
            assert_eq!(event, Event::from_json(json).unwrap());
        }
    }

    proptest! {
        #![proptest_config(csf_testkit::seeded(5000))]

        #[test]
        fn whatever_it_takes_the_full_reader_reads_alike(at in 0..USUAL.len(), cut in 0..3_usize, put in r#"[ ,:"0-9.e\[\]{}\\\t-]{0,2}|"code":1,"#) {
            let (mut json, mut event) = (USUAL.as_bytes().to_vec(), Event::new(0, 0, 0));
            json.splice(at..(at + cut).min(USUAL.len()), put.bytes());
            if scan(&json, &mut event).is_some() {
                prop_assert_eq!(Some(event), Event::from_json(&json).ok());
            }
        }
    }
}
