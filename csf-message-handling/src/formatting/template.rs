//! Templates: `$` takes the next parameter, `${2}` the second, and `$$` is a dollar sign.

use crate::params;
use std::fmt::Write;

/// A template can repeat a parameter, so the text needs a limit of its own.
const LONGEST_TEXT: usize = 512 << 10;

#[derive(Debug)]
pub(super) struct Template {
    /// Each parameter's position, after the text that comes before it.
    slots: Vec<(Box<str>, usize)>,
    tail: Box<str>,
    /// The positions of `slots`, sorted and each once.
    used: Vec<usize>,
}

impl Template {
    /// Every text is a template. The flag says whether one of its tokens was probably meant
    /// otherwise.
    pub(super) fn parse(mut source: &str, token: &str) -> (Self, bool) {
        let (mut slots, mut text, mut next, mut is_doubtful) =
            (Vec::new(), String::new(), 0, false);
        while let Some((before, after)) = source.split_once(token).filter(|_| !token.is_empty()) {
            text.push_str(before);
            if let Some(rest) = after.strip_prefix(token) {
                text.push_str(token);
                source = rest;
                continue;
            }
            let position;
            (position, source) = numbered(after).unwrap_or_else(|| {
                is_doubtful |= after.starts_with('{');
                next += 1;
                (next - 1, after)
            });
            is_doubtful |= position >= crate::Event::MOST_PARAMS;
            slots.push((std::mem::take(&mut text).into(), position));
        }
        let mut used: Vec<usize> = slots.iter().map(|(_, position)| *position).collect();
        used.sort_unstable();
        used.dedup();
        (
            Self {
                slots,
                tail: (text + source).into(),
                used,
            },
            is_doubtful,
        )
    }

    fn fill(&self, params: &[&str], out: &mut String) {
        for (before, position) in &self.slots {
            out.push_str(before);
            out.push_str(params.get(*position).unwrap_or(&"<missing>"));
            if out.len() > LONGEST_TEXT {
                return;
            }
        }
        out.push_str(&self.tail);
        let mut unused = (0..params.len())
            .filter(|position| self.used.binary_search(position).is_err())
            .peekable();
        if unused.peek().is_some() {
            push_list(out, " [extra: ", unused.map(|position| params[position]));
            out.push(']');
        }
    }
}

/// `{2}` as position 1, and what follows it. There is no parameter 0, so it is missing like any too
/// high.
fn numbered(text: &str) -> Option<(usize, &str)> {
    let text = text.strip_prefix('{')?;
    let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let rest = rest.strip_prefix('}').filter(|_| !digits.is_empty())?;
    Some((digits.parse::<usize>().unwrap_or(0).wrapping_sub(1), rest))
}

fn push_list<'a>(out: &mut String, opening: &str, items: impl Iterator<Item = &'a str>) {
    for (index, item) in items.enumerate() {
        out.push_str(if index == 0 { opening } else { ", " });
        out.push_str(item);
    }
}

/// Replaces `out` with the text of an event.
pub(super) fn write_text(template: Option<&Template>, code: u32, packed: &str, out: &mut String) {
    out.clear();
    // Most events have few parameters, and then need no allocation.
    let (mut few, mut count, mut rest) = (
        [""; 16],
        0,
        params::unpack(packed).map(|param| param.spelling),
    );
    for (slot, param) in few.iter_mut().zip(rest.by_ref()) {
        (*slot, count) = (param, count + 1);
    }
    let many: Option<Vec<&str>> = rest
        .next()
        .map(|next| few.into_iter().chain([next]).chain(rest).collect());
    let params = many.as_deref().unwrap_or(&few[..count]);
    match template {
        Some(template) => template.fill(params, out),
        None => {
            let _ = write!(out, "Unknown message code {code:04}");
            push_list(out, ": ", params.iter().copied());
        }
    }
    if out.len() > LONGEST_TEXT {
        *out = csf_core::internal::text::cut(out, LONGEST_TEXT).into_owned();
    }
}

/// The text of an event of code 20.
pub fn fill(template: Option<&str>, token: &str, params: &[impl AsRef<str>]) -> String {
    let (mut packed, mut text) = (String::new(), String::new());
    params
        .iter()
        .for_each(|param| params::push_display(&mut packed, param.as_ref()));
    write_text(
        template
            .map(|source| Template::parse(source, token).0)
            .as_ref(),
        20,
        &packed,
        &mut text,
    );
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
        assert!(text.len() <= LONGEST_TEXT && text.ends_with("é..."));
    }

    proptest! {
        #![proptest_config(csf_testkit::seeded(300))]

        #[test]
        fn a_parameter_is_inserted_as_it_is(parts in prop::collection::vec(("[a-z$}é]{0,4}", "[$\\{}0-9a:=\\n😀]{0,8}"), 0..40)) {
            let template: String = parts.iter().map(|(text, _)| format!("{} $ ", text.replace('$', "$$"))).collect();
            let expected: String = parts.iter().map(|(text, param)| format!("{text} {param} ")).collect();
            let params: Vec<_> = parts.iter().map(|(_, param)| param).collect();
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
