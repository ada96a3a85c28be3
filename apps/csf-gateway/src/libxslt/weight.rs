//! Two shapes of payload cost libxml2 far more than their size, and it limits neither. They are
//! refused unparsed.

use std::borrow::Cow;

/// Each is compared with all before it.
const MOST_ATTRIBUTES: usize = 1000;
/// Each element gets its own copy.
const MOST_DEFAULTS_MIB: usize = 256;

/// The quoted values of the markup that `piece` begins with, each with the last mark before it.
fn values(piece: &[u8]) -> impl Iterator<Item = (Option<u8>, &[u8])> {
    let mut rest = piece;
    std::iter::from_fn(move || {
        let (before, from_quote) =
            rest.split_at(rest.iter().position(|byte| b"\"'>".contains(byte))?);
        let (quote, inside) = from_quote
            .split_first()
            .filter(|(quote, _)| **quote != b'>')?;
        let value = inside.split(|byte| byte == quote).next()?;
        rest = inside.get(value.len() + 1..)?;
        Some((before.trim_ascii_end().last().copied(), value))
    })
}

pub(super) fn check(payload: &[u8]) -> Result<(), String> {
    // Without its zeros, UTF-16 shows its markup as ASCII.
    let text: Cow<'_, [u8]> = if payload.contains(&0) {
        payload.iter().copied().filter(|byte| *byte != 0).collect()
    } else {
        payload.into()
    };
    let (mut tags, mut default_bytes) = (0_usize, 0_usize);
    for piece in text.split(|byte| *byte == b'<') {
        tags += usize::from(!piece.starts_with(b"/"));
        if piece.starts_with(b"!ATTLIST") {
            default_bytes += values(piece).map(|(_, value)| value.len()).sum::<usize>();
        } else if piece.len() > MOST_ATTRIBUTES
            && !piece.starts_with(b"!")
            && values(piece)
                .filter(|(mark, _)| *mark == Some(b'='))
                .count()
                > MOST_ATTRIBUTES
        {
            return Err(format!(
                "an element has more than the limit of {MOST_ATTRIBUTES} attributes"
            ));
        }
    }
    if default_bytes.saturating_mul(tags) > MOST_DEFAULTS_MIB << 20 {
        return Err(format!(
            "its attribute defaults could grow past the limit of {MOST_DEFAULTS_MIB} MiB"
        ));
    }
    Ok(())
}
