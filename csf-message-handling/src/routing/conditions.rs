//! The one matcher that named routes, silences and searches share.

use crate::level::Level;
use crate::names::Names;
use crate::{Labels, Notice};
use csf_core::Timestamp;
use csf_core::internal::calendar::{TimeOfWeek, Window, Zone};
use csf_core::internal::text::{nearest, same_name, truncate, whole_number};
use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use wildmatch::WildMatch;

const MAX_VALUE_BYTES: usize = 1000;

/// What conditions can ask about an event.
#[derive(Debug, Clone, Copy)]
#[allow(missing_docs, reason = "the fields are those of a notice")]
pub struct Facts<'a> {
    pub code: u32,
    pub severity_code: u32,
    pub severity: &'a str,
    pub class_code: u32,
    pub class: &'a str,
    pub source: &'a str,
    pub event_type: &'a str,
    pub labels: Labels<'a>,
    /// The time that windows use. For a resolving event, it is when the problem began.
    pub time: Timestamp,
}

impl<'a> From<&Notice<'a>> for Facts<'a> {
    #[inline]
    fn from(notice: &Notice<'a>) -> Self {
        let since = notice.since().filter(|_| notice.is_resolved());
        Self {
            code: notice.code(),
            severity_code: notice.severity_code(),
            severity: notice.severity(),
            class_code: notice.class_code(),
            class: notice.class(),
            source: notice.source(),
            event_type: notice.event_type(),
            labels: notice.labels(),
            time: since.unwrap_or(notice.time()),
        }
    }
}

/// The tables in which conditions look up the names of severities and classes.
#[derive(Debug, Clone, Copy)]
pub struct LevelNames<'a> {
    /// The names of the severities.
    pub severities: &'a Names,
    /// The names of the classes.
    pub classes: &'a Names,
}

/// A text in which `*` stands for any text, and `?` for any one character.
#[derive(Debug, Clone)]
pub(super) struct Pattern {
    pub(super) text: Box<str>,
    /// This is `None` for a text with no wildcard, which is compared faster without.
    wildcards: Option<WildMatch>,
}

impl Pattern {
    fn new(text: &str) -> Self {
        Self {
            text: text.into(),
            wildcards: text.contains(['*', '?']).then(|| WildMatch::new(text)),
        }
    }

    #[inline]
    fn matches(&self, text: &str) -> bool {
        match &self.wildcards {
            Some(wildcards) => wildcards.matches(text),
            None => *self.text == *text,
        }
    }
}

/// One condition. It holds if any of its values matches, or, if it excludes, if none does.
#[derive(Debug, Clone)]
pub(super) enum Condition {
    Code(Vec<RangeInclusive<u32>>),
    ExceptCode(Vec<RangeInclusive<u32>>),
    MinSeverity(u32),
    Severity(Vec<Level>),
    Class(Vec<Level>),
    Source(Vec<Pattern>),
    ExceptSource(Vec<Pattern>),
    EventType(Vec<Pattern>),
    Label(Box<str>, Vec<Pattern>),
    During(Vec<Window>),
    Outside(Vec<Window>),
}

impl Condition {
    fn parse(setting: &str, value: &str, names: Option<LevelNames<'_>>) -> Result<Self, String> {
        let severity = || parse_level("severity", value, names.map(|names| names.severities));
        let patterns = || vec![Pattern::new(value)];
        Ok(match setting {
            "code" => Self::Code(vec![parse_codes(value)?]),
            "except_code" => Self::ExceptCode(vec![parse_codes(value)?]),
            "min_severity" => match severity()? {
                Level::Code(code) => Self::MinSeverity(code),
                Level::Name(_) => return Err("min_severity must be a number here".into()),
            },
            "severity" => Self::Severity(vec![severity()?]),
            "class" => Self::Class(vec![parse_level(
                "class",
                value,
                names.map(|names| names.classes),
            )?]),
            "source" => Self::Source(patterns()),
            "except_source" => Self::ExceptSource(patterns()),
            "event_type" => Self::EventType(patterns()),
            "during" => Self::During(vec![Window::parse(value)?]),
            "outside" => Self::Outside(vec![Window::parse(value)?]),
            _ => match setting.strip_prefix("labels.") {
                Some(name) if crate::labels::is_valid_name(name) => {
                    Self::Label(name.into(), patterns())
                }
                Some(_) => return Err("the name of a label must have 1 to 200 bytes".into()),
                None => return Err(unknown_setting(setting)),
            },
        })
    }

