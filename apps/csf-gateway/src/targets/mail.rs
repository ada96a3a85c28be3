//! A mail whose body is a payload of the gateway, byte for byte.

use csf_clients::internal::{Body, Mail, Mailbox, SendError, Smtp};
use csf_core::settings::SmtpSettings;
use csf_core::{Cause, Timestamp};
use csf_message_handling::EventId;

/// One sender, one recipient and one subject.
pub(super) struct PayloadMail {
    smtp: Smtp,
    from: Mailbox,
    to: Mailbox,
    subject: String,
    content_type: Option<String>,
}

impl PayloadMail {
    /// With no `content_type`, a payload in UTF-8 is plain text.
    pub(super) fn new(
        smtp: &SmtpSettings,
        from: &str,
        to: &str,
        subject: &str,
        content_type: Option<&str>,
    ) -> Result<Self, Cause> {
        let [from, to] = [from, to].map(|address| Mailbox::new(address, ""));
        from.validate().and(to.validate())?;
        if content_type.is_some_and(|kind| {
            kind.len() > 200 || !kind.contains('/') || !csf_core::internal::text::is_plain(kind)
        }) {
            return Err("a content type reads like application/xml".into());
        }
        Ok(Self {
            smtp: Smtp::new(smtp)?,
            from,
            to,
            subject: subject.into(),
            content_type: content_type.map(String::from),
        })
    }

    /// Makes one attempt.
    pub(super) async fn send(&self, bytes: Vec<u8>) -> Result<(), SendError> {
        let usual = if std::str::from_utf8(&bytes).is_ok() {
            "text/plain; charset=utf-8"
        } else {
            "application/octet-stream"
        };
        let mail = Mail {
            from: self.from.clone(),
            to: self.to.clone(),
            subject: self.subject.clone(),
            body: Body::Bytes {
                content_type: self.content_type.as_deref().unwrap_or(usual).into(),
                bytes,
            },
            id: EventId::generate().to_string(),
            date: Timestamp::now(),
            headers: Vec::new(),
        };
        self.smtp.send(&mail).await.map(drop)
    }
}
