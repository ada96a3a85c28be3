//! Finds the few routes that may match an event, so that a thousand routes cost little more than
//! ten.
//!
//! Each route is filed under one of its conditions: the one whose values it shares with the fewest
//! other routes. A lookup gives candidates, whose conditions must still be tested.

use super::conditions::{Condition, Conditions, Facts, Pattern};
use crate::level::Level;
use foldhash::HashMap;
use xxhash_rust::xxh3::xxh3_64;

/// The part of a text that all matches of a pattern have in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum TextPart {
    Whole,
    /// This many bytes at the start.
    Start(usize),
    /// This many bytes at the end.
    End(usize),
}

impl TextPart {
    /// Returns the longest part of the pattern that has no wildcard and lies at one of its ends.
    fn of(pattern: &Pattern) -> Self {
        let text = &pattern.text;
        let (Some(first), Some(last)) = (text.find(['*', '?']), text.rfind(['*', '?'])) else {
            return Self::Whole;
        };
        let end_bytes = text.len() - last - 1;
        if end_bytes > first {
            Self::End(end_bytes)
        } else {
            Self::Start(first)
        }
    }

    /// Returns `None` if the text is too short to have the part.
    #[inline]
    fn hash(self, text: &str) -> Option<u64> {
        let bytes = text.as_bytes();
        let part = match self {
            Self::Whole => bytes,
            Self::Start(length) => bytes.get(..length)?,
            Self::End(length) => bytes.get(bytes.len().checked_sub(length)?..)?,
        };
        Some(xxh3_64(part))
    }
}

/// A way to get a number from an event, under which routes are filed.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Field {
    Class,
    Severity,
    /// The code without this many of its lowest bits.
    Code(u32),
    Source(TextPart),
    EventType(TextPart),
    Label(Box<str>, TextPart),
}

/// Where a route is filed.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Place {
    field: Field,
    number: u64,
}

/// Returns places such that every event that meets the condition leads to one of them. Returns
/// `None` for a condition that has no such places.
fn places_of(condition: &Condition) -> Option<Vec<Place>> {
    let of_levels = |field: Field, levels: &[Level]| {
        let place = |level: &Level| match level {
            Level::Code(code) => Some(Place {
                field: field.clone(),
                number: (*code).into(),
            }),
            Level::Name(_) => None,
        };
        levels.iter().map(place).collect()
    };
    let of_patterns = |field: &dyn Fn(TextPart) -> Field, patterns: &[Pattern]| {
        let place = |pattern: &Pattern| {
            let part = TextPart::of(pattern);
            Some(Place {
                field: field(part),
                number: part.hash(&pattern.text)?,
            })
        };
        patterns.iter().map(place).collect()
    };
    match condition {
        Condition::Class(levels) => of_levels(Field::Class, levels),
        Condition::Severity(levels) => of_levels(Field::Severity, levels),
        Condition::Source(patterns) => of_patterns(&Field::Source, patterns),
        Condition::EventType(patterns) => of_patterns(&Field::EventType, patterns),
        Condition::Label(name, patterns) => {
            of_patterns(&|part| Field::Label(name.clone(), part), patterns)
        }
        Condition::Code(ranges) => {
            let mut places = Vec::new();
            for range in ranges {
                // Without these bits, the range has three numbers at most.
                let bits = (range.end() - range.start()).checked_ilog2().unwrap_or(0);
                for number in range.start() >> bits..=range.end() >> bits {
                    places.push(Place {
                        field: Field::Code(bits),
                        number: number.into(),
                    });
                }
            }
            Some(places)
        }
        _ => None,
    }
}

/// The routes that are filed under one field, by the field's number.
type Filed = HashMap<u64, Vec<usize>>;

/// Routes are known by their positions.
#[derive(Debug, Default)]
pub(super) struct RouteIndex {
    /// The routes that have no condition to be filed under.
    unfiled: Vec<usize>,
    by_field: Vec<(Field, Filed)>,
    /// These are apart, since the routes may use far more names of labels than one event has.
    by_label: HashMap<Box<str>, Vec<(TextPart, Filed)>>,
}