    /// Adds the values of a condition of the same setting.
    fn merge(&mut self, other: Self) {
        use Condition::*;
        match (self, other) {
            (Code(known), Code(new)) | (ExceptCode(known), ExceptCode(new)) => known.extend(new),
            (MinSeverity(known), MinSeverity(new)) => *known = new.min(*known),
            (Severity(known), Severity(new)) | (Class(known), Class(new)) => known.extend(new),
            (Source(known), Source(new))
            | (ExceptSource(known), ExceptSource(new))
            | (EventType(known), EventType(new))
            | (Label(_, known), Label(_, new)) => known.extend(new),
            (During(known), During(new)) | (Outside(known), Outside(new)) => known.extend(new),
            _ => {}
        }
    }

    /// Numbers are compared fastest, and windows need the zone's rules.
    fn cost(&self) -> u8 {
        match self {
            Self::Code(_)
            | Self::ExceptCode(_)
            | Self::MinSeverity(_)
            | Self::Severity(_)
            | Self::Class(_) => 0,
            Self::Source(_) | Self::ExceptSource(_) | Self::EventType(_) | Self::Label(..) => 1,
            Self::During(_) | Self::Outside(_) => 2,
        }
    }

    #[inline]
    fn holds(&self, event: &Facts<'_>, zone: &Zone) -> bool {
        let has_code =
            |ranges: &[RangeInclusive<u32>]| ranges.iter().any(|range| range.contains(&event.code));
        let has_text =
            |patterns: &[Pattern], text| patterns.iter().any(|pattern| pattern.matches(text));
        let has_time = |windows: &[Window]| {
            let time = TimeOfWeek::at(event.time, zone);
            windows.iter().any(|window| window.contains(time))
        };
        match self {
            Self::Code(ranges) => has_code(ranges),
            Self::ExceptCode(ranges) => !has_code(ranges),
            Self::MinSeverity(code) => event.severity_code >= *code,
            Self::Severity(levels) => has_level(levels, event.severity_code, event.severity),
            Self::Class(levels) => has_level(levels, event.class_code, event.class),
            Self::Source(patterns) => has_text(patterns, event.source),
            Self::ExceptSource(patterns) => !has_text(patterns, event.source),
            Self::EventType(patterns) => has_text(patterns, event.event_type),
            Self::Label(name, patterns) => event
                .labels
                .get(name)
                .is_some_and(|value| has_text(patterns, value)),
            Self::During(windows) => has_time(windows),
            Self::Outside(windows) => !has_time(windows),
        }
    }

    /// Says what the event has in the part that this condition looks at.
    fn describe_actual(&self, event: &Facts<'_>, zone: &Zone) -> String {
        let quoted = |text| format!("{:?}", truncate(text, 100));
        match self {
            Self::Code(_) | Self::ExceptCode(_) => format!("the code is {:04}", event.code),
            Self::MinSeverity(_) | Self::Severity(_) => {
                format!("the severity is {}", event.severity)
            }
            Self::Class(_) => format!("the class is {}", event.class),
            Self::Source(_) | Self::ExceptSource(_) => {
                format!("the source is {}", quoted(event.source))
            }
            Self::EventType(_) => format!("the type is {}", quoted(event.event_type)),
            Self::Label(name, _) => match event.labels.get(name) {
                Some(value) => format!("the label is {}", quoted(value)),
                None => format!("the event has no label {name}"),
            },
            Self::During(_) | Self::Outside(_) => {
                format!(
                    "the time is {} in {}",
                    TimeOfWeek::at(event.time, zone),
                    zone.name()
                )
            }
        }
    }
}

