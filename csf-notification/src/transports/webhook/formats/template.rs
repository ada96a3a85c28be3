//! A JSON body from the operator's template.
//!
//! A placeholder within a string becomes escaped text, and any other becomes a JSON value. So no
//! value can change the shape of the body.

use super::message::{Message, Style, unescaped};
use csf_core::Secret;
use csf_core::internal::text::{nearest, truncate, whole_number};
use csf_message_handling::{Event, SampleNotice};
use serde_json::{Value, json};

const NAMES: [&str; 15] = [
    "id",
    "time",
    "code",
    "severity",
    "class",
    "source",
    "event_type",
    "text",
    "title",
    "key",
    "resolved",
    "count",
    "link",
    "labels",
    "labels.NAME",
];
/// A shorter word of a template is taken for a field's name, and not for a key.
const MIN_SECRET_BYTES: usize = 16;

pub(in crate::transports::webhook) struct Template {
    placeholders: Vec<Placeholder>,
    /// The text after the last placeholder.
    tail: String,
}

struct Placeholder {
    text_before: String,
    name: String,
    max_chars: Option<usize>,
    is_in_string: bool,
}

/// Returns whether a string is open after `text`.
fn ends_in_string(text: &str, mut is_in_string: bool) -> bool {
    let mut letters = text.chars();
    while let Some(letter) = letters.next() {
        match letter {
            '\\' => drop(letters.next()),
            '"' => is_in_string = !is_in_string,
            _ => {}
        }
    }
    is_in_string
}

impl Template {
    pub(super) fn parse(source: &str) -> Result<Self, String> {
        let mut placeholders = Vec::new();
        let mut is_in_string = false;
        let mut rest = source;
        while let Some((before, after)) = rest.split_once("{{") {
            let (inside, after) = after.split_once("}}").ok_or("a placeholder lacks its }}")?;
            let (name, max_chars) = match inside.rsplit_once(':') {
                Some((name, digits)) if let Some(limit @ 3..) = whole_number(digits) => {
                    (name, Some(limit as usize))
                }
                _ => (inside, None),
            };
            let name = name.trim();
            if !NAMES.contains(&name) && !name.starts_with("labels.") {
                let suggestion = nearest(name, NAMES).unwrap_or_default();
                return Err(format!(
                    "there is no placeholder {}; the nearest known one is {suggestion}",
                    truncate(name, 20)
                ));
            }
            is_in_string = ends_in_string(before, is_in_string);
            placeholders.push(Placeholder {
                text_before: before.into(),
                name: name.into(),
                max_chars,
                is_in_string,
            });
            rest = after;
        }
        let template = Self {
            placeholders,
            tail: rest.into(),
        };
        let sample = SampleNotice::new(&Event::new(1, 4, 3), "\"");
        let filled = template.fill(&Message {
            notice: sample.notice(),
            link: None,
        });
        match serde_json::from_str::<Value>(&filled) {
            Ok(_) => Ok(template),
            Err(error) => Err(format!(
                "it does not give valid JSON, near its line {}",
                error.line()
            )),
        }
    }

    /// Returns the long words of the template, since any of them may be a key.
    pub(super) fn possible_secrets(&self) -> Vec<Secret> {
        let texts = self
            .placeholders
            .iter()
            .map(|placeholder| &placeholder.text_before)
            .chain([&self.tail]);
        let words = texts
            .flat_map(|text| text.split(|letter: char| letter == '"' || letter.is_whitespace()));
        words
            .filter(|word| word.len() >= MIN_SECRET_BYTES)
            .map(Secret::new)
            .collect()
    }

    pub(super) fn fill(&self, message: &Message<'_>) -> String {
        let mut body = String::new();
        for placeholder in &self.placeholders {
            body += &placeholder.text_before;
            body += &placeholder.fill(message);
        }
        body + &self.tail
    }
}

impl Placeholder {
    fn fill(&self, message: &Message<'_>) -> String {
        let value = self.value(message);
        let mut text = match value {
            Value::String(text) => text,
            other if self.is_in_string => other.to_string(),
            other => return other.to_string(),
        };
        if let Some(max_chars) = self.max_chars {
            let style = Style {
                escape: unescaped,
                measure: |text| text.chars().count(),
            };
            text = style.fit(&text, max_chars);
        }
        let quoted = json!(text).to_string();
        if self.is_in_string {
            quoted[1..quoted.len() - 1].into()
        } else {
            quoted
        }
    }

    fn value(&self, message: &Message<'_>) -> Value {
        let notice = &message.notice;
        match self.name.as_str() {
            "id" => json!(notice.id()),
            "time" => json!(notice.time()),
            "code" => json!(notice.code()),
            "severity" => json!(notice.severity()),
            "class" => json!(notice.class()),
            "source" => json!(notice.source()),
            "event_type" => json!(notice.event_type()),
            "text" => json!(notice.text()),
            "title" => json!(message.title()),
            "key" => json!(notice.key()),
            "resolved" => json!(notice.is_resolved()),
            "count" => json!(notice.count()),
            "link" => json!(message.link.unwrap_or_default()),
            "labels" if self.is_in_string => json!(notice.labels().to_string()),
            "labels" => json!(notice.labels()),
            label => json!(
                notice
                    .labels()
                    .get(label.trim_start_matches("labels."))
                    .unwrap_or_default()
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_escaped_within_a_string_and_is_json_elsewhere() {
        let source = r#"{"a":"\"{{ text }}\" {{code}} {{labels}}","b":{{text:5}},"c":{"d":{{labels}}},"e":[{{resolved}},{{labels.no}}]}"#;
        let text = "\",\"x\":\"{{id}}\\\n";
        let sample = SampleNotice::new(&Event::new(7, 4, 3).label("env", "prod"), text);
        let body = Template::parse(source).unwrap().fill(&Message {
            notice: sample.notice(),
            link: None,
        });
        let expected = json!({"a": format!("\"{text}\" 7 env=prod"), "b": "\",...", "c": {"d": {"env": "prod"}}, "e": [false, ""]});
        assert_eq!(serde_json::from_str::<Value>(&body).unwrap(), expected);
    }

    #[test]
    fn a_bad_template_says_what_is_wrong() {
        for (source, problem) in [
            (r#"{"a":"{{txt}}"}"#, "the nearest known one is text"),
            (r#"{"a":"{{text"}"#, "lacks its }}"),
            ("{\n\"a\":{{text}},}", "near its line 2"),
        ] {
            let error = Template::parse(source).err().unwrap();
            assert!(error.contains(problem), "{error}");
        }
    }
}
