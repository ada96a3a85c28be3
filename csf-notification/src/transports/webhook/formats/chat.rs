//! The formats of chat tools. In each, a user's text must not become a mention or markup.

use super::message::{BYTES, Message, Parts, Payload, Style, Urgency, unescaped, utf16_units};
use crate::transports::headline;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use csf_core::internal::text::{is_printable_ascii, truncate};
use serde_json::json;

/// This is invisible, and keeps the characters around it from being read as one word.
const ZERO_WIDTH_SPACE: char = '\u{200b}';
const LINK_TEXT: &str = "Open the event";
/// What is kept free for the line breaks and the markup around a message's parts.
const FRAME: usize = 50;

/// Returns what is left of a limit for the title, the text and the facts.
fn room(limit: usize, message: &Message<'_>) -> usize {
    (limit - FRAME)
        .saturating_sub(message.link.map_or(0, str::len))
        .max(FRAME)
}

fn lines(parts: [&str; 4]) -> String {
    Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join("\n")
}

/// Breaks an @ at the start of a word, and leaves the one in a mail address.
fn escape_mentions(letter: char, previous: char, out: &mut String) {
    out.push(letter);
    if letter == '@' && !previous.is_alphanumeric() {
        out.push(ZERO_WIDTH_SPACE);
    }
}

/// With these three characters, a text could notify a whole channel of Slack or disguise a link.
fn escape_slack(letter: char, previous: char, out: &mut String) {
    match letter {
        '&' => out.push_str("&amp;"),
        '<' => out.push_str("&lt;"),
        '>' => out.push_str("&gt;"),
        _ => escape_mentions(letter, previous, out),
    }
}

fn escape_markdown(letter: char, previous: char, out: &mut String) {
    let may_start_a_line = previous.is_whitespace() && "-+=".contains(letter);
    if may_start_a_line || "\\`*_~|[]<>#$&".contains(letter) {
        out.push('\\');
    }
    out.push(letter);
    // Mattermost finds a mention even in the middle of a word.
    if letter == '@' {
        out.push(ZERO_WIDTH_SPACE);
    }
}

/// Google Chat has no escapes. Its markup is off in a code block, which a backtick could end.
fn escape_google_chat(letter: char, _: char, out: &mut String) {
    match letter {
        '`' => out.push('\u{2cb}'),
        '<' => out.extend(['<', ZERO_WIDTH_SPACE]),
        _ => out.push(letter),
    }
}

/// The one-line format of the first release, which any receiver of `{"text":…}` takes.
pub(super) fn text(message: &Message<'_>) -> Payload {
    let mut text = headline(&message.notice);
    let labels = message.notice.labels();
    if !labels.is_empty() {
        text += &format!(" [{labels}]");
    }
    let text = truncate(&text, 3000)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
    Payload::new(json!({"text": text}))
}

pub(super) fn slack(message: &Message<'_>) -> Payload {
    let style = Style {
        escape: escape_slack,
        measure: utf16_units,
    };
    // Slack splits a longer text into several messages.
    let Parts { title, text, facts } = message.parts(style, room(4000, message));
    let link = message
        .link
        .map(|link| format!("<{link}|{LINK_TEXT}>"))
        .unwrap_or_default();
    Payload::new(
        json!({"text": lines([&title, &text, &facts, &link]), "mrkdwn": false, "unfurl_links": false}),
    )
}

