//! Shows what a catalogue would do with an event, without raising it.

use super::conditions::Unmet;
use super::{Catalogue, Facts, Route};
use crate::formatting::sample::NamedLevel;
use crate::formatting::template::write_text;
use crate::formatting::{Lane, SampleNotice};
use crate::gate::Verdict;
use crate::{Event, FilterReason, MessageHandlingError};
use std::cmp::Reverse;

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
    /// The lanes that the event would reach.
    pub matches: Vec<RouteMatch<'a>>,
    /// The classic routes that match the event's code but ask for another severity.
    pub near_misses: Vec<NearMiss<'a>>,
    /// The names of the named routes that match.
    pub named_matches: Vec<&'a str>,
    /// The named routes of which one condition fails. Those with the most conditions come first.
    pub named_near_misses: Vec<NamedNearMiss<'a>>,
}

/// A lane that the event would reach.
#[derive(Debug)]
pub struct RouteMatch<'a> {
    pub lane: &'a Lane,
    /// The routes that lead there, each as its name or as its row.
    pub routes: Vec<String>,
}

/// A named route that would match but for one condition.
#[derive(Debug)]
pub struct NamedNearMiss<'a> {
    pub name: &'a str,
    pub unmet: Unmet,
    condition_count: usize,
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
        write_text(
            template,
            event.code,
            &event.params,
            event.is_resolved,
            &mut text,
        );

        let mut sample = SampleNotice::new(event, text);
        sample.severity = NamedLevel {
            code: codes.severity,
            name: gate.severities.name_or_number(codes.severity).into(),
        };
        sample.class = NamedLevel {
            code: codes.class,
            name: gate.classes.name_or_number(codes.class).into(),
        };
        let mut preview = Preview {
            filtered,
            levels_source: &gate.levels_source,
            sample,
            has_template: template.is_some(),
            matches: Vec::new(),
            near_misses: Vec::new(),
            named_matches: Vec::new(),
            named_near_misses: Vec::new(),
        };
        self.preview_named_routes(&mut preview);
        self.preview_classic_routes(&mut preview);
        Ok(preview)
    }

    fn preview_named_routes<'a>(&'a self, preview: &mut Preview<'a>) {
        let facts = Facts::from(&preview.sample.notice());
        for route in &self.named_routes.all {
            let mut unmet = route.conditions.unmet(&facts);
            match unmet.pop() {
                None => {
                    preview.named_matches.push(&route.name);
                    for lane in &route.lanes {
                        add_match(
                            &mut preview.matches,
                            &self.lanes()[*lane],
                            format!("route {}", route.name),
                        );
                    }
                }
                Some(only) if unmet.is_empty() => preview.named_near_misses.push(NamedNearMiss {
                    name: &route.name,
                    unmet: only,
                    condition_count: route.conditions.all.len(),
                }),
                Some(_) => {}
            }
        }
        preview
            .named_near_misses
            .sort_by_key(|miss| Reverse(miss.condition_count));
    }

    fn preview_classic_routes<'a>(&'a self, preview: &mut Preview<'a>) {
        let notice = preview.sample.notice();
        for route in self.matching_routes(self.codes.get(&notice.code()), notice.severity_code()) {
            add_match(
                &mut preview.matches,
                self.lane_of(route),
                route.row().into(),
            );
        }
        for route in &self.routes {
            let lane = self.lane_of(route);
            if route.code.is_none_or(|code| code == notice.code())
                && !preview.matches.iter().any(|matched| matched.lane == lane)
                && let Some(wanted) = route.severity
            {
                let severity = self.gate.severities.name_or_number(wanted).into();
                preview.near_misses.push(NearMiss {
                    lane,
                    route,
                    severity,
                });
            }
        }
    }
}

fn add_match<'a>(matches: &mut Vec<RouteMatch<'a>>, lane: &'a Lane, route: String) {
    match matches.iter_mut().find(|matched| matched.lane == lane) {
        Some(matched) if matched.routes.contains(&route) => {}
        Some(matched) => matched.routes.push(route),
        None => matches.push(RouteMatch {
            lane,
            routes: vec![route],
        }),
    }
}
