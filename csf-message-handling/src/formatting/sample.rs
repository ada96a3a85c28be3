//! A notice that is made without the tables, for tests and previews.

use super::notice_record::NoticeRecord;
use super::{Notice, NoticeExt};
use crate::level::{Level, STANDARD_SEVERITIES, severity_of_alias};
use crate::{Event, EventId};
use csf_core::Timestamp;
use csf_core::internal::text::same_name;

/// The names of the classes from 1 to 4 in a new installation's tables.
const CLASSES: [&str; 4] = ["ARCHITECTURE", "INTERFACES", "COMMONSERVICES", "DATABASE"];

/// A severity or a class with both its number and its name.
#[derive(Debug, Clone)]
pub(crate) struct NamedLevel {
    pub(crate) code: u32,
    pub(crate) name: String,
}

impl NamedLevel {
    fn among(names: [&str; 4], level: &Level) -> Self {
        let is_meant = |(code, name): &(u32, &str)| match level {
            Level::Code(given) => given == code,
            Level::Name(given) => same_name(given, name),
        };
        match ((1..).zip(names).find(is_meant), level) {
            (Some((code, name)), _) => Self {
                code,
                name: name.into(),
            },
            (None, Level::Code(code)) => Self {
                code: *code,
                name: code.to_string(),
            },
            (None, Level::Name(name)) => Self {
                code: 0,
                name: name.to_string(),
            },
        }
    }
}

/// The data behind a [`Notice`], for a unit test of your own transport.
///
/// ```
/// use csf_message_handling::{Event, SampleNotice, Severity};
///
/// let event = Event::new(4, Severity::CRITICAL, "interfaces").param("timeout");
/// let sample = SampleNotice::new(&event, "The load failed: timeout");
/// assert_eq!(sample.notice().severity(), "Critical");
/// assert_eq!(sample.notice().class_code(), 2);
/// ```
#[derive(Debug, Clone)]
pub struct SampleNotice {
    event: Event,
    id: EventId,
    time: Timestamp,
    text: String,
    pub(crate) severity: NamedLevel,
    pub(crate) class: NamedLevel,
}

impl SampleNotice {
    /// Pairs an event with the text that its template would give.
    ///
    /// The severity and the class get their names and numbers from a new installation's tables. Any
    /// other number is its own name, and any other name has the number 0.
    pub fn new(event: &Event, text: impl Into<String>) -> Self {
        let time = event.time.unwrap_or_else(Timestamp::now);
        let severity = match &event.severity.0 {
            Level::Name(name) if let Some(code) = severity_of_alias(name) => Level::Code(code),
            level => level.clone(),
        };
        Self {
            event: event.clone(),
            id: event.id.unwrap_or_else(|| EventId::generate_at(time)),
            time,
            text: text.into(),
            severity: NamedLevel::among(STANDARD_SEVERITIES, &severity),
            class: NamedLevel::among(CLASSES, &event.class.0),
        }
    }

    /// Returns the notice. Its id and its time are the same on every call.
    pub fn notice(&self) -> Notice<'_> {
        let Notice(record) = Notice::sample(&self.event, 0, &self.text);
        Notice(NoticeRecord {
            id: self.id,
            time: self.time,
            severity_code: self.severity.code,
            severity: &self.severity.name,
            class_code: self.class.code,
            class: &self.class.name,
            event_type: &self.event.event_type,
            params: &self.event.params,
            ..record
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_notice_has_every_part_of_its_event() {
        let event = Event::new(7, 9, "Billing")
            .params(["a", "b"])
            .source("orders")
            .event_type("load");
        let sample = SampleNotice::new(&event, "the text");
        let notice = sample.notice();
        assert_eq!(notice.id(), sample.notice().id());
        assert_eq!(notice.code(), 7);
        assert_eq!((notice.severity_code(), notice.severity()), (9, "9"));
        assert_eq!((notice.class_code(), notice.class()), (0, "Billing"));
        assert_eq!(Vec::from_iter(notice.params()), ["a", "b"]);
        assert_eq!(notice.source(), "orders");
        assert_eq!(notice.event_type(), "load");
        assert_eq!(notice.text(), "the text");
    }
}
