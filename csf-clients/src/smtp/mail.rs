//! A mail and its encoding. Whatever a user wrote goes into a header only as one encoded line.

use crate::error::SendError;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use csf_core::Timestamp;
use csf_core::internal::text::{cut, one_line};
use mail_builder::MessageBuilder;
use mail_builder::headers::address::Address;
use mail_builder::headers::raw::Raw;
use mail_builder::mime::MimePart;

/// A mail address, with the name that is shown for it.
#[derive(Debug, Clone, PartialEq)]
pub struct Mailbox {
    /// The address alone. It is not checked until the mailbox is used.
    pub address: String,
    name: String,
}

impl Mailbox {
    /// `address` may also be written `Name <address>`.
    pub fn new(address: &str, name: &str) -> Self {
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

    /// Checks that the address can be used.
    pub fn validate(&self) -> Result<(), SendError> {
        self.parsed().map(drop)
    }

    pub(super) fn parsed(&self) -> Result<lettre::Address, SendError> {
        let address = Some(&self.address).filter(|address| !address.contains(char::is_control));
        let invalid = || {
            SendError::permanent(format_args!(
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

/// What a mail says.
#[derive(Debug)]
pub enum Body {
    /// Plain text.
    Text(String),
    /// Bytes that arrive unchanged.
    Bytes {
        /// Their media type.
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
    /// What stands before the `@` of its `Message-ID`.
    pub id: String,
    /// The time in its `Date` header.
    pub date: Timestamp,
    /// Further headers. Their values are not encoded, so they must not hold a user's text.
    pub headers: Vec<(&'static str, String)>,
}

/// A mail reader would decode `=?…?=`, and so show something other than what was written.
fn header_text(text: &str, limit: usize) -> String {
    cut(&one_line(&cut(text, limit + 4)), limit).replace("=?", "= ?")
}

impl Mail {
    /// Its headers and body, encoded.
    pub(super) fn data(&self) -> Result<Vec<u8>, SendError> {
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
        for (name, value) in &self.headers {
            message = message.header(*name, Raw::new(value.as_str()));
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
        message.write_to_vec().map_err(SendError::permanent)
    }
}
