//! A mail and its encoding. A user's text enters a header only as one encoded line.

use super::mailbox::{Mailbox, header_text};
use crate::error::SendError;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use csf_core::Timestamp;
use mail_builder::MessageBuilder;
use mail_builder::headers::address::Address;
use mail_builder::headers::raw::Raw;
use mail_builder::mime::MimePart;

const MAX_SUBJECT_BYTES: usize = 500;
/// Base64 encodes this many bytes as one line of 76 characters, the longest that MIME allows.
const BYTES_PER_BASE64_LINE: usize = 57;

/// The content of a mail.
#[derive(Debug)]
pub enum Body {
    /// Plain text.
    Text(String),
    /// Bytes that arrive unchanged.
    Bytes {
        /// The media type of the bytes.
        content_type: String,
        /// The bytes.
        bytes: Vec<u8>,
    },
}

/// One mail to one recipient.
#[derive(Debug)]
pub struct Mail {
    /// The sender.
    pub from: Mailbox,
    /// The recipient.
    pub to: Mailbox,
    /// The subject, which may hold any character.
    pub subject: String,
    /// The body.
    pub body: Body,
    /// The part of the mail's `Message-ID` before the `@`.
    pub id: String,
    /// The time in the mail's `Date` header.
    pub date: Timestamp,
    /// Further headers. Their values are not encoded, so they must not hold a user's text.
    pub headers: Vec<(&'static str, String)>,
}

/// Encodes a binary body as Base64. The mail builder is not used for this, since it would leave
/// bytes that look like text unencoded, and their line breaks would then change.
fn base64_part<'a>(content_type: &'a str, bytes: &[u8]) -> MimePart<'a> {
    let lines: String = bytes
        .chunks(BYTES_PER_BASE64_LINE)
        .map(|line| BASE64.encode(line) + "\r\n")
        .collect();
    MimePart::new(content_type, lines.into_bytes()).transfer_encoding("base64")
}

fn address_header<'a>(mailbox: &'a Mailbox, address: &'a str) -> Address<'a> {
    Address::new_address(
        Some(mailbox.name()).filter(|name| !name.is_empty()),
        address,
    )
}

impl Mail {
    /// Returns the mail's headers and body as they are sent, with the two addresses in that form.
    pub(super) fn encode(&self, from: &str, to: &str) -> Result<Vec<u8>, SendError> {
        let domain = from.rsplit('@').next().unwrap_or_default();
        let mut message = MessageBuilder::new()
            .from(address_header(&self.from, from))
            .to(address_header(&self.to, to))
            .subject(header_text(&self.subject, MAX_SUBJECT_BYTES))
            .date(self.date.as_micros() / 1_000_000)
            .message_id(format!("{}@{domain}", self.id))
            .header("Auto-Submitted", Raw::new("auto-generated"));
        for (name, value) in &self.headers {
            message = message.header(*name, Raw::new(value.as_str()));
        }
        let message = match &self.body {
            // The builder leaves line breaks alone in a body that it encodes as Base64.
            Body::Text(text) => message.text_body(text.replace('\n', "\r\n")),
            Body::Bytes {
                content_type,
                bytes,
            } => message.body(base64_part(content_type, bytes)),
        };
        message.write_to_vec().map_err(SendError::permanent)
    }
}
