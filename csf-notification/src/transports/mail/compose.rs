//! What a mail or a page says of an event.

use crate::Attempt;
use crate::directory::GroupInfo;
use csf_clients::internal::{Body, Mail, Mailbox};
use csf_core::internal::text::{cut, one_line};
use csf_message_handling::Notice;
use csf_message_handling::internal::NoticeExt;
use xxhash_rust::xxh3::xxh3_64;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Style {
    Mail,
    /// With the most characters in the body.
    Page(usize),
}

/// Lines stay lines; other control characters are shown.
fn body_text(text: &str) -> String {
    let line = |line: &str| {
        line.split('\t')
            .map(one_line)
            .collect::<Vec<_>>()
            .join("\t")
    };
    text.replace("\r\n", "\n")
        .split('\n')
        .map(line)
        .collect::<Vec<_>>()
        .join("\n")
}

fn page(notice: &Notice<'_>, length: usize) -> String {
    let page = one_line(&crate::transports::headline(notice));
    // The line break that ends every mail counts too.
    if page.chars().count() + 2 <= length {
        page
    } else {
        page.chars().take(length - 5).chain("...".chars()).collect()
    }
}

fn letter(notice: &Notice<'_>) -> String {
    let facts = [
        ("Time", notice.time().to_string()),
        ("Severity", notice.severity().into()),
        ("Class", notice.class().into()),
        ("Code", format!("{:04}", notice.code())),
        ("Source", notice.source().into()),
        ("Type", notice.event_type().into()),
        (
            if notice.digest().is_some() {
                "Digest"
            } else {
                "Event"
            },
            notice.id().to_string(),
        ),
    ];
    let facts = facts.iter().filter(|(_, value)| !value.is_empty());
    let facts: String = facts
        .map(|(name, value)| format!("\n{:<10}{}", format!("{name}:"), one_line(value)))
        .collect();
    format!("{}\n{facts}\n", body_text(notice.text()))
}

pub(super) fn compose(attempt: &Attempt<'_>, group: &GroupInfo, to: Mailbox, style: Style) -> Mail {
    let notice = attempt.notice();
    let delivery = xxh3_64(format!("{}\n{}", attempt.lane(), attempt.recipient()).as_bytes());
    let subject = format!(
        "{} {} {:04}: {}",
        group.subject,
        notice.severity(),
        notice.code(),
        cut(notice.text(), 100)
    );
    Mail {
        from: group.from.clone(),
        to,
        subject: subject.trim().into(),
        body: match style {
            Style::Mail => Body::Text(letter(notice)),
            Style::Page(length) => Body::Text(page(notice, length)),
        },
        id: format!("{}.{delivery:016x}", notice.id()),
        date: notice.routed_at(),
        headers: vec![
            ("X-CSF-Event-Id", notice.id().to_string()),
            ("X-CSF-Count", notice.count().to_string()),
        ],
    }
}
