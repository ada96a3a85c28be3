//! Events as JSON.

use crate::event::TEXT_CODE;
use crate::labels::LabelSet;
use crate::level::Level;
use crate::params::{self, Param};
use crate::{Class, Event, EventId, MessageHandlingError, Severity};
use csf_core::Timestamp;
use csf_core::internal::text::truncate;
use serde::Deserialize;
use serde::de::{Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;
use std::borrow::Cow;

/// The maximum size of one event's JSON. It is larger than [`Event::MAX_BYTES`], because an escape
/// sequence can take six times as many bytes as the character that it stands for.
pub const MAX_JSON_BYTES: usize = 2 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    #[serde(default, deserialize_with = "present")]
    code: Option<NumberOrName>,
    #[serde(default, deserialize_with = "present")]
    severity: Option<NumberOrName>,
    #[serde(default, deserialize_with = "present")]
    class: Option<NumberOrName>,
    event_type: Option<String>,
    source: Option<String>,
    params: Option<Params>,
    time: Option<String>,
    id: Option<String>,
    labels: Option<JsonLabels>,
    key: Option<String>,
    resolved: Option<bool>,
    since: Option<String>,
    /// The text of a plain message. Beside a template's parameters it is ignored, as the next field
    /// always is, so that a line of a `.jsonl` destination can be raised again.
    text: Option<Box<RawValue>>,
    #[serde(rename = "digest")]
    _digest: Option<IgnoredAny>,
}

/// Reads a field in which `null` is a wrong value, and not the same as leaving the field out.
fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<NumberOrName>, D::Error> {
    NumberOrName::deserialize(deserializer).map(Some)
}

impl Fields {
    /// Makes an event of the code, the severity, the class and the parameters.
    fn take_core(&mut self) -> Result<Event, MessageHandlingError> {
        let params = self.params.take().unwrap_or_default();
        let code = match self.code.take() {
            Some(code) => code.into_code()?,
            None if self.text.is_none() => return Err(missing_field("code")),
            None if params.count == 0 => TEXT_CODE,
            None => {
                let problem = "params need a code; a plain message has only text";
                return Err(MessageHandlingError::invalid(problem));
            }
        };
        let text = self
            .text
            .take()
            .filter(|_| code == TEXT_CODE && params.count == 0);
        let level = |given: Option<NumberOrName>, field, default: Level| match given {
            Some(given) => given.into_level(field),
            None if text.is_some() => Ok(default),
            None => Err(missing_field(field)),
        };
        let severity = Severity(level(
            self.severity.take(),
            "severity",
            Severity::CRITICAL.0,
        )?);
        let class = Class(level(self.class.take(), "class", Class::COMMONSERVICES.0)?);
        let Some(text) = text else {
            return Ok(Event {
                params: params.packed,
                param_count: params.count,
                ..Event::new(code, severity, class)
            });
        };
        match scalar_text(&text) {
            Ok(text) => Ok(Event::text(text, severity, class)),
            Err(problem) => Err(MessageHandlingError::invalid(format!("text {problem}"))),
        }
    }
}

fn missing_field(field: &str) -> MessageHandlingError {
    MessageHandlingError::invalid(format!("the event is not valid: missing field `{field}`"))
}

/// The labels, packed as they are read. The type is also its own `Visitor`.
#[derive(Default)]
struct JsonLabels(LabelSet);

impl<'de> Deserialize<'de> for JsonLabels {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for JsonLabels {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(r#"labels such as {"host":"db1"}"#)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some((name, value)) = entries.next_entry::<String, Option<&RawValue>>()? {
            let Some(value) = value else {
                continue;
            };
            let invalid = |problem| {
                A::Error::custom(format_args!("label {:?} {problem}", truncate(&name, 60)))
            };
            if !self.0.add(&name, &scalar_text(value).map_err(invalid)?) {
                return Err(invalid("is given twice"));
            }
        }
        Ok(self)
    }
}

/// The parameters, packed as they are read. The type is also its own `Visitor`.
#[derive(Default)]
struct Params {
    packed: String,
    count: usize,
}

impl<'de> Deserialize<'de> for Params {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self {
            packed: String::with_capacity(128),
            count: 0,
        })
    }
}

impl<'de> Visitor<'de> for Params {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an array of parameters")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut values: A) -> Result<Self, A::Error> {
        while let Some(value) = values.next_element::<&RawValue>()? {
            self.count += 1;
            let invalid =
                |problem| A::Error::custom(format_args!("parameter {} {problem}", self.count));
            let text = scalar_text(value).map_err(invalid)?;
            let param = Param {
                text: &text,
                is_literal: !value.get().starts_with('"'),
            };
            params::push(&mut self.packed, param);
        }
        Ok(self)
    }
}

