//! The events that the harness raises. An event's number determines its id, its routes and its
//! text, so the harness can verify a delivery without storing the event.

use serde_json::json;

/// The message code that is routed to the mail group.
pub(super) const MAILED_CODE: u32 = 2;
pub(super) const MAIL_GROUP_MEMBERS: [&str; 2] = ["first", "second"];

const ID_PREFIX: &str = "00000000-0000-7000-8000-";

pub(super) fn is_mailed(number: u64) -> bool {
    number.is_multiple_of(100)
}

pub(super) fn is_critical(number: u64) -> bool {
    number.is_multiple_of(4)
}

pub(super) fn id(number: u64) -> String {
    format!("{ID_PREFIX}{number:012x}")
}

pub(super) fn param(number: u64) -> String {
    format!("order {number} {} end", "x".repeat(number as usize % 23))
}

/// Returns the event as `csf raise --jsonl` reads it, without a line break.
pub(super) fn to_json(number: u64) -> String {
    let code = if is_mailed(number) { MAILED_CODE } else { 1 };
    let severity = if is_critical(number) { 4 } else { 2 };
    let event = json!({
        "id": id(number),
        "code": code,
        "severity": severity,
        "class": 3,
        "source": "faults",
        "params": [param(number)],
    });
    event.to_string()
}

/// Returns the number of the event with this id, if `text` is that event's complete text.
pub(super) fn number_if_intact(id: &str, text: &str) -> Option<u64> {
    let number = u64::from_str_radix(id.strip_prefix(ID_PREFIX)?, 16).ok()?;
    let valid_prefixes: &[&str] = if is_mailed(number) {
        &["Ending "]
    } else {
        // One of the faults switches the template of code 1 between these two.
        &["Starting ", "Begun "]
    };
    let prefix = text.strip_suffix(&param(number))?;
    valid_prefixes.contains(&prefix).then_some(number)
}
