use crate::Timestamp;
use crate::text::{nearest, truncate};
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

/// A time zone of the IANA database, such as `Europe/Zurich`. The default is UTC.
#[derive(Debug, Clone, PartialEq)]
pub struct Zone(pub(super) TimeZone);

impl Default for Zone {
    fn default() -> Self {
        Self(TimeZone::UTC)
    }
}

impl Zone {
    /// Looks a zone up by its name, in any letter case.
    ///
    /// # Errors
    ///
    /// Fails with a sentence that suggests the nearest known name.
    pub fn named(name: &str) -> Result<Self, String> {
        if let Ok(zone) = TimeZone::get(name.trim()) {
            return Ok(Self(zone));
        }
        let name = truncate(name, 60);
        let known: Vec<_> = jiff::tz::db()
            .available()
            .map(|name| name.to_string())
            .collect();
        let city = format!("/{}", name.to_lowercase());
        let of_city = known
            .iter()
            .find(|zone| zone.to_lowercase().ends_with(&city));
        let suggestion = match of_city {
            Some(zone) => zone,
            None => nearest(&name, known.iter().map(String::as_str)).unwrap_or("UTC"),
        };
        Err(format!(
            "there is no time zone {name}; the nearest known one is {suggestion}"
        ))
    }

    /// Returns this machine's zone, or `None` if that has no name by which another machine could
    /// find it.
    pub fn of_this_machine() -> Option<Self> {
        let system = TimeZone::system();
        if system.iana_name().is_some() {
            return Some(Self(system));
        }
        let offset_now = |zone: &TimeZone| zone.to_offset(jiff::Timestamp::now());
        // In a container, `/etc/localtime` is often a copy, which has lost its name.
        let named = std::fs::read_to_string("/etc/timezone")
            .ok()
            .and_then(|name| TimeZone::get(name.trim()).ok());
        let mut candidates = named.into_iter().chain([TimeZone::UTC]);
        candidates
            .find(|zone| offset_now(zone) == offset_now(&system))
            .map(Self)
    }

    /// Returns the zone's name.
    pub fn name(&self) -> &str {
        self.0.iana_name().unwrap_or("UTC")
    }

    /// Returns what the zone's clocks show at a time.
    pub(super) fn local(&self, time: Timestamp) -> DateTime {
        // jiff's range ends a day before ours does.
        let time = jiff::Timestamp::from_microsecond(time.as_micros());
        self.0.to_datetime(time.unwrap_or(jiff::Timestamp::MAX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_zone_is_found_in_any_letter_case_and_a_wrong_name_gets_a_suggestion() {
        assert_eq!(
            Zone::named(" europe/ZURICH").unwrap().name(),
            "Europe/Zurich"
        );
        for wrong in ["Europe/Zuerich", "Zurich"] {
            let error = Zone::named(wrong).unwrap_err();
            assert!(error.ends_with("is Europe/Zurich"), "{error}");
        }
        assert!(Zone::named("../../etc/passwd").is_err());
    }
}
