//! Events as JSON.

use crate::level::Level;
use crate::params::{self, Param};
use crate::{Class, Event, MessageHandlingError, Severity};
use serde::Deserialize;
use serde::de::{Deserializer, Error, IgnoredAny, SeqAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;
use std::borrow::Cow;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    code: Key,
    severity: Key,
    class: Key,
    event_type: Option<String>,
    source: Option<String>,
    params: Option<Params>,
    time: Option<String>,
    id: Option<String>,
    /// So that a line of a `.jsonl` destination can be raised again.
    #[serde(rename = "text")]
    _text: Option<IgnoredAny>,
    #[serde(rename = "digest")]
    _digest: Option<IgnoredAny>,
}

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
            let spelling =
                spelling(value).ok_or_else(|| invalid("has half of a surrogate pair"))?;
            params::push(
                &mut self.packed,
                Param {
                    spelling: &spelling,
                    is_literal: !value.get().starts_with('"'),
                },
            );
        }
        Ok(self)
    }
}

/// A string's content, or any other value as it is written.
fn spelling(value: &RawValue) -> Option<Cow<'_, str>> {
    match value
        .get()
        .strip_prefix('"')
        .and_then(|text| text.strip_suffix('"'))
    {
        Some(text) if text.contains('\\') => serde_json::from_str(value.get()).ok().map(Cow::Owned),
        Some(text) => Some(text.into()),
        None => Some(value.get().into()),
    }
}

/// A code, a severity or a class; `Err` with a value that can be none of them.
struct Key(Result<Level, String>);

impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(match Value::deserialize(deserializer)? {
            Value::String(text) => Ok(Severity::from(text.as_str()).0),
            value => {
                let whole = value
                    .as_f64()
                    .filter(|number| f64::from(*number as u32) == *number);
                whole
                    .map(|number| Level::Code(number as u32))
                    .ok_or_else(|| value.to_string())
            }
        }))
    }
}

impl Key {
    fn level(self, field: &str) -> Result<Level, MessageHandlingError> {
        self.0
            .map_err(|value| unusable(field, &value, "a whole number or a name"))
    }

    fn code(self) -> Result<u32, MessageHandlingError> {
        let value = match self.0 {
            Ok(Level::Code(code)) => return Ok(code),
            Ok(Level::Name(name)) => format!("{name:?}"),
            Err(value) => value,
        };
        Err(unusable("code", &value, "a whole number up to 4294967295"))
    }
}

fn unusable(field: &str, value: &str, expected: &str) -> MessageHandlingError {
    MessageHandlingError::invalid(format!(
        "{field} must be {expected}, not {}",
        csf_core::internal::text::cut(value, 60)
    ))
}

/// The most bytes of JSON for one event, whose escapes can take six times the room of the text.
pub const MAX_JSON_BYTES: usize = 2 << 20;

impl Event {
    /// Reads one JSON object with `code`, `severity` and `class`, and optionally `event_type`,
    /// `source`, `params`, `time` and `id`. Any other field is an error, since it would be lost.
    pub fn from_json(json: impl AsRef<[u8]>) -> Result<Self, MessageHandlingError> {
        let (json, invalid) = (json.as_ref(), |problem: String| {
            MessageHandlingError::invalid(problem)
        });
        if json.len() > MAX_JSON_BYTES {
            return Err(invalid(
                "the event is larger than the limit of 256 KiB, so shorten it".into(),
            ));
        }
        let json = std::str::from_utf8(json)
            .map_err(|_| invalid("the event is not UTF-8; save it as that".into()))?;
        let json = json.trim_start_matches('\u{feff}');
        if !json.trim_start().starts_with('{') {
            return Err(invalid(
                r#"expected a JSON object such as {"code":1,"severity":4,"class":3}"#.into(),
            ));
        }
        let fields: Fields = serde_json::from_str(json).map_err(|error| {
            let problem = error
                .to_string()
                .replace(" at line 1 column ", " at column ")
                .replace(", `text`, `digest`", "");
            invalid(format!(
                "the event is not valid: {}",
                csf_core::internal::text::cut(&problem, 300)
            ))
        })?;
        let time = fields.time.map(|time| {
            time.parse()
                .map_err(|error| invalid(format!("time: {error}")))
        });
        let params = fields.params.unwrap_or_default();
        let event = Self {
            code: fields.code.code()?,
            severity: Severity(fields.severity.level("severity")?),
            class: Class(fields.class.level("class")?),
            event_type: fields.event_type.unwrap_or_default(),
            source: fields.source.unwrap_or_default(),
            params: params.packed,
            param_count: params.count,
            time: time.transpose()?,
            id: fields.id.map(|id| id.parse()).transpose()?,
        };
        event.check_limits().map(|()| event)
    }
}