impl RouteIndex {
    pub(super) fn new<'a>(routes: impl Iterator<Item = &'a Conditions>) -> Self {
        let choices_of =
            |route: &Conditions| Vec::from_iter(route.all.iter().filter_map(places_of));
        let choices: Vec<_> = routes.map(choices_of).collect();
        let mut popularity = HashMap::<&Place, usize>::default();
        for place in choices.iter().flatten().flatten() {
            *popularity.entry(place).or_default() += 1;
        }

        let mut index = Self::default();
        let mut by_field = HashMap::<Field, Filed>::default();
        for (route, choices) in choices.iter().enumerate() {
            let crowding = |places: &&Vec<Place>| -> usize {
                places.iter().map(|place| popularity[place]).sum()
            };
            let Some(places) = choices.iter().min_by_key(crowding) else {
                index.unfiled.push(route);
                continue;
            };
            for Place { field, number } in places {
                let filed = by_field.entry(field.clone()).or_default();
                filed.entry(*number).or_default().push(route);
            }
        }
        for (field, filed) in by_field {
            match field {
                Field::Label(name, part) => {
                    index.by_label.entry(name).or_default().push((part, filed))
                }
                field => index.by_field.push((field, filed)),
            }
        }
        index
    }

    /// Calls `visit` for every route that matches the event, and for some that do not. It may call
    /// it more than once for a route.
    #[inline]
    pub(super) fn candidates(&self, event: &Facts<'_>, mut visit: impl FnMut(usize)) {
        self.unfiled.iter().copied().for_each(&mut visit);
        let mut visit_filed = |filed: &Filed, number: Option<u64>| {
            if let Some(routes) = number.and_then(|number| filed.get(&number)) {
                routes.iter().copied().for_each(&mut visit);
            }
        };
        for (field, filed) in &self.by_field {
            let number = match field {
                Field::Class => Some(event.class_code.into()),
                Field::Severity => Some(event.severity_code.into()),
                Field::Code(bits) => Some((event.code >> bits).into()),
                Field::Source(part) => part.hash(event.source),
                Field::EventType(part) => part.hash(event.event_type),
                Field::Label(..) => None,
            };
            visit_filed(filed, number);
        }
        if self.by_label.is_empty() {
            return;
        }
        for (name, value) in event.labels.iter() {
            for (part, filed) in self.by_label.get(name).into_iter().flatten() {
                visit_filed(filed, part.hash(value));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Event, SampleNotice};
    use proptest::prelude::*;
    use std::collections::BTreeSet;

    fn candidates(routes: &[Conditions], event: &Event) -> BTreeSet<usize> {
        let sample = SampleNotice::new(event, "");
        let mut found = BTreeSet::new();
        RouteIndex::new(routes.iter()).candidates(&(&sample.notice()).into(), |route| {
            found.insert(route);
        });
        found
    }

    fn route(settings: &[(impl AsRef<str>, String)]) -> Conditions {
        let mut route = Conditions::default();
        for (setting, value) in settings {
            route.add(setting.as_ref(), value, None).unwrap();
        }
        route
    }

    #[test]
    fn a_route_is_filed_under_its_rarest_condition() {
        let numbered = |number| {
            route(&[
                ("class", "3".into()),
                ("labels.env", "prod".into()),
                ("source", format!("app{number}/*")),
            ])
        };
        let routes: Vec<_> = (0..1000).map(numbered).collect();
        let event = Event::new(1, 4, 3).source("app77/run").label("env", "prod");
        assert_eq!(candidates(&routes, &event), [77].into());
    }

    fn setting() -> impl Strategy<Value = (String, String)> {
        let range =
            (0..40u32, 0..40u32).prop_map(|(first, more)| format!("{first}-{}", first + more));
        prop_oneof![
            (
                "source|except_source|event_type|labels\\.[xy]",
                "[aé*?]{0,4}"
            ),
            ("class|severity|min_severity", "[1-3]"),
            ("code|except_code", range),
        ]
    }

    proptest! {
        #![proptest_config(csf_testkit::seeded(500))]

        #[test]
        fn every_matching_route_is_a_candidate(
            routes in prop::collection::vec(prop::collection::vec(setting(), 0..4), 1..30),
            (code, severity, class) in (0..80u32, 1..4u32, 1..4u32),
            (source, event_type, label) in ("[aé]{0,4}", "[aé]{0,4}", "[aé]{0,4}"),
        ) {
            let routes: Vec<_> = routes.iter().map(|settings| route(settings)).collect();
            let event = Event::new(code, severity, class).source(source).event_type(event_type).label("x", label);
            let found = candidates(&routes, &event);
            let sample = SampleNotice::new(&event, "");
            for (position, route) in routes.iter().enumerate() {
                let is_match = route.matches(&(&sample.notice()).into());
                prop_assert!(!is_match || found.contains(&position), "{route:?}");
            }
        }
    }
}
