//! Version 2 of PagerDuty's Events API.

use super::message::{BYTES, Message, Payload, Urgency};
use csf_core::internal::lock;
use csf_core::internal::text::{join_lines, truncate};
use csf_core::{Secret, Timestamp};
use serde_json::json;
use std::collections::HashMap;
use std::sync::Mutex;
use xxhash_rust::xxh3::xxh3_128;

pub(super) const URL: &str = "https://events.pagerduty.com/v2/enqueue";
const MAX_SUMMARY_BYTES: usize = 1024;
const MAX_FIELD_BYTES: usize = 255;
/// An event may have 512 KB.
const MAX_DETAIL_BYTES: usize = 50_000;
const MAX_REMEMBERED_KEYS: usize = 10_000;

pub(in crate::transports::webhook) struct PagerDuty {
    pub(super) routing_key: Secret,
    /// The time of the latest resolving event, by its key.
    resolved_at: Mutex<HashMap<String, Timestamp>>,
}

/// Shortens a long key in a way that keeps it apart from the others.
fn dedup_key(key: &str) -> String {
    if key.len() <= MAX_FIELD_BYTES {
        return key.into();
    }
    format!(
        "{}{:032x}",
        truncate(key, MAX_FIELD_BYTES - 32),
        xxh3_128(key.as_bytes())
    )
}

impl PagerDuty {
    pub(super) fn new(routing_key: Secret) -> Self {
        Self {
            routing_key,
            resolved_at: Mutex::default(),
        }
    }

    pub(super) fn payloads(&self, message: &Message<'_>) -> Vec<Payload> {
        let notice = &message.notice;
        // The resolving event has gone before this digest, and the problem may be back by now.
        if notice.is_resolved() && notice.digest().is_some() {
            return Vec::new();
        }
        let key = dedup_key(&notice.key());
        let resolve = Payload::new(
            json!({"routing_key": self.routing_key.expose(), "event_action": "resolve", "dedup_key": key}),
        );
        let mut resolved_at = lock(&self.resolved_at);
        if notice.is_resolved() {
            if resolved_at.len() >= MAX_REMEMBERED_KEYS {
                resolved_at.clear();
            }
            let latest = resolved_at.entry(key).or_insert(notice.time());
            *latest = notice.time().max(*latest);
            return vec![resolve];
        }
        let mut payloads = vec![self.trigger(message, &key)];
        match resolved_at.get(&key) {
            // A retry has come after its resolving event, and would leave an incident open for
            // ever.
            Some(resolved) if notice.time() < *resolved => payloads.push(resolve),
            _ => drop(resolved_at.remove(&key)),
        }
        payloads
    }

    fn trigger(&self, message: &Message<'_>, key: &str) -> Payload {
        let notice = &message.notice;
        let sources = [
            notice.labels().get("host").unwrap_or_default(),
            notice.source(),
        ];
        let source = sources
            .into_iter()
            .find(|source| !source.trim().is_empty())
            .unwrap_or("csf");
        let severity = match message.urgency() {
            Urgency::Critical => "critical",
            Urgency::Warning => "warning",
            Urgency::Information | Urgency::Resolved => "info",
        };
        let labels = notice
            .labels()
            .iter()
            .map(|(name, value)| (name.to_owned(), json!(BYTES.fit(value, 1000))));
        let link = message
            .link
            .map(|link| json!({"href": link, "text": "Open the event"}));
        Payload::new(json!({
            "routing_key": self.routing_key.expose(),
            "event_action": "trigger",
            "dedup_key": key,
            "payload": {
                "summary": BYTES.fit(&join_lines(message.text()), MAX_SUMMARY_BYTES),
                "source": BYTES.fit(source, MAX_FIELD_BYTES),
                "severity": severity,
                "timestamp": notice.time(),
                "group": notice.class(),
                "custom_details": {
                    "text": BYTES.fit(message.text(), MAX_DETAIL_BYTES),
                    "code": notice.code(),
                    "source": BYTES.fit(notice.source(), 1000),
                    "labels": serde_json::Map::from_iter(labels),
                    "event_id": notice.id(),
                },
            },
            "links": Vec::from_iter(link),
        }))
    }
}
