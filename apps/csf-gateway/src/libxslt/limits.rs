//! Refuses, before parsing, two kinds of payload that cost libxml2 far more than their size
//! suggests. libxml2 itself limits neither.

use std::borrow::Cow;

/// The limit for one element. libxml2 compares each attribute with all those before it.
const MAX_ATTRIBUTES: usize = 1000;
/// The limit for a DTD's default values of attributes, of which each element gets its own copy.
const MAX_DEFAULTS_MIB: usize = 256;

struct QuotedValue<'a> {
    /// Whether `=` comes before the value, as it does in an attribute.
    follows_equals_sign: bool,
    text: &'a [u8],
}

/// Returns the quoted values in a tag or declaration. `markup` starts after the `<`, and the search
/// ends at the first `>` outside quotes.
fn quoted_values(markup: &[u8]) -> impl Iterator<Item = QuotedValue<'_>> {
    let mut rest = markup;
    std::iter::from_fn(move || {
        let position = rest.iter().position(|byte| b"\"'>".contains(byte))?;
        let (before, from_delimiter) = rest.split_at(position);
        let (delimiter, after) = from_delimiter.split_first()?;
        if *delimiter == b'>' {
            return None;
        }
        let length = after.iter().position(|byte| byte == delimiter)?;
        rest = &after[length + 1..];
        Some(QuotedValue {
            follows_equals_sign: before.trim_ascii_end().ends_with(b"="),
            text: &after[..length],
        })
    })
}

fn has_too_many_attributes(markup: &[u8]) -> bool {
    if markup.len() <= MAX_ATTRIBUTES || markup.starts_with(b"!") {
        return false;
    }
    let attributes = quoted_values(markup).filter(|value| value.follows_equals_sign);
    attributes.count() > MAX_ATTRIBUTES
}

pub(super) fn check(payload: &[u8]) -> Result<(), String> {
    // Removing the zero bytes from UTF-16 leaves its markup as ASCII.
    let text: Cow<'_, [u8]> = if payload.contains(&0) {
        payload.iter().copied().filter(|byte| *byte != 0).collect()
    } else {
        payload.into()
    };
    let mut start_tags = 0_usize;
    let mut default_bytes = 0_usize;
    for markup in text.split(|byte| *byte == b'<') {
        if !markup.starts_with(b"/") {
            start_tags += 1;
        }
        if markup.starts_with(b"!ATTLIST") {
            for value in quoted_values(markup) {
                default_bytes += value.text.len();
            }
        } else if has_too_many_attributes(markup) {
            return Err(format!(
                "an element has more than the limit of {MAX_ATTRIBUTES} attributes"
            ));
        }
    }
    if default_bytes.saturating_mul(start_tags) > MAX_DEFAULTS_MIB << 20 {
        return Err(format!(
            "its attribute defaults could grow past the limit of {MAX_DEFAULTS_MIB} MiB"
        ));
    }
    Ok(())
}
