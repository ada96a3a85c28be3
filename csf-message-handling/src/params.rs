//! An event's parameters, packed into one string so that no hop allocates for them.
//!
//! Each is its length in decimal, then `:` for text or `=` for a JSON number, boolean or null, then
//! its spelling: `7:timeout3=1.0`.

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Param<'a> {
    pub(crate) spelling: &'a str,
    pub(crate) is_literal: bool,
}

impl Param<'_> {
    /// Whether it can stand in a line of JSON as it is. A frame may come from anybody, so its word
    /// is not enough.
    pub(crate) fn is_json_literal(self) -> bool {
        let Self {
            spelling,
            is_literal,
        } = self;
        is_literal
            && !spelling.contains(['\n', '\r'])
            && serde_json::from_str::<serde::de::IgnoredAny>(spelling).is_ok()
    }
}

pub(crate) fn push(packed: &mut String, param: Param<'_>) {
    packed.push_str(itoa::Buffer::new().format(param.spelling.len()));
    packed.push(if param.is_literal { '=' } else { ':' });
    packed.push_str(param.spelling);
}

pub(crate) fn push_display(packed: &mut String, value: impl std::fmt::Display) {
    let start = packed.len();
    packed.push(':');
    let _ = std::fmt::Write::write_fmt(packed, format_args!("{value}"));
    let length = packed.len() - start - 1;
    packed.insert_str(start, itoa::Buffer::new().format(length));
}

#[inline]
fn take<'a>(packed: &mut &'a str) -> Option<Param<'a>> {
    let digits = packed
        .bytes()
        .take(8)
        .position(|byte| !byte.is_ascii_digit())
        .filter(|digits| *digits > 0)?;
    let length = packed.as_bytes()[..digits]
        .iter()
        .fold(0, |length, digit| length * 10 + usize::from(digit - b'0'));
    let is_literal = packed.as_bytes()[digits] == b'=';
    let spelling;
    (spelling, *packed) = packed.get(digits + 1..)?.split_at_checked(length)?;
    Some(Param {
        spelling,
        is_literal,
    })
}

pub(crate) fn unpack(mut packed: &str) -> impl Iterator<Item = Param<'_>> + Clone {
    std::iter::from_fn(move || take(&mut packed))
}

/// Whether every byte belongs to a parameter. [`unpack`] would pass over the rest in silence.
pub(crate) fn is_whole(mut packed: &str) -> bool {
    while !packed.is_empty() {
        if take(&mut packed).is_none() {
            return false;
        }
    }
    true
}
