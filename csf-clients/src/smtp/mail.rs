//! A mail and its encoding. A user's text enters a header only as one encoded line.

use crate::error::SendError;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use csf_core::internal::text::{one_line, truncate};
use csf_core::settings::SmtpSettings;
use csf_core::{SettingsError, Timestamp};
use mail_builder::MessageBuilder;
use mail_builder::headers::address::Address;
use mail_builder::headers::raw::Raw;
use mail_builder::mime::MimePart;

const MAX_ADDRESS_BYTES: usize = 400;
const MAX_DISPLAY_NAME_BYTES: usize = 200;
const MAX_SUBJECT_BYTES: usize = 500;
/// Base64 encodes this many bytes as one line of 76 characters, the longest that MIME allows.
const BYTES_PER_BASE64_LINE: usize = 57;

/// A mail address, with the name that is shown for it.
#[derive(Debug, Clone, PartialEq)]
pub struct Mailbox {
    /// The address without the name. It is not checked until the mailbox is used.
    pub address: String,
    name: String,
}

impl Mailbox {
    /// Creates a mailbox. `address` may also be written as `Name <address>`, and that name is used
    /// if `name` is empty.
    pub fn new(address: &str, name: &str) -> Self {
        let (inline_name, address) = address
            .trim()
            .strip_suffix('>')
            .and_then(|rest| rest.rsplit_once('<'))
            .unwrap_or(("", address));
        let name = if name.is_empty() {
            inline_name.trim().trim_matches('"')
        } else {
            name
        };
        Self {
            address: truncate(address.trim(), MAX_ADDRESS_BYTES).into(),
            name: header_text(name, MAX_DISPLAY_NAME_BYTES),
        }
    }

    /// Returns `smtp.from`, else the login if that is an address, else `csf` at this host.
    pub(super) fn default_sender(settings: &SmtpSettings) -> Result<Self, SettingsError> {
        if let Some(from) = &settings.from {
            let sender = Self::new(from, "");
            let invalid = |error: SendError| SettingsError::invalid("smtp.from", error.to_string());
            return sender.validate().map(|()| sender).map_err(invalid);
        }
        let host = hostname::get().unwrap_or_default();
        let at_this_host = format!("csf@{}", host.to_string_lossy());
        let addresses = settings.user.iter().chain([&at_this_host]);
        let mut senders = addresses.map(|address| Self::new(address, "CSF"));
        let sender = senders.find(|sender| sender.validate().is_ok());
        Ok(sender.unwrap_or_else(|| Self::new("csf@localhost", "CSF")))
    }

    /// Returns the name that is shown, which may be empty.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Checks that the address can be used.
    ///
    /// # Errors
    ///
    /// Returns a permanent error if the address is malformed or has a control character.
    pub fn validate(&self) -> Result<(), SendError> {
        self.parse_address()?;
        Ok(())
    }

    pub(super) fn parse_address(&self) -> Result<lettre::Address, SendError> {
        if !self.address.contains(char::is_control)
            && let Ok(address) = self.address.parse()
        {
            return Ok(address);
        }
        Err(SendError::permanent(format_args!(
            "{:?} is not a mail address; write one like ops@example.com",
            self.address
        )))
    }

    fn to_header(&self) -> Address<'_> {
        let name = if self.name.is_empty() {
            None
        } else {
            Some(self.name.as_str())
        };
        Address::new_address(name, self.address.as_str())
    }
}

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

/// Turns a user's text into one line of at most `max_bytes`, not counting the spaces that are added
/// to break up `=?`. A mail reader would decode `=?…?=`, and so show something other than what the
/// user wrote.
fn header_text(text: &str, max_bytes: usize) -> String {
    // The first cut only limits the work. The second is needed since escaping makes text longer.
    let line = one_line(&truncate(text, max_bytes + 4));
    truncate(&line, max_bytes).replace("=?", "= ?")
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

impl Mail {
    /// Returns the mail's headers and body as they are sent.
    pub(super) fn encode(&self) -> Result<Vec<u8>, SendError> {
        let from = self.from.parse_address()?;
        let domain = if from.domain().is_ascii() {
            from.domain()
        } else {
            "csf.invalid"
        };
        let mut message = MessageBuilder::new()
            .from(self.from.to_header())
            .to(self.to.to_header())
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
