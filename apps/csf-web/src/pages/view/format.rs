//! How times, durations and numbers are written on a page.

use csf_core::Timestamp;

/// Formats a time to the second, in UTC: `2026-01-02 03:04:05`.
pub(crate) fn format_time(time: Timestamp) -> String {
    time.to_string()[.."2026-01-02T03:04:05".len()].replace('T', " ")
}

/// Formats a duration in the largest unit of which it has at least two: `90 min`, `2 h`.
pub(crate) fn format_duration(seconds: u64) -> String {
    for (unit_seconds, unit) in [(86_400, "d"), (3600, "h"), (60, "min")] {
        if seconds >= 2 * unit_seconds {
            return format!("{} {unit}", seconds / unit_seconds);
        }
    }
    format!("{seconds} s")
}

/// Formats a number with commas between its thousands.
pub(super) fn format_number(number: u64) -> String {
    if number < 1000 {
        number.to_string()
    } else {
        format!("{},{:03}", format_number(number / 1000), number % 1000)
    }
}
