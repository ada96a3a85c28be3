//! Templates: `$` takes the next parameter, `${2}` the second, and `$$` is a dollar sign.

use super::notice::RESOLVED_PREFIX;
use crate::{Event, params};
use csf_core::internal::text::truncate;
use std::fmt::Write;

/// A template can repeat a parameter, so the limit on an event's size does not limit its text.
const MAX_TEXT_BYTES: usize = 512 << 10;

/// An event with up to this many parameters is formatted without an allocation.
const MAX_INLINE_PARAMS: usize = 16;

/// A place for a parameter in a template, with the literal text that comes before it.
#[derive(Debug)]
struct Placeholder {
    text_before: Box<str>,
    /// The position of the parameter, from 0.
    position: usize,
}

#[derive(Debug)]
pub(crate) struct Template {
    placeholders: Vec<Placeholder>,
    /// The literal text after the last placeholder.
    tail: Box<str>,
    /// The positions that the placeholders use, sorted and without duplicates.
    used_positions: Vec<usize>,
    /// Whether a placeholder is probably a mistake, such as `${x}` or `${0}`.
    pub(crate) has_bad_braces: bool,
}

impl Template {
    /// Parses a template in which `token` stands for a parameter. Every text is a valid template.
    pub(crate) fn parse(source: &str, token: &str) -> Self {
        let mut placeholders = Vec::new();
        let mut literal = String::new();
        let mut next_position = 0;
        let mut has_bad_braces = false;
        let mut rest = source;
        while !token.is_empty()
            && let Some((before, after)) = rest.split_once(token)
        {
            literal.push_str(before);
            if let Some(after_doubled_token) = after.strip_prefix(token) {
                literal.push_str(token);
                rest = after_doubled_token;
                continue;
            }
            rest = after;
            let position = match take_position(&mut rest) {
                Some(position) => position,
                None => {
                    has_bad_braces |= rest.starts_with('{');
                    let position = next_position;
                    next_position += 1;
                    position
                }
            };
            has_bad_braces |= position >= Event::MAX_PARAMS;
            placeholders.push(Placeholder {
                text_before: std::mem::take(&mut literal).into(),
                position,
            });
        }
        literal.push_str(rest);

        let positions = placeholders.iter().map(|placeholder| placeholder.position);
        let mut used_positions: Vec<usize> = positions.collect();
        used_positions.sort_unstable();
        used_positions.dedup();
        Self {
            placeholders,
            tail: literal.into(),
            used_positions,
            has_bad_braces,
        }
    }

    /// Appends the filled template. Parameters that it does not use are listed at the end.
    fn fill(&self, params: &[&str], out: &mut String) {
        for placeholder in &self.placeholders {
            out.push_str(&placeholder.text_before);
            out.push_str(params.get(placeholder.position).unwrap_or(&"<missing>"));
            if out.len() > MAX_TEXT_BYTES {
                return;
            }
        }
        out.push_str(&self.tail);
        let mut unused = (0..params.len())
            .filter(|position| self.used_positions.binary_search(position).is_err())
            .peekable();
        if unused.peek().is_some() {
            push_list(out, " [extra: ", unused.map(|position| params[position]));
            out.push(']');
        }
    }
}

/// If `text` starts with a number in braces, removes that and returns the position: 1 for `{2}`.
///
/// There is no parameter 0. So `{0}` gets a position that is too high, and reads as missing.
fn take_position(text: &mut &str) -> Option<usize> {
    let inside = text.strip_prefix('{')?;
    let digit_count = inside.bytes().take_while(u8::is_ascii_digit).count();
    if digit_count == 0 {
        return None;
    }
    let (digits, rest) = inside.split_at(digit_count);
    *text = rest.strip_prefix('}')?;
    let number: usize = digits.parse().unwrap_or(0);
    Some(number.wrapping_sub(1))
}

/// Appends `opening` and then the items with commas. Appends nothing if there are no items.
fn push_list<'a>(out: &mut String, opening: &str, items: impl Iterator<Item = &'a str>) {
    for (index, item) in items.enumerate() {
        out.push_str(if index == 0 { opening } else { ", " });
        out.push_str(item);
    }
}