pub(super) fn teams(message: &Message<'_>) -> Payload {
    // A card may have about 28 KB, which Teams counts in UTF-16 after the escapes of JSON.
    let measure = |text: &str| {
        2 * utf16_units(&json!(text).to_string())
            .saturating_sub(2)
            .max(text.len() / 2 + 1)
    };
    let Parts { title, text, facts } = message.parts(
        Style {
            escape: unescaped,
            measure,
        },
        20_000,
    );
    let color = match message.urgency() {
        Urgency::Critical => "Attention",
        Urgency::Warning => "Warning",
        Urgency::Information => "Default",
        Urgency::Resolved => "Good",
    };
    // A text run is not read as Markdown, unlike a text block or a fact.
    let mut runs = vec![
        json!({"type": "TextRun", "text": title, "weight": "Bolder", "size": "Medium", "color": color}),
        json!({"type": "TextRun", "text": text}),
    ];
    runs.extend(
        (!facts.is_empty()).then(|| json!({"type": "TextRun", "text": facts, "isSubtle": true})),
    );
    let body = runs
        .iter()
        .map(|run| json!({"type": "RichTextBlock", "inlines": [run]}));
    let action = message
        .link
        .map(|link| json!({"type": "Action.OpenUrl", "title": LINK_TEXT, "url": link}));
    let card = json!({
        "$schema": "http://adaptivecards.io/schemas/adaptive-card.json",
        "type": "AdaptiveCard",
        "version": "1.4",
        "body": Vec::from_iter(body),
        "actions": Vec::from_iter(action),
        "msteams": {"width": "Full"},
    });
    let attachment =
        json!({"contentType": "application/vnd.microsoft.card.adaptive", "content": card});
    Payload::new(json!({"type": "message", "attachments": [attachment]}))
}

fn markdown(message: &Message<'_>, limit: usize) -> String {
    let style = Style {
        escape: escape_markdown,
        measure: utf16_units,
    };
    let Parts { title, text, facts } = message.parts(style, room(limit, message));
    let link = message
        .link
        .map(|link| format!("[{LINK_TEXT}](<{link}>)"))
        .unwrap_or_default();
    lines([&format!("**{title}**"), &text, &facts, &link])
}

pub(super) fn discord(message: &Message<'_>) -> Payload {
    const SUPPRESS_EMBEDS: u32 = 1 << 2;
    Payload::new(
        json!({"content": markdown(message, 2000), "allowed_mentions": {"parse": []}, "flags": SUPPRESS_EMBEDS}),
    )
}

pub(super) fn mattermost(message: &Message<'_>) -> Payload {
    Payload::new(json!({"text": markdown(message, 16_383)}))
}

pub(super) fn google_chat(message: &Message<'_>) -> Payload {
    let style = Style {
        escape: escape_google_chat,
        measure: utf16_units,
    };
    let Parts { title, text, facts } = message.parts(style, room(4096, message));
    let block = format!("```\n{}\n```", lines([&text, &facts, "", ""]));
    let link = message
        .link
        .map(|link| format!("<{link}|{LINK_TEXT}>"))
        .unwrap_or_default();
    Payload::new(json!({"text": lines([&format!("*{title}*"), &block, &link, ""])}))
}

/// With no `parse_mode`, Telegram reads no markup.
pub(super) fn telegram(message: &Message<'_>, chat_id: &str) -> Payload {
    let style = Style {
        escape: escape_mentions,
        measure: utf16_units,
    };
    let Parts { title, text, facts } = message.parts(style, room(4096, message));
    Payload::new(json!({
        "chat_id": chat_id,
        "text": lines([&title, &text, &facts, message.link.unwrap_or_default()]),
        "link_preview_options": {"is_disabled": true},
    }))
}

pub(super) fn ntfy(message: &Message<'_>) -> Payload {
    // ntfy turns a longer body into an attachment.
    let Parts { title, text, facts } = message.parts(BYTES, 4096 - FRAME);
    let (priority, tag) = match message.urgency() {
        Urgency::Critical => ("5", "rotating_light"),
        Urgency::Warning => ("4", "warning"),
        Urgency::Information => ("3", "information_source"),
        Urgency::Resolved => ("3", "white_check_mark"),
    };
    let mut payload = Payload::new(lines([&text, &facts, "", ""]));
    payload.headers = vec![
        ("title", header_value(&title)),
        ("priority", priority.into()),
        ("tags", tag.into()),
    ];
    payload
        .headers
        .extend(message.link.map(|link| ("click", header_value(link))));
    payload
}

/// Encodes a value as RFC 2047 has it, unless it is plain ASCII.
fn header_value(text: &str) -> String {
    if is_printable_ascii(text) && !text.contains("=?") {
        return text.into();
    }
    format!("=?UTF-8?B?{}?=", BASE64.encode(text))
}
