//! Shows what a catalogue would do with an event, without raising it.

use super::sample::NamedLevel;
use super::template::write_text;
use super::{Catalogue, Lane, Route, SampleNotice};
use crate::gate::Verdict;
use crate::{Event, FilterReason, MessageHandlingError};
use std::collections::BTreeSet;

/// What the formatter would make of an event.
#[derive(Debug)]
pub struct Preview<'a> {
    /// Why the gate would stop the event. The other fields say what would happen if it did not.
    pub filtered: Option<FilterReason>,
    /// The name of the file or table from which the gate has its levels.
    pub levels_source: &'a str,
    /// The formatted event.
    pub sample: SampleNotice,
    /// Whether the event's code has a template.
    pub has_template: bool,
    /// The lanes that the event would reach, each with the first route to it.
    pub matches: Vec<RouteMatch<'a>>,
    /// The routes that match the event's code but ask for another severity.
    pub near_misses: Vec<NearMiss<'a>>,
}

/// A route that would take the event to a lane.
#[derive(Debug)]
pub struct RouteMatch<'a> {
    pub lane: &'a Lane,
    pub route: &'a Route,
}

/// A route that would take the event to a lane if it had another severity.
#[derive(Debug)]
pub struct NearMiss<'a> {
    pub lane: &'a Lane,
    pub route: &'a Route,
    /// The name of the severity that the route asks for.
    pub severity: String,
}

impl Catalogue {
    /// Takes an event through the gate, its template and the routes.
    ///
    /// # Errors
    ///
    /// Fails if the event is too large or has too many parameters, if the tables lack the name of
    /// its severity or class, or if the levels have never been read.
    pub fn preview(&self, event: &Event) -> Result<Preview<'_>, MessageHandlingError> {
        event.check_limits()?;
        let gate = &self.gate;
        let mut filtered = None;
        let codes = match gate.decide(event.severity.0.borrowed(), event.class.0.borrowed())? {
            Verdict::Accepted(codes) => codes,
            Verdict::Filtered(codes) => {
                let gate = gate.clone();
                filtered = Some(FilterReason { gate, codes });
                codes
            }
            Verdict::Undecided => {
                return Err(MessageHandlingError::invalid("the levels cannot be read"));
            }
        };

        let template = self.template(event.code);
        let mut text = String::new();
        write_text(template, event.code, &event.params, &mut text);

        let mut matches = Vec::new();
        let mut reached_lanes = BTreeSet::new();
        for route in self.matching_routes(self.codes.get(&event.code), codes.severity) {
            if reached_lanes.insert(route.lane) {
                matches.push(RouteMatch {
                    lane: self.lane_of(route),
                    route,
                });
            }
        }

        let mut near_misses = Vec::new();
        for route in &self.routes {
            if route.code.is_none_or(|code| code == event.code)
                && !reached_lanes.contains(&route.lane)
                && let Some(wanted) = route.severity
            {
                near_misses.push(NearMiss {
                    lane: self.lane_of(route),
                    route,
                    severity: gate.severities.name_or_number(wanted).into(),
                });
            }
        }

        let mut sample = SampleNotice::new(event, text);
        sample.severity = NamedLevel {
            code: codes.severity,
            name: gate.severities.name_or_number(codes.severity).into(),
        };
        sample.class = NamedLevel {
            code: codes.class,
            name: gate.classes.name_or_number(codes.class).into(),
        };
        Ok(Preview {
            filtered,
            levels_source: &gate.levels_source,
            sample,
            has_template: template.is_some(),
            matches,
            near_misses,
        })
    }
}
