//! Events as JSON.

use crate::level::Level;
use crate::params::{self, Param};
use crate::{Class, Event, EventId, MessageHandlingError, Severity};
use csf_core::Timestamp;
use csf_core::internal::text::truncate;
use serde::Deserialize;
use serde::de::{Deserializer, Error, IgnoredAny, SeqAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;
use std::borrow::Cow;

/// The maximum size of one event's JSON. It is larger than [`Event::MAX_BYTES`], because an escape
/// sequence can take six times as many bytes as the character that it stands for.
pub const MAX_JSON_BYTES: usize = 2 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    code: NumberOrName,
    severity: NumberOrName,
    class: NumberOrName,
    event_type: Option<String>,
    source: Option<String>,
    params: Option<Params>,
    time: Option<String>,
    id: Option<String>,
    /// This field and the next are accepted and ignored, so that a line of a `.jsonl` destination
    /// can be raised again.
    #[serde(rename = "text")]
    _text: Option<IgnoredAny>,
    #[serde(rename = "digest")]
    _digest: Option<IgnoredAny>,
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
            if value.get().starts_with(['[', '{']) {
                return Err(invalid("is not a string, a number, a boolean or null"));
            }
            let Some(text) = param_text(value) else {
                return Err(invalid("has half of a surrogate pair"));
            };
            let param = Param {
                text: &text,
                is_literal: !value.get().starts_with('"'),
            };
            params::push(&mut self.packed, param);
        }
        Ok(self)
    }
}

/// Returns the content of a string, or any other value as it is written. Returns `None` for a
/// string with an escape that is not a Unicode character.
fn param_text(value: &RawValue) -> Option<Cow<'_, str>> {
    let json = value.get();
    let unquoted = json
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    match unquoted {
        Some(text) if text.contains('\\') => serde_json::from_str(json).ok().map(Cow::Owned),
        Some(text) => Some(Cow::Borrowed(text)),
        None => Some(Cow::Borrowed(json)),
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

/// Rewords serde's message. It leaves out the line number of one-line JSON, and the ignored fields.
fn invalid_json(error: serde_json::Error) -> MessageHandlingError {
    let problem = error
        .to_string()
        .replace(" at line 1 column ", " at column ")
        .replace(", `text`, `digest`", "");
    let problem = truncate(&problem, 300);
    MessageHandlingError::invalid(format!("the event is not valid: {problem}"))
}

fn parse_time(text: &str) -> Result<Timestamp, MessageHandlingError> {
    text.parse()
        .map_err(|error| MessageHandlingError::invalid(format!("time: {error}")))
}

impl Event {
    /// Reads one JSON object with `code`, `severity` and `class`, and optionally `event_type`,
    /// `source`, `params`, `time` and `id`.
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
        let fields: Fields = serde_json::from_str(json).map_err(invalid_json)?;
        let params = fields.params.unwrap_or_default();
        let event = Self {
            code: fields.code.into_code()?,
            severity: Severity(fields.severity.into_level("severity")?),
            class: Class(fields.class.into_level("class")?),
            event_type: fields.event_type.unwrap_or_default(),
            source: fields.source.unwrap_or_default(),
            params: params.packed,
            param_count: params.count,
            time: fields.time.as_deref().map(parse_time).transpose()?,
            id: fields.id.map(|id| id.parse::<EventId>()).transpose()?,
        };
        event.check_limits()?;
        Ok(event)
    }
}
