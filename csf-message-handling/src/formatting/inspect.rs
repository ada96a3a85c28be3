//! What a catalogue would do with an event, and what is wrong among its tables.

use super::template::write_text;
use super::{Catalogue, Lane, Route};
use crate::gate::{Names, Verdict};
use crate::{Event, FilterReason, MessageHandlingError};
use csf_core::Finding;
use std::collections::BTreeSet;

/// What the formatter would make of an event.
#[derive(Debug)]
pub struct Preview<'a> {
    /// Why the gate would stop it. The rest is what would happen if it did not.
    pub filtered: Option<FilterReason>,
    /// The file or table that decides that.
    pub authority: &'a str,
    /// The name of its severity.
    pub severity: String,
    /// The name of its class.
    pub class: String,
    /// The numbers of the two.
    pub levels: (u32, u32),
    /// Whether its code has a template.
    pub has_template: bool,
    /// Its text.
    pub text: String,
    /// Its lanes, each with the first route to it.
    pub lanes: Vec<(&'a Lane, &'a Route)>,
    /// The routes for its code that want another severity, each with that severity's name.
    pub near_misses: Vec<(&'a Lane, &'a Route, String)>,
}

impl Catalogue {
    /// Takes an event through the gate, its template and the routes.
    pub fn preview(&self, event: &Event) -> Result<Preview<'_>, MessageHandlingError> {
        event.check_limits()?;
        let gate = &self.gate;
        let (severity, class, filtered) =
            match gate.decide(event.severity.0.borrowed(), event.class.0.borrowed())? {
                Verdict::Logged { severity, class } => (severity, class, None),
                Verdict::Filtered { severity, class } => (
                    severity,
                    class,
                    Some(FilterReason {
                        gate: gate.clone(),
                        severity,
                        class,
                    }),
                ),
                Verdict::Undecided => {
                    return Err(MessageHandlingError::invalid("the levels cannot be read"));
                }
            };
        let (entry, mut text) = (self.codes.get(&event.code), String::new());
        let template = entry.and_then(|entry| entry.template.as_ref());
        write_text(template, event.code, &event.params, &mut text);
        let mut reached = BTreeSet::new();
        let matching = self
            .matching(entry, severity)
            .filter(|route| reached.insert(route.lane));
        let lanes = matching.map(|route| (self.lane_of(route), route)).collect();
        let missed = |route: &&Route| {
            route.code.is_none_or(|code| code == event.code) && !reached.contains(&route.lane)
        };
        let wanting = |route| {
            Some((
                self.lane_of(route),
                route,
                gate.severities.shown(route.severity?).into(),
            ))
        };
        Ok(Preview {
            filtered,
            authority: &gate.authority,
            severity: gate.severities.shown(severity).into(),
            class: gate.classes.shown(class).into(),
            levels: (severity, class),
            has_template: template.is_some(),
            text,
            lanes,
            near_misses: self
                .routes
                .iter()
                .filter(missed)
                .filter_map(wanting)
                .collect(),
        })
    }

    fn lane_of(&self, route: &Route) -> &Lane {
        &self.lanes()[route.lane]
    }

    /// Each route whose numbers have names, with its lane.
    pub fn named_routes(&self) -> impl Iterator<Item = (&Lane, &Route)> {
        let is_named = |lane: &Lane| {
            !lane.transport().starts_with('#') && !lane.distribution().starts_with('#')
        };
        self.routes
            .iter()
            .map(|route| (self.lane_of(route), route))
            .filter(move |(lane, _)| is_named(lane))
    }

    /// What is wrong with a lane's names, if anything.
    pub fn unknown_names(&self, lane: &Lane) -> Vec<String> {
        let problem = |(what, names, name): (&str, &Names, &str)| {
            let is_known = names
                .by_code
                .values()
                .any(|known| known.to_uppercase() == name);
            (!is_known).then(|| {
                format!(
                    "there is no {what} {} in {}",
                    name.trim_start_matches('#'),
                    names.table
                )
            })
        };
        let parts = [
            ("transport", &self.transports, lane.transport()),
            ("distribution", &self.distributions, lane.distribution()),
        ];
        parts.into_iter().filter_map(problem).collect()
    }

    /// References among these tables that lead nowhere.
    pub fn dangling_references(&self) -> Vec<Finding> {
        let (gate, mut findings) = (&self.gate, Vec::new());
        for route in &self.routes {
            for problem in self.unknown_names(self.lane_of(route)) {
                findings.push(Finding::error(format!(
                    "{}: {problem}; add it, or mend the route",
                    route.row()
                )));
            }
            if let Some(code) = route.code.filter(|code| {
                self.codes
                    .get(code)
                    .is_none_or(|entry| entry.template.is_none())
            }) {
                let table = &self.templates_table;
                findings.push(Finding::warning(format!(
                    "{}: code {code:04} has no text; add it to {table}",
                    route.row()
                )));
            }
            if let Some(severity) = route
                .severity
                .filter(|severity| !gate.severities.by_code.contains_key(severity))
            {
                let table = &gate.severities.table;
                findings.push(Finding::warning(format!(
                    "{}: severity {severity} has no name; add it to {table}",
                    route.row()
                )));
            }
        }
        let Some(levels) = &gate.levels else {
            return findings;
        };
        if levels.is_empty() {
            let problem = "it has no rows, so nothing is logged; add some, or run `csf init` for the starting rows";
            findings.push(Finding::error(format!("{}: {problem}", gate.authority)));
        }
        let (severities, classes): (BTreeSet<u32>, BTreeSet<u32>) = levels.keys().copied().unzip();
        for (what, names, used) in [
            ("severity", &gate.severities, severities),
            ("class", &gate.classes, classes),
        ] {
            findings.extend(
                used.iter()
                    .filter(|code| !names.by_code.contains_key(code))
                    .map(|code| {
                        Finding::warning(format!(
                            "{}: {what} {code} has no name; add it to {}",
                            gate.authority, names.table
                        ))
                    }),
            );
        }
        for (class, name) in &gate.classes.by_code {
            let missing = gate
                .severities
                .by_code
                .iter()
                .filter(|(severity, _)| !levels.contains_key(&(**severity, *class)));
            let missing: Vec<_> = missing
                .map(|(severity, name)| format!("{name} ({severity})"))
                .collect();
            if !missing.is_empty() {
                findings.push(Finding::warning(format!(
                    "{}: class {name} ({class}) has no row for {}, so those events are not logged; add rows with Y or N",
                    gate.authority,
                    missing.join(", ")
                )));
            }
        }
        findings
    }
}
