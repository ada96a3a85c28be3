//! Schedules as Debian's cron reads them.

use super::Zone;
use crate::Timestamp;
use crate::text::truncate;
use croner::parser::{CronParser, FixedTimeRule, Seconds, Year};

const MAX_BYTES: usize = 500;
const NICKNAMES: [(&str, &str); 7] = [
    ("@yearly", "0 0 1 1 *"),
    ("@annually", "0 0 1 1 *"),
    ("@monthly", "0 0 1 * *"),
    ("@weekly", "0 0 * * 0"),
    ("@daily", "0 0 * * *"),
    ("@midnight", "0 0 * * *"),
    ("@hourly", "0 * * * *"),
];

/// The five fields of a crontab line, or a nickname such as `@daily`.
#[derive(Debug, Clone)]
pub struct Cron(Box<croner::Cron>);

impl Cron {
    /// Reads a schedule.
    ///
    /// # Errors
    ///
    /// Fails with a sentence that says what is wrong, also if the schedule is never due.
    pub fn parse(text: &str) -> Result<Self, String> {
        Self::parse_fields(text.trim()).map_err(|problem| {
            format!(
                "{:?} is not a schedule such as \"0 2 * * *\": {problem}",
                truncate(text, 60)
            )
        })
    }

    fn parse_fields(text: &str) -> Result<Self, String> {
        if text.len() > MAX_BYTES {
            return Err(format!("it is longer than {MAX_BYTES} bytes"));
        }
        let nickname = NICKNAMES
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(text));
        let text = nickname.map_or(text, |(_, fields)| fields);
        let fields = Vec::from_iter(text.split_whitespace());
        let [minute, hour, day, _, weekday] = fields[..] else {
            return Err("it needs five fields: minute, hour, day, month and weekday".into());
        };
        if text.contains(['?', '+']) {
            return Err("cron knows no ? and no +".into());
        }
        // cron looks only at the first character of a field, so `*/2` counts as a wildcard.
        let is_wildcard = |field: &str| field.starts_with('*');
        // A job at a fixed time runs once on a night on which the clocks change.
        let rule = if is_wildcard(minute) || is_wildcard(hour) {
            FixedTimeRule::NoWildcard
        } else {
            FixedTimeRule::All
        };
        let parser = CronParser::builder()
            .seconds(Seconds::Disallowed)
            .year(Year::Disallowed)
            .sloppy_ranges(true)
            .dom_and_dow(is_wildcard(day) || is_wildcard(weekday))
            .fixed_time_rule(rule)
            .build();
        let cron = parser
            .parse(&fields.join(" "))
            .map_err(|error| error.to_string())?;
        let cron = Self(Box::new(cron));
        match cron.next_after(Timestamp::from_micros(0), &Zone::default()) {
            Some(_) => Ok(cron),
            None => Err("no such day exists".into()),
        }
    }

    /// Returns the first time after `time` at which cron would start the job.
    pub fn next_after(&self, time: Timestamp, zone: &Zone) -> Option<Timestamp> {
        let second = jiff::Timestamp::from_second(time.as_micros().div_euclid(1_000_000)).ok()?;
        let next = self
            .0
            .find_next_occurrence(&second.to_zoned_datetime(zone.0.clone()), false)
            .ok()?;
        Some(Timestamp::from_micros(next.timestamp().as_microsecond()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_schedule_is_refused() {
        for text in [
            "",
            "@reboot",
            "0 2 * *",
            "0 0 2 * * *",
            "60 * * * *",
            "0 0 30 2 *",
            "*/0 * * * *",
            "0 0 ? * 1",
            "é * * * *",
            "0 0 * * é#",
        ] {
            let error = Cron::parse(text).unwrap_err();
            assert!(error.contains("is not a schedule"), "{error}");
        }
    }
}
