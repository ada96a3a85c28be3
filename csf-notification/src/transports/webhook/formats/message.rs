//! What the formats show of an event, and how they fit a user's text into a limit.

use crate::transports::resolved_prefix;
use csf_core::internal::text::{join_lines, same_name, truncate};
use csf_message_handling::Notice;
use csf_message_handling::internal::{NoticeExt, host_first};

const ELLIPSIS: &str = "...";
/// One long label must not hide the others.
const MAX_FACT_BYTES: usize = 200;

/// The body of one request, with the headers that belong to its format.
pub(in crate::transports::webhook) struct Payload {
    pub(in crate::transports::webhook) body: String,
    pub(in crate::transports::webhook) headers: Vec<(&'static str, String)>,
}

impl Payload {
    pub(super) fn new(body: impl ToString) -> Self {
        Self {
            body: body.to_string(),
            headers: Vec::new(),
        }
    }
}

/// How urgent an event is, in the steps that the receivers have.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Urgency {
    Resolved,
    Information,
    Warning,
    Critical,
}

pub(super) struct Message<'a> {
    pub(super) notice: Notice<'a>,
    /// The URL of the event's page. It holds no user's text.
    pub(super) link: Option<&'a str>,
}

impl Message<'_> {
    /// A site may have renumbered the standard severities, or renamed them.
    pub(super) fn urgency(&self) -> Urgency {
        let is_named = |name| same_name(self.notice.severity(), name);
        match self.notice.severity_code() {
            _ if self.notice.is_resolved() => Urgency::Resolved,
            _ if is_named("critical") => Urgency::Critical,
            _ if is_named("warning") => Urgency::Warning,
            _ if is_named("information") || is_named("trace") => Urgency::Information,
            4.. => Urgency::Critical,
            3 => Urgency::Warning,
            _ => Urgency::Information,
        }
    }

    /// Returns a title such as `Resolved: Critical 0004`.
    pub(super) fn title(&self) -> String {
        let notice = &self.notice;
        format!(
            "{}{} {:04}",
            resolved_prefix(notice),
            join_lines(notice.severity()),
            notice.code()
        )
    }

    pub(super) fn text(&self) -> &str {
        match self.notice.problem_text().trim_end() {
            // Some receivers refuse an empty text.
            "" => "-",
            text => text,
        }
    }

    /// Returns a line for the source and for each label.
    pub(super) fn facts(&self) -> String {
        let source =
            Some(("source", self.notice.source())).filter(|(_, source)| !source.is_empty());
        let facts = source.into_iter().chain(host_first(self.notice.labels()));
        let lines = facts.map(|(name, value)| {
            format!(
                "{}: {}",
                join_lines(name),
                truncate(&join_lines(value), MAX_FACT_BYTES)
            )
        });
        Vec::from_iter(lines).join("\n")
    }

    /// Returns the title, the text and the facts, each escaped, in at most `limit` together. The
    /// facts get up to a third, and the text gets the rest.
    pub(super) fn parts(&self, style: Style, limit: usize) -> Parts {
        let title = style.fit(&self.title(), limit / 10);
        let facts = style.fit(&self.facts(), limit / 3);
        let text = style.fit(
            self.text(),
            limit - (style.measure)(&title) - (style.measure)(&facts),
        );
        Parts { title, text, facts }
    }
}

pub(super) struct Parts {
    pub(super) title: String,
    pub(super) text: String,
    pub(super) facts: String,
}

/// How one receiver wants text to be escaped, and how it counts the length.
#[derive(Clone, Copy)]
pub(super) struct Style {
    /// Appends one character. It also gets the character before it.
    pub(super) escape: fn(char, char, &mut String),
    pub(super) measure: fn(&str) -> usize,
}

impl Style {
    /// Escapes a text, and cuts it between two characters so that the result is at most `limit`.
    pub(super) fn fit(self, text: &str, limit: usize) -> String {
        let mut out = String::new();
        let mut size = 0;
        let mut end_if_cut = 0;
        let mut previous = '\n';
        for letter in text.chars().filter(|letter| *letter != '\r') {
            let start = out.len();
            let is_shown = !letter.is_control() || matches!(letter, '\n' | '\t');
            (self.escape)(
                if is_shown {
                    letter
                } else {
                    char::REPLACEMENT_CHARACTER
                },
                previous,
                &mut out,
            );
            previous = letter;
            size += (self.measure)(&out[start..]);
            if size > limit {
                out.truncate(end_if_cut);
                return out + ELLIPSIS;
            }
            if size + ELLIPSIS.len() <= limit {
                end_if_cut = out.len();
            }
        }
        out
    }
}

/// Counts as JavaScript does, which is never less than the number of characters.
pub(super) fn utf16_units(text: &str) -> usize {
    text.encode_utf16().count()
}

pub(super) fn unescaped(letter: char, _: char, out: &mut String) {
    out.push(letter);
}

/// Plain text whose limit is in bytes.
pub(super) const BYTES: Style = Style {
    escape: unescaped,
    measure: str::len,
};
