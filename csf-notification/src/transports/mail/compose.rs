//! What a mail says. Whatever a user wrote goes into a header only as one encoded line.

use crate::directory::GroupInfo;
use crate::{Attempt, Failure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use csf_core::Timestamp;
use csf_core::internal::text::{cut, one_line};
use csf_message_handling::internal::NoticeExt;
use csf_message_handling::{EventId, Notice};
use mail_builder::MessageBuilder;
use mail_builder::headers::address::Address;
use mail_builder::headers::raw::Raw;
use mail_builder::mime::MimePart;
use xxhash_rust::xxh3::xxh3_64;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Mailbox {
    pub(crate) address: String,
    name: String,
}

impl Mailbox {
    /// `address` may also be written `Name <address>`.
    pub(crate) fn new(address: &str, name: &str) -> Self {
        let (own_name, address) = address
            .trim()
            .strip_suffix('>')
            .and_then(|rest| rest.rsplit_once('<'))
            .unwrap_or(("", address));
        let name = if name.is_empty() {
            own_name.trim().trim_matches('"')
        } else {
            name
        };
        Self {
            address: cut(address.trim(), 400).into(),
            name: header_text(name, 200),
        }
    }

    pub(crate) fn parsed(&self) -> Result<lettre::Address, Failure> {
        let address = Some(&self.address).filter(|address| !address.contains(char::is_control));
        let invalid = || {
            Failure::permanent(format_args!(
                "{:?} is not a mail address; write one like ops@example.com",
                self.address
            ))
        };
        address
            .and_then(|address| address.parse().ok())
            .ok_or_else(invalid)
    }

    fn header(&self) -> Address<'_> {
        Address::new_address(
            Some(self.name.as_str()).filter(|name| !name.is_empty()),
            self.address.as_str(),
        )
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Style {
    Mail,
    /// With the most characters in the body.
    Page(usize),
}

#[derive(Debug)]
pub(crate) enum Body {
    Text(String),
    Bytes {
        content_type: String,
        bytes: Vec<u8>,
    },
}

#[derive(Debug)]
pub(crate) struct Mail {
    pub(crate) from: Mailbox,
    pub(crate) to: Mailbox,
    pub(crate) subject: String,
    pub(crate) body: Body,
    /// What stands before the `@` of its `Message-ID`.
    pub(crate) id: String,
    pub(crate) date: Timestamp,
    /// With how many events it stands for.
    pub(crate) event: Option<(EventId, u64)>,
}

/// A mail reader would decode `=?…?=`, and so show something other than what was written.
fn header_text(text: &str, limit: usize) -> String {
    cut(&one_line(&cut(text, limit + 4)), limit).replace("=?", "= ?")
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

impl Mail {
    pub(super) fn about(
        attempt: &Attempt<'_>,
        group: &GroupInfo,
        to: Mailbox,
        style: Style,
    ) -> Self {
        let notice = attempt.notice();
        let delivery = xxh3_64(format!("{}\n{}", attempt.lane(), attempt.recipient()).as_bytes());
        let subject = format!(
            "{} {} {:04}: {}",
            group.subject,
            notice.severity(),
            notice.code(),
            cut(notice.text(), 100)
        );
        Self {
            from: group.from.clone(),
            to,
            subject: subject.trim().into(),
            body: match style {
                Style::Mail => Body::Text(letter(notice)),
                Style::Page(length) => Body::Text(page(notice, length)),
            },
            id: format!("{}.{delivery:016x}", notice.id()),
            date: notice.routed_at(),
            event: Some((notice.id(), notice.count())),
        }
    }

    /// Its headers and body, encoded.
    pub(super) fn data(&self) -> Result<Vec<u8>, Failure> {
        let from = self.from.parsed()?;
        let domain = Some(from.domain())
            .filter(|domain| domain.is_ascii())
            .unwrap_or("csf.invalid");
        let mut message = MessageBuilder::new()
            .from(self.from.header())
            .to(self.to.header())
            .subject(header_text(&self.subject, 500))
            .date(self.date.as_micros() / 1_000_000)
            .message_id(format!("{}@{domain}", self.id))
            .header("Auto-Submitted", Raw::new("auto-generated"));
        if let Some((event, count)) = self.event {
            message = message
                .header("X-CSF-Event-Id", Raw::new(event.to_string()))
                .header("X-CSF-Count", Raw::new(count.to_string()));
        }
        let message = match &self.body {
            // The builder leaves line breaks alone in a body that it encodes as Base64.
            Body::Text(text) => message.text_body(text.replace('\n', "\r\n")),
            // Encoded here, since the builder would send text as it is, and its line breaks would
            // then change.
            Body::Bytes {
                content_type,
                bytes,
            } => {
                let lines: String = bytes
                    .chunks(57)
                    .map(|line| BASE64.encode(line) + "\r\n")
                    .collect();
                message.body(
                    MimePart::new(content_type.as_str(), lines.into_bytes())
                        .transfer_encoding("base64"),
                )
            }
        };
        message.write_to_vec().map_err(Failure::permanent)
    }
}
