//! The target `smtp:ADDRESS`, which sends a mail whose body is the payload, byte for byte.

use crate::profile::{Profile, ServiceType};
use csf_clients::internal::{Body, Mail, Mailbox, SendError, Smtp};
use csf_core::internal::text::is_printable_ascii;
use csf_core::settings::SmtpSettings;
use csf_core::{Cause, Timestamp};
use csf_message_handling::EventId;

const MAX_CONTENT_TYPE_BYTES: usize = 200;

/// Mails each payload with the same sender, recipient and subject.
pub(super) struct PayloadMail {
    smtp: Smtp,
    from: Mailbox,
    to: Mailbox,
    subject: String,
    /// If this is `None`, a payload in UTF-8 is sent as plain text, and any other as binary data.
    content_type: Option<String>,
}

fn is_content_type(text: &str) -> bool {
    text.len() <= MAX_CONTENT_TYPE_BYTES && text.contains('/') && is_printable_ascii(text)
}

impl PayloadMail {
    pub(super) fn new(
        address: &str,
        profile: &Profile,
        smtp: &SmtpSettings,
    ) -> Result<Self, Cause> {
        if profile.service_type != ServiceType::Send {
            return Err("mail can only be sent, so <Type> must be SEND".into());
        }
        if address.starts_with("//") {
            return Err("write smtp:ADDRESS; the server is that of [smtp]".into());
        }
        let params = &profile.params;
        params.allow_only(&["from", "subject", "content_type"])?;
        let from = Mailbox::new(params.required("from")?, "");
        from.validate()?;
        let to = Mailbox::new(address, "");
        to.validate()?;
        let content_type = params.get("content_type");
        if content_type.is_some_and(|text| !is_content_type(text)) {
            return Err("a content type reads like application/xml".into());
        }
        Ok(Self {
            smtp: Smtp::new(smtp)?,
            from,
            to,
            subject: params.get("subject").unwrap_or(&profile.name).into(),
            content_type: content_type.map(String::from),
        })
    }

    /// Makes one attempt to send a payload.
    pub(super) async fn send(&self, bytes: Vec<u8>) -> Result<(), SendError> {
        let content_type = match &self.content_type {
            Some(content_type) => content_type.as_str(),
            None if std::str::from_utf8(&bytes).is_ok() => "text/plain; charset=utf-8",
            None => "application/octet-stream",
        };
        let mail = Mail {
            from: self.from.clone(),
            to: self.to.clone(),
            subject: self.subject.clone(),
            body: Body::Bytes {
                content_type: content_type.into(),
                bytes,
            },
            id: EventId::generate().to_string(),
            date: Timestamp::now(),
            headers: Vec::new(),
        };
        self.smtp.send(&mail).await?;
        Ok(())
    }
}