fn has_level(levels: &[Level], code: u32, name: &str) -> bool {
    levels.iter().any(|level| match level {
        Level::Code(wanted) => *wanted == code,
        Level::Name(wanted) => same_name(wanted, name),
    })
}

fn parse_level(what: &str, value: &str, names: Option<&Names>) -> Result<Level, String> {
    match names {
        Some(names) => names.look_up(what, value).map(Level::Code),
        None => Ok(Level::parse(value)),
    }
}

/// Reads one message code, or a range such as `1000-1999`.
fn parse_codes(value: &str) -> Result<RangeInclusive<u32>, String> {
    let (first, last) = value
        .split_once(['-', '\u{2013}'])
        .unwrap_or((value, value));
    match (whole_number(first), whole_number(last)) {
        (Some(first), Some(last)) if first <= last => Ok(first..=last),
        _ => Err(format!(
            "{:?} is not a message code, or a rising range such as \"1000-1999\"",
            truncate(value, 60)
        )),
    }
}

fn unknown_setting(setting: &str) -> String {
    const KNOWN: [&str; 13] = [
        "code",
        "except_code",
        "min_severity",
        "severity",
        "class",
        "source",
        "except_source",
        "event_type",
        "labels.NAME",
        "during",
        "outside",
        "zone",
        "to",
    ];
    let setting = truncate(setting, 60);
    let suggestion = nearest(&setting, KNOWN).unwrap_or_default();
    format!("there is no setting {setting}; the nearest known one is {suggestion}")
}

/// A condition that an event does not meet.
#[derive(Debug, Clone, PartialEq)]
pub struct Unmet {
    /// The condition's setting, such as `min_severity` or `labels.env`.
    pub setting: String,
    /// What the condition asks for, and what the event has instead.
    pub reason: String,
}

/// Conditions that must all hold. With none, every event matches.
#[derive(Debug, Clone, Default)]
pub struct Conditions {
    /// The conditions, with the cheapest to test first.
    pub(super) all: Vec<Condition>,
    /// The conditions as they were written, by their setting.
    written: BTreeMap<String, Written>,
    zone: Zone,
}

#[derive(Debug, Clone)]
struct Written {
    /// A position in `Conditions::all`.
    position: usize,
    values: Vec<String>,
}

impl Conditions {
    /// Adds one value to the condition of a setting, such as `source` or `labels.env`, or sets the
    /// `zone`. Without `names`, a severity or a class is kept as it is written.
    ///
    /// # Errors
    ///
    /// Fails with a sentence that says what is wrong with the setting or the value.
    pub fn add(
        &mut self,
        setting: &str,
        value: &str,
        names: Option<LevelNames<'_>>,
    ) -> Result<(), String> {
        if value.len() > MAX_VALUE_BYTES {
            return Err(format!("a value of {setting} may have 1,000 bytes"));
        }
        if setting == "zone" {
            self.zone = Zone::named(value)?;
            return Ok(());
        }
        let condition = Condition::parse(setting, value, names)?;
        if let Some(written) = self.written.get_mut(setting) {
            written.values.push(value.into());
            self.all[written.position].merge(condition);
            return Ok(());
        }
        let position = self
            .all
            .partition_point(|known| known.cost() <= condition.cost());
        self.all.insert(position, condition);
        for written in self.written.values_mut() {
            written.position += usize::from(written.position >= position);
        }
        let values = vec![value.into()];
        self.written
            .insert(setting.into(), Written { position, values });
        Ok(())
    }

    /// Returns true if the setting has a valid value.
    pub fn has(&self, setting: &str) -> bool {
        self.written.contains_key(setting)
    }

