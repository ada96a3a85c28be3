//! Times that recur every week, such as `Mon-Fri 08:00-18:00`.

use super::Zone;
use crate::Timestamp;
use crate::text::{nearest, truncate};
use std::fmt;

const DAYS: [&str; 7] = [
    "Monday",
    "Tuesday",
    "Wednesday",
    "Thursday",
    "Friday",
    "Saturday",
    "Sunday",
];
const MINUTES_PER_DAY: u32 = 24 * 60;

/// A day of the week and a time of day, as local clocks show them.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct TimeOfWeek {
    /// Monday is 0.
    day: usize,
    minute: u32,
}

impl TimeOfWeek {
    /// Returns the day and the time in a zone.
    pub fn at(time: Timestamp, zone: &Zone) -> Self {
        let local = zone.local(time);
        Self {
            day: local.weekday().to_monday_zero_offset() as usize,
            minute: local.hour() as u32 * 60 + local.minute() as u32,
        }
    }
}

/// Shows the time as `Wed 18:30`.
impl fmt::Display for TimeOfWeek {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let day = &DAYS[self.day][..3];
        write!(f, "{day} {:02}:{:02}", self.minute / 60, self.minute % 60)
    }
}

/// The same hours on some days of the week. The window may pass midnight.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Window {
    /// The days on which the window starts, from Monday on.
    days: [bool; 7],
    /// The first minute of the window.
    start: u32,
    /// The first minute after the window. If it is below `start`, it is on the next day.
    end: u32,
}

impl Window {
    /// Reads days, hours, or both: `Sat,Sun`, `22:00-06:00` or `Mon-Fri 08:00-18:00`.
    ///
    /// # Errors
    ///
    /// Fails with a sentence that says which part is wrong.
    pub fn parse(text: &str) -> Result<Self, String> {
        Self::parse_parts(text).map_err(|problem| {
            let text = truncate(text, 60);
            format!("{text:?} is not a time window such as \"Mon-Fri 08:00-18:00\": {problem}")
        })
    }

    fn parse_parts(text: &str) -> Result<Self, String> {
        // Word processors turn a hyphen into a dash.
        let text = text.trim().replace(['\u{2013}', '\u{2014}'], "-");
        if text.is_empty() {
            return Err("it is empty".into());
        }
        let first_digit = text.find(|letter: char| letter.is_ascii_digit());
        let (days, hours) = text.split_at(first_digit.unwrap_or(text.len()));
        let mut window = Self {
            days: parse_days(days)?,
            start: 0,
            end: MINUTES_PER_DAY,
        };
        if hours.is_empty() {
            return Ok(window);
        }
        let Some((start, end)) = hours.split_once('-') else {
            return Err("the hours need a start and an end".into());
        };
        window.start = parse_minute(start)?;
        window.end = parse_minute(end)?;
        if window.start == MINUTES_PER_DAY {
            return Err("only the end can be 24:00".into());
        }
        if window.start == window.end {
            return Err("it starts when it ends; a whole day is 00:00-24:00".into());
        }
        Ok(window)
    }

    /// Returns true if the time lies in the window. The window's end is not part of it.
    pub fn contains(&self, time: TimeOfWeek) -> bool {
        let TimeOfWeek { day, minute } = time;
        if self.start < self.end {
            return self.days[day] && (self.start..self.end).contains(&minute);
        }
        let yesterday = (day + 6) % 7;
        (self.days[day] && minute >= self.start) || (self.days[yesterday] && minute < self.end)
    }
}

/// Reads days and ranges of days between commas. No days at all mean every day.
fn parse_days(text: &str) -> Result<[bool; 7], String> {
    if text.trim().is_empty() {
        return Ok([true; 7]);
    }
    let mut days = [false; 7];
    for range in text.split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let first = parse_day(first)?;
        let count = (parse_day(last)? + 7 - first) % 7 + 1;
        for day in first..first + count {
            days[day % 7] = true;
        }
    }
    Ok(days)
}

