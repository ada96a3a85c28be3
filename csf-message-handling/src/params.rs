//! An event's parameters, packed into one string so that no step needs an allocation for each.
//!
//! A packed parameter is its length in decimal, a separator, and its text: `7:timeout3=1.0`. The
//! separator is `:` for a string, and `=` for a JSON literal, which is a number, a boolean or null.

/// How far to look for the separator. No valid length has this many digits.
const MAX_PREFIX_BYTES: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Param<'a> {
    pub(crate) text: &'a str,
    pub(crate) is_literal: bool,
}

impl Param<'_> {
    /// Returns true if the text can be written into a line of JSON without quotes. Anybody can put
    /// a frame on the queue, so the flag `is_literal` alone is not trusted.
    pub(crate) fn is_json_literal(self) -> bool {
        self.is_literal
            && !self.text.contains(['\n', '\r'])
            && serde_json::from_str::<serde::de::IgnoredAny>(self.text).is_ok()
    }
}

pub(crate) fn push(packed: &mut String, param: Param<'_>) {
    packed.push_str(itoa::Buffer::new().format(param.text.len()));
    packed.push(if param.is_literal { '=' } else { ':' });
    packed.push_str(param.text);
}

/// Appends `value` as a string. Its length is only known once it is written, so the length is
/// inserted afterwards.
pub(crate) fn push_display(packed: &mut String, value: impl std::fmt::Display) {
    let start = packed.len();
    packed.push(':');
    let _ = std::fmt::Write::write_fmt(packed, format_args!("{value}"));
    let length = packed.len() - start - 1;
    packed.insert_str(start, itoa::Buffer::new().format(length));
}

/// Removes the first parameter from `packed`. Returns `None` at the end, or if the text is damaged.
#[inline]
fn take<'a>(packed: &mut &'a str) -> Option<Param<'a>> {
    let mut prefix = packed.bytes().take(MAX_PREFIX_BYTES);
    let digit_count = prefix.position(|byte| !byte.is_ascii_digit())?;
    if digit_count == 0 {
        return None;
    }
    let mut length = 0;
    for digit in &packed.as_bytes()[..digit_count] {
        length = length * 10 + usize::from(digit - b'0');
    }
    let is_literal = packed.as_bytes()[digit_count] == b'=';
    let (text, rest) = packed.get(digit_count + 1..)?.split_at_checked(length)?;
    *packed = rest;
    Some(Param { text, is_literal })
}

pub(crate) fn unpack(mut packed: &str) -> impl Iterator<Item = Param<'_>> + Clone {
    std::iter::from_fn(move || take(&mut packed))
}

/// Returns true if every byte belongs to a parameter. [`unpack`] would silently skip damaged text.
pub(crate) fn is_well_formed(mut packed: &str) -> bool {
    while !packed.is_empty() {
        if take(&mut packed).is_none() {
            return false;
        }
    }
    true
}
