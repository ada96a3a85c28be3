//! The body of a request, in the shape that each kind of receiver documents.

mod chat;
mod message;
mod pagerduty;
mod template;

use csf_core::settings::{WebhookFormat, WebhookSettings};
use csf_core::{Secret, SettingsError};
use csf_message_handling::Notice;
use message::Message;
use pagerduty::PagerDuty;
use std::time::Duration;
use template::Template;

pub(super) use message::Payload;

/// A format, with the settings that only it has.
pub(super) enum Format {
    Json,
    Text,
    Slack,
    Teams,
    Discord,
    Mattermost,
    GoogleChat,
    Telegram { chat_id: String },
    Ntfy,
    PagerDuty(PagerDuty),
    Template(Template),
}

impl Format {
    pub(super) fn new(section: &str, settings: &WebhookSettings) -> Result<Self, SettingsError> {
        let invalid = |key: &str, problem: String| {
            SettingsError::invalid(format!("{section}.{key}"), problem)
        };
        let chat_id = settings.chat_id.as_deref().map(Secret::new);
        let mut own_value = String::new();
        for (key, value, format, name) in [
            ("chat_id", chat_id, WebhookFormat::Telegram, "telegram"),
            (
                "routing_key",
                settings.routing_key()?,
                WebhookFormat::Pagerduty,
                "pagerduty",
            ),
            (
                "template",
                settings.template()?,
                WebhookFormat::Template,
                "template",
            ),
        ] {
            let value = value.as_ref().map_or("", |value| value.expose().trim());
            match (settings.format == format, value.is_empty()) {
                (true, true) => return Err(invalid(key, format!("the format {name} needs it"))),
                (false, false) => {
                    return Err(invalid(key, format!("goes with format = \"{name}\"")));
                }
                (true, false) => own_value = value.into(),
                (false, true) => {}
            }
        }
        Ok(match settings.format {
            WebhookFormat::Text => Self::Text,
            WebhookFormat::Slack => Self::Slack,
            WebhookFormat::Teams => Self::Teams,
            WebhookFormat::Discord => Self::Discord,
            WebhookFormat::Mattermost => Self::Mattermost,
            WebhookFormat::GoogleChat => Self::GoogleChat,
            WebhookFormat::Telegram => Self::Telegram { chat_id: own_value },
            WebhookFormat::Ntfy => Self::Ntfy,
            WebhookFormat::Pagerduty => Self::PagerDuty(PagerDuty::new(Secret::new(own_value))),
            WebhookFormat::Template => Self::Template(
                Template::parse(&own_value).map_err(|problem| invalid("template", problem))?,
            ),
            _ => Self::Json,
        })
    }

    pub(super) fn default_url(&self) -> Option<&'static str> {
        matches!(self, Self::PagerDuty(_)).then_some(pagerduty::URL)
    }

    pub(super) fn content_type(&self) -> &'static str {
        match self {
            Self::Ntfy => "text/plain; charset=utf-8",
            _ => "application/json",
        }
    }

    /// Returns the time between two requests that keeps to the receiver's documented limit.
    pub(super) fn interval(&self) -> Duration {
        Duration::from_millis(match self {
            Self::Json | Self::Text | Self::Template(_) => 0,
            Self::Mattermost => 100,
            Self::PagerDuty(_) => 500,
            Self::Slack | Self::Teams | Self::GoogleChat | Self::Ntfy => 1000,
            Self::Discord => 2000,
            Self::Telegram { .. } => 3000,
        })
    }

    /// Returns the parts of the bodies that a receiver's reply must not reveal.
    pub(super) fn secrets(&self) -> Vec<Secret> {
        match self {
            Self::PagerDuty(pagerduty) => vec![pagerduty.routing_key.clone()],
            Self::Template(template) => template.possible_secrets(),
            _ => Vec::new(),
        }
    }

    /// Returns the requests for one event. Only PagerDuty can need none, or more than one.
    pub(super) fn payloads(&self, notice: &Notice<'_>, link: Option<&str>) -> Vec<Payload> {
        let message = Message {
            notice: *notice,
            link,
        };
        let payload = match self {
            Self::Json => {
                let mut json = String::new();
                notice.write_json(&mut json);
                Payload::new(json)
            }
            Self::Text => chat::text(&message),
            Self::Slack => chat::slack(&message),
            Self::Teams => chat::teams(&message),
            Self::Discord => chat::discord(&message),
            Self::Mattermost => chat::mattermost(&message),
            Self::GoogleChat => chat::google_chat(&message),
            Self::Telegram { chat_id } => chat::telegram(&message, chat_id),
            Self::Ntfy => chat::ntfy(&message),
            Self::PagerDuty(pagerduty) => return pagerduty.payloads(&message),
            Self::Template(template) => Payload::new(template.fill(&message)),
        };
        vec![payload]
    }
}