/// Replaces the content of `out` with the text of an event.
pub(crate) fn write_text(
    template: Option<&Template>,
    code: u32,
    packed_params: &str,
    is_resolved: bool,
    out: &mut String,
) {
    let mut inline_params = [""; MAX_INLINE_PARAMS];
    let mut count = 0;
    for param in params::unpack(packed_params) {
        if let Some(place) = inline_params.get_mut(count) {
            *place = param.text;
        }
        count += 1;
    }
    let all_params: Vec<&str>;
    let params = if count <= MAX_INLINE_PARAMS {
        &inline_params[..count]
    } else {
        all_params = params::unpack(packed_params)
            .map(|param| param.text)
            .collect();
        &all_params[..]
    };

    out.clear();
    if is_resolved {
        out.push_str(RESOLVED_PREFIX);
    }
    match template {
        Some(template) => template.fill(params, out),
        None => {
            let _ = write!(out, "Unknown message code {code:04}");
            push_list(out, ": ", params.iter().copied());
        }
    }
    if out.len() > MAX_TEXT_BYTES {
        *out = truncate(out, MAX_TEXT_BYTES).into_owned();
    }
}

/// Parses and fills a template in one step, for tests and the fuzzer. With no template, the text
/// reports the message code 20 as unknown.
pub fn fill(template: Option<&str>, token: &str, params: &[impl AsRef<str>]) -> String {
    let mut packed_params = String::new();
    for param in params {
        params::push_display(&mut packed_params, param.as_ref());
    }
    let template = template.map(|source| Template::parse(source, token));
    let mut text = String::new();
    write_text(template.as_ref(), 20, &packed_params, false, &mut text);
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn tokens_take_their_parameters() {
        for (template, params, text) in [
            ("A $ in $", &["x", "y"][..], "A x in y"),
            ("${2} then $ costs $$5", &["a", "b"], "b then a costs $5"),
            ("$ and $", &["$ ${1}"], "$ ${1} and <missing>"),
            ("only ${2}", &["a", "b", "c"], "only b [extra: a, c]"),
            ("$$$", &["1"], "$1"),
            (
                "${0} ${99999999999999999999} ${x}",
                &["a"],
                "<missing> <missing> a{x}",
            ),
        ] {
            assert_eq!(fill(Some(template), "$", params), text);
        }
        assert_eq!(
            fill(Some("%s costs $ %s{1}%s%s"), "%s", &["tea"]),
            "tea costs $ tea%s"
        );
        assert_eq!(
            fill(None, "$", &["a", "b"]),
            "Unknown message code 0020: a, b"
        );
        assert_eq!(fill(None, "$", &[""; 0]), "Unknown message code 0020");
    }

    #[test]
    fn a_repeated_parameter_cannot_make_the_text_endless() {
        let text = fill(Some(&"${1}".repeat(1000)), "$", &["é".repeat(100_000)]);
        assert!(text.len() <= MAX_TEXT_BYTES, "{} bytes", text.len());
        assert!(text.ends_with("é..."));
    }

    proptest! {
        #![proptest_config(csf_testkit::seeded(300))]

        #[test]
        fn a_parameter_is_inserted_as_it_is(
            parts in prop::collection::vec(("[a-z$}é]{0,4}", "[$\\{}0-9a:=\\n😀]{0,8}"), 0..40),
        ) {
            let mut template = String::new();
            let mut expected = String::new();
            let mut params = Vec::new();
            for (text, param) in &parts {
                template += &format!("{} $ ", text.replace('$', "$$"));
                expected += &format!("{text} {param} ");
                params.push(param);
            }
            prop_assert_eq!(fill(Some(&template), "$", &params), expected);
        }

        #[test]
        fn no_template_loses_a_parameter(template in "[$\\{}0-3 a]{0,24}", count in 0..20usize) {
            let params: Vec<_> = (0..count).map(|number| format!("<{number}>")).collect();
            let text = fill(Some(&template), "$", &params);
            prop_assert!(params.iter().all(|param| text.contains(param)), "{text}");
        }
    }
}
