//! Parsers for the argument values that several commands share.

use csf_core::Timestamp;
use csf_core::internal::text;
use std::time::Duration;

pub(super) fn message_code(argument: &str) -> Result<u32, &'static str> {
    text::whole_number(argument).ok_or("a message code is a whole number, such as 4 or 0004")
}

pub(super) fn label(argument: &str) -> Result<(String, String), &'static str> {
    match argument.split_once('=') {
        Some((name, value)) if !name.trim().is_empty() => Ok((name.trim().into(), value.into())),
        _ => Err("a label is a name and a value, such as host=db1"),
    }
}

pub(super) fn duration(argument: &str) -> Result<Duration, &'static str> {
    text::duration(argument).ok_or("write it with a unit: 500ms, 2s, 5m, 24h")
}

/// Parses a time, a date, or a duration that counts back from now.
pub(super) fn past_time(argument: &str) -> Result<Timestamp, &'static str> {
    time(argument, |duration| Timestamp::now() - duration)
}

/// Parses a time, a date, or a duration that counts forward from now.
pub(super) fn future_time(argument: &str) -> Result<Timestamp, &'static str> {
    time(argument, |duration| Timestamp::now() + duration)
}

/// Parses a time, a date, or a duration, which `from_duration` turns into a time.
fn time(
    argument: &str,
    from_duration: impl FnOnce(Duration) -> Timestamp,
) -> Result<Timestamp, &'static str> {
    if let Ok(time) = argument.parse() {
        return Ok(time);
    }
    if let Ok(midnight) = format!("{argument}T00:00:00Z").parse() {
        return Ok(midnight);
    }
    match text::duration(argument) {
        Some(duration) => Ok(from_duration(duration)),
        None => Err(
            "expected a time (2026-01-02T03:04:05Z), a date in UTC (2026-01-02) or a duration (2h)",
        ),
    }
}