/// Returns the content of a string, or a number, a boolean or null as it is written.
fn scalar_text(value: &RawValue) -> Result<Cow<'_, str>, &'static str> {
    let json = value.get();
    if json.starts_with(['[', '{']) {
        return Err("is not a string, a number, a boolean or null");
    }
    let unquoted = json
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    match unquoted {
        Some(text) if text.contains('\\') => match serde_json::from_str(json) {
            Ok(text) => Ok(Cow::Owned(text)),
            Err(_) => Err("has half of a surrogate pair"),
        },
        Some(text) => Ok(Cow::Borrowed(text)),
        None => Ok(Cow::Borrowed(json)),
    }
}

/// The value of `code`, `severity` or `class`.
enum NumberOrName {
    Valid(Level),
    /// Any other JSON, kept as text so that the error can name both the field and the value.
    Invalid(String),
}

impl<'de> Deserialize<'de> for NumberOrName {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        if let Value::String(text) = &value {
            return Ok(Self::Valid(Level::parse(text)));
        }
        let fits_u32 = |number: f64| f64::from(number as u32) == number;
        match value.as_f64() {
            Some(number) if fits_u32(number) => Ok(Self::Valid(Level::Code(number as u32))),
            _ => Ok(Self::Invalid(value.to_string())),
        }
    }
}

impl NumberOrName {
    fn into_level(self, field: &str) -> Result<Level, MessageHandlingError> {
        match self {
            Self::Valid(level) => Ok(level),
            Self::Invalid(value) => Err(invalid_field(field, &value, "a whole number or a name")),
        }
    }

    fn into_code(self) -> Result<u32, MessageHandlingError> {
        let value = match self {
            Self::Valid(Level::Code(code)) => return Ok(code),
            Self::Valid(Level::Name(name)) => format!("{name:?}"),
            Self::Invalid(value) => value,
        };
        Err(invalid_field(
            "code",
            &value,
            "a whole number up to 4294967295",
        ))
    }
}

fn invalid_field(field: &str, value: &str, expected: &str) -> MessageHandlingError {
    let value = truncate(value, 60);
    MessageHandlingError::invalid(format!("{field} must be {expected}, not {value}"))
}

/// Rewords serde's message. It leaves out the line number of one-line JSON, and the ignored field.
fn invalid_json(error: serde_json::Error) -> MessageHandlingError {
    let problem = error
        .to_string()
        .replace(" at line 1 column ", " at column ")
        .replace(", `digest`", "");
    let problem = truncate(&problem, 300);
    MessageHandlingError::invalid(format!("the event is not valid: {problem}"))
}

fn parse_time(
    field: &str,
    text: Option<String>,
) -> Result<Option<Timestamp>, MessageHandlingError> {
    let time = text.map(|text| text.parse()).transpose();
    time.map_err(|error| MessageHandlingError::invalid(format!("{field}: {error}")))
}

impl Event {
    /// Reads one JSON object with `code`, `severity` and `class`, and optionally `event_type`,
    /// `source`, `params`, `time`, `id`, `labels`, `key`, `resolved` and `since`.
    ///
    /// An object with `text` and no `code` is a [plain message](Self::text). Its severity defaults
    /// to Critical, and its class to COMMONSERVICES.
    ///
    /// # Errors
    ///
    /// Returns [`MessageHandlingError::InvalidEvent`] if the input is not such an object in UTF-8,
    /// or if the event is too large or has too many parameters. An unknown field is an error too,
    /// since its value would be lost.
    pub fn from_json(json: impl AsRef<[u8]>) -> Result<Self, MessageHandlingError> {
        let json = json.as_ref();
        if json.len() > MAX_JSON_BYTES {
            let problem = "the event is larger than the limit of 256 KiB, so shorten it";
            return Err(MessageHandlingError::invalid(problem));
        }
        let Ok(json) = std::str::from_utf8(json) else {
            let problem = "the event is not UTF-8; save it as UTF-8";
            return Err(MessageHandlingError::invalid(problem));
        };
        let json = json.trim_start_matches('\u{feff}');
        if !json.trim_start().starts_with('{') {
            let problem = r#"expected a JSON object such as {"code":1,"severity":4,"class":3}"#;
            return Err(MessageHandlingError::invalid(problem));
        }
        let mut fields: Fields = serde_json::from_str(json).map_err(invalid_json)?;
        let core = fields.take_core()?;
        let event = Self {
            event_type: fields.event_type.unwrap_or_default(),
            source: fields.source.unwrap_or_default(),
            time: parse_time("time", fields.time)?,
            id: fields.id.map(|id| id.parse::<EventId>()).transpose()?,
            labels: fields.labels.unwrap_or_default().0,
            key: fields.key.unwrap_or_default(),
            is_resolved: fields.resolved.unwrap_or_default(),
            since: parse_time("since", fields.since)?,
            ..core
        };
        event.check_limits()?;
        Ok(event)
    }
}
