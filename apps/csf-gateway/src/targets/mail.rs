//! The target `smtp:ADDRESS`, which sends a mail whose body is the payload, byte for byte.

use crate::profile::{Profile, ServiceType};
use csf_clients::internal::{Body, Mail, Mailbox, SendError, Smtp};
use csf_core::internal::text::is_printable_ascii;
use csf_core::{Cause, Settings, Timestamp};
use csf_message_handling::EventId;

const MAX_CONTENT_TYPE_BYTES: usize = 200;

/// Mails each payload with the same sender, recipients and subject.
pub(super) struct PayloadMail {
    smtp: Smtp,
    /// If this is `None`, the sender is that of `[smtp]`.
    from: Option<Mailbox>,
    to: Vec<Mailbox>,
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
        settings: &Settings,
    ) -> Result<Self, Cause> {
        if profile.service_type != ServiceType::Send {
            return Err("mail can only be sent, so <Type> must be SEND".into());
        }
        if address.starts_with("//") {
            return Err("write smtp:ADDRESS; the server is that of [smtp]".into());
        }
        let params = &profile.params;
        params.allow_only(&["from", "subject", "content_type"])?;
        let from = params.get("from").map(|from| Mailbox::new(from, ""));
        let to = Mailbox::list(address, "");
        from.iter().chain(&to).try_for_each(Mailbox::validate)?;
        let content_type = params.get("content_type");
        if content_type.is_some_and(|text| !is_content_type(text)) {
            return Err("a content type reads like application/xml".into());
        }
        Ok(Self {
            smtp: Smtp::new(settings)?,
            from,
            to,
            subject: params.get("subject").unwrap_or(&profile.name).into(),
            content_type: content_type.map(String::from),
        })
    }

    /// Makes one attempt to send a payload to each recipient. One failure does not stop the others.
    pub(super) async fn send(&self, bytes: Vec<u8>) -> Result<(), SendError> {
        let content_type = match &self.content_type {
            Some(content_type) => content_type.as_str(),
            None if std::str::from_utf8(&bytes).is_ok() => "text/plain; charset=utf-8",
            None => "application/octet-stream",
        };
        let mut outcome = Ok(());
        for to in &self.to {
            let mail = Mail {
                from: self
                    .from
                    .clone()
                    .unwrap_or_else(|| self.smtp.default_sender()),
                to: to.clone(),
                subject: self.subject.clone(),
                body: Body::Bytes {
                    content_type: content_type.into(),
                    bytes: bytes.clone(),
                },
                id: EventId::generate().to_string(),
                date: Timestamp::now(),
                headers: Vec::new(),
            };
            outcome = outcome.and(self.smtp.send(&mail).await.map(drop));
        }
        outcome
    }

    pub(super) async fn close(&self) {
        self.smtp.close().await;
    }
}