fn parse_day(text: &str) -> Result<usize, String> {
    let text = text.trim();
    let is_meant = |day: &&str| {
        let start = day.get(..text.len()).filter(|start| start.len() >= 3);
        start.is_some_and(|start| start.eq_ignore_ascii_case(text))
    };
    DAYS.iter().position(is_meant).ok_or_else(|| {
        let text = truncate(text, 20);
        let suggestion = nearest(&text, DAYS.map(|day| &day[..3])).unwrap_or_default();
        format!("there is no day {text:?}; the nearest known one is {suggestion}")
    })
}

/// Reads `HH:MM` as the minutes since midnight.
fn parse_minute(text: &str) -> Result<u32, String> {
    let text = text.trim();
    let number = |digits: &str| digits.parse::<u8>().ok().map(u32::from);
    if let Some((hour, minute)) = text.split_once(':')
        && minute.len() == 2
        && let Some(hour) = number(hour)
        && let Some(minute @ 0..60) = number(minute)
        && hour * 60 + minute <= MINUTES_PER_DAY
    {
        return Ok(hour * 60 + minute);
    }
    Err(format!(
        "{:?} is not a time from 00:00 to 24:00",
        truncate(text, 20)
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_has_its_start_and_lacks_its_end() {
        // 2026-07-03 is a Friday.
        for (window, time, expected) in [
            ("Mon-Fri 08:00-18:00", "03T08:00:00", true),
            ("Mon-Fri 08:00-18:00", "03T17:59:59", true),
            ("Mon-Fri 08:00-18:00", "03T18:00:00", false),
            ("Mon-Fri 08:00-18:00", "04T12:00:00", false),
            ("fri 22:00 - 6:00", "03T23:00:00", true),
            ("fri 22:00 - 6:00", "04T05:59:00", true),
            ("fri 22:00 - 6:00", "03T05:00:00", false),
            ("fri 22:00 - 6:00", "04T23:00:00", false),
            ("Sun 22:00-06:00", "06T01:00:00", true),
            ("Fri 18:00-00:00", "03T23:59:00", true),
            ("Fri 18:00-00:00", "04T00:00:00", false),
            ("Saturday\u{2013}Mon", "06T23:59:59", true),
            ("Saturday\u{2013}Mon", "07T00:00:00", false),
            ("Tue, Thurs-Fri", "02T00:00:00", true),
            ("Tue, Thurs-Fri", "01T00:00:00", false),
            ("00:00-24:00", "01T23:59:00", true),
        ] {
            let at = format!("2026-07-{time}Z").parse().unwrap();
            let at = TimeOfWeek::at(at, &Zone::default());
            assert_eq!(
                Window::parse(window).unwrap().contains(at),
                expected,
                "{window} at {at}"
            );
        }
    }

    #[test]
    fn local_time_follows_daylight_saving() {
        let zurich = Zone::named("Europe/Zurich").unwrap();
        for (time, local) in [
            ("2026-03-29T00:59:00Z", "Sun 01:59"),
            ("2026-03-29T01:00:00Z", "Sun 03:00"),
            ("2026-10-25T00:30:00Z", "Sun 02:30"),
            ("2026-10-25T01:30:00Z", "Sun 02:30"),
        ] {
            assert_eq!(
                TimeOfWeek::at(time.parse().unwrap(), &zurich).to_string(),
                local
            );
        }
    }

    #[test]
    fn a_bad_window_says_which_part_is_wrong() {
        for (window, problem) in [
            ("", "it is empty"),
            ("Mon-Fry 08:00-18:00", "the nearest known one is Fri"),
            ("Mé", "there is no day"),
            ("Mon 8-18", "\"8\" is not a time"),
            ("08:00", "a start and an end"),
            ("08:00-25:00", "\"25:00\" is not a time"),
            ("08:60-09:00", "\"08:60\" is not a time"),
            ("24:00-06:00", "only the end"),
            ("08:00-08:00", "a whole day"),
        ] {
            let error = Window::parse(window).unwrap_err();
            assert!(error.contains(problem), "{error}");
        }
    }
}