    /// Returns true if the event meets every condition.
    #[inline]
    pub fn matches(&self, event: &Facts<'_>) -> bool {
        self.all
            .iter()
            .all(|condition| condition.holds(event, &self.zone))
    }

    /// Returns the conditions that the event does not meet.
    pub fn unmet(&self, event: &Facts<'_>) -> Vec<Unmet> {
        let mut unmet = Vec::new();
        for (setting, Written { position, values }) in &self.written {
            let condition = &self.all[*position];
            if !condition.holds(event, &self.zone) {
                let values = values.join(", ");
                let actual = condition.describe_actual(event, &self.zone);
                unmet.push(Unmet {
                    setting: setting.clone(),
                    reason: format!("{setting} is {}, and {actual}", truncate(&values, 200)),
                });
            }
        }
        unmet
    }

    /// Returns true if the conditions on the severity and the class allow this pair.
    pub(super) fn allows_levels(&self, severity: u32, class: u32) -> bool {
        self.all.iter().all(|condition| match condition {
            Condition::MinSeverity(lowest) => severity >= *lowest,
            Condition::Severity(levels) => levels.contains(&Level::Code(severity)),
            Condition::Class(levels) => levels.contains(&Level::Code(class)),
            _ => true,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Event, SampleNotice};

    /// Reads conditions such as `code=1;source=a`.
    fn conditions(text: &str) -> Conditions {
        let mut conditions = Conditions::default();
        for (setting, value) in text.split(';').filter_map(|part| part.split_once('=')) {
            conditions.add(setting, value, None).unwrap();
        }
        conditions
    }

    fn event() -> Event {
        let wednesday_evening = "2026-07-01T16:30:00Z".parse().unwrap();
        Event::new(1001, 3, 2)
            .source("billing/run")
            .event_type("load")
            .label("env", "prod")
            .time(wednesday_evening)
    }

    #[test]
    fn every_condition_must_hold_and_any_of_its_values_will_do() {
        let sample = SampleNotice::new(&event(), "");
        let facts = Facts::from(&sample.notice());
        for (text, unmet) in [
            ("", ""),
            ("code=4;code=1000-1999;except_code=1002", ""),
            ("code=1002-1999", "code"),
            ("except_code=7;except_code=1001", "except_code"),
            ("min_severity=3;severity=warning;class=1;class=2", ""),
            ("min_severity=4;class=database", "class min_severity"),
            ("source=billing/*;except_source=*/test;event_type=l??d", ""),
            ("source=billing", "source"),
            ("source=Billing/*", "source"),
            ("except_source=*/run", "except_source"),
            ("labels.env=test;labels.env=pr*", ""),
            ("labels.env=prod;labels.host=*", "labels.host"),
            ("during=Mon-Fri 08:00-18:00", ""),
            (
                "during=Mon-Fri 08:00-18:00;zone=Europe/Zurich;code=1001",
                "during",
            ),
            ("outside=Sat;outside=Wed 16:00-17:00", "outside"),
            ("outside=Sat;outside=Wed 16:00-16:30", ""),
        ] {
            let conditions = conditions(text);
            let settings = conditions
                .unmet(&facts)
                .into_iter()
                .map(|unmet| unmet.setting);
            assert_eq!(Vec::from_iter(settings).join(" "), unmet, "{text}");
            assert_eq!(conditions.matches(&facts), unmet.is_empty(), "{text}");
        }
    }

    #[test]
    fn windows_use_the_start_of_a_problem_for_its_resolving_event() {
        let monday = "2026-06-29T12:00:00Z".parse().unwrap();
        for (event, expected) in [
            (event().since(monday).resolved(), true),
            (event().since(monday), false),
            (event().resolved(), false),
        ] {
            let sample = SampleNotice::new(&event, "");
            assert_eq!(
                conditions("during=Mon").matches(&(&sample.notice()).into()),
                expected
            );
        }
    }
}
