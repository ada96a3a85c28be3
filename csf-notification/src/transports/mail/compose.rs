//! What a mail or a page says of an event.

use crate::transport::Attempt;
use crate::transports::{headline, link, resolved_prefix};
use csf_clients::internal::{Body, Mail, Mailbox};
use csf_core::internal::text::{join_lines, one_line, truncate};
use csf_core::settings::HttpSettings;
use csf_message_handling::Notice;
use csf_message_handling::internal::{NoticeExt, host_first};
use xxhash_rust::xxh3::xxh3_64;

/// The line break that ends every mail counts towards a page's length.
const LINE_BREAK_CHARS: usize = 2;
const MAX_SUBJECT_TEXT_BYTES: usize = 100;
const ELLIPSIS: &str = "...";

#[derive(Debug, Clone, Copy)]
pub(super) enum Style {
    Mail,
    Page { max_chars: usize },
}

/// What all the mails of one transport share.
pub(super) struct Composer {
    pub(super) style: Style,
    pub(super) http: HttpSettings,
}

impl Composer {
    pub(super) fn compose(
        &self,
        attempt: &Attempt<'_>,
        subject_start: &str,
        from: Mailbox,
        to: Mailbox,
    ) -> Mail {
        let notice = attempt.notice();
        let delivery_hash =
            xxh3_64(format!("{}\n{}", attempt.lane(), attempt.recipient()).as_bytes());
        let subject = format!(
            "{} {}{} {:04}: {}",
            subject_start,
            resolved_prefix(notice),
            notice.severity(),
            notice.code(),
            truncate(&join_lines(notice.problem_text()), MAX_SUBJECT_TEXT_BYTES)
        );
        let text = match self.style {
            Style::Mail => mail_body(notice, link(&self.http, notice)),
            Style::Page { max_chars } => page_body(notice, max_chars),
        };
        Mail {
            from,
            to,
            subject: subject.trim().into(),
            body: Body::Text(text),
            id: format!("{}.{delivery_hash:016x}", notice.id()),
            date: notice.routed_at(),
            headers: vec![
                ("X-CSF-Event-Id", notice.id().to_string()),
                ("X-CSF-Count", notice.count().to_string()),
            ],
        }
    }
}

fn page_body(notice: &Notice<'_>, max_chars: usize) -> String {
    let page = one_line(&join_lines(&headline(notice)));
    if page.chars().count() + LINE_BREAK_CHARS <= max_chars {
        return page;
    }
    let kept = max_chars - LINE_BREAK_CHARS - ELLIPSIS.len();
    page.chars().take(kept).chain(ELLIPSIS.chars()).collect()
}

fn mail_body(notice: &Notice<'_>, link: Option<String>) -> String {
    let id_label = if notice.digest().is_some() {
        "Digest:"
    } else {
        "Event:"
    };
    let facts = [
        ("Time:", notice.time().to_string()),
        (
            "Since:",
            notice
                .since()
                .map(|since| since.to_string())
                .unwrap_or_default(),
        ),
        ("Severity:", notice.severity().into()),
        ("Class:", notice.class().into()),
        ("Code:", format!("{:04}", notice.code())),
        ("Source:", notice.source().into()),
        ("Type:", notice.event_type().into()),
        ("Key:", notice.own_key().unwrap_or_default().into()),
        (id_label, notice.id().to_string()),
    ];
    let mut body = escape_control_characters(notice.text()) + "\n\n";
    for (label, value) in facts {
        if !value.is_empty() {
            body += &format!("{label:<10}{}\n", one_line(&value));
        }
    }
    if !notice.labels().is_empty() {
        body += "\nLabels:\n";
    }
    for (name, value) in host_first(notice.labels()) {
        body += &format!("  {}: {}\n", one_line(name), one_line(value));
    }
    if let Some(link) = link {
        body += &format!("\n{link}\n");
    }
    body
}

/// Line breaks and tabs stay as they are.
fn escape_control_characters(text: &str) -> String {
    let escape_line = |line: &str| {
        line.split('\t')
            .map(one_line)
            .collect::<Vec<_>>()
            .join("\t")
    };
    let lines: Vec<_> = text
        .replace("\r\n", "\n")
        .split('\n')
        .map(escape_line)
        .collect();
    lines.join("\n")
}
