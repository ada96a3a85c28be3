//! Finds rows of the catalogue's tables that refer to something that does not exist.

use super::{Catalogue, Lane, Route};
use crate::gate::{Gate, LevelCodes};
use crate::names::Names;
use csf_core::Finding;
use std::collections::BTreeSet;

impl Catalogue {
    /// Returns each route whose transport and distribution have names, together with its lane.
    pub fn named_routes(&self) -> impl Iterator<Item = (&Lane, &Route)> {
        let routes = self.routes.iter().map(|route| (self.lane_of(route), route));
        routes.filter(|(lane, _)| lane.has_names())
    }

    /// Returns a message for the lane's transport, and one for its distribution, if the tables lack
    /// that name.
    pub fn unknown_names(&self, lane: &Lane) -> Vec<String> {
        let transport = unknown_name("transport", &self.transports, lane.transport());
        let distribution = unknown_name("distribution", &self.distributions, lane.distribution());
        [transport, distribution].into_iter().flatten().collect()
    }

    /// Returns a finding for each reference among these tables that leads nowhere.
    pub fn dangling_references(&self) -> Vec<Finding> {
        let mut findings = Vec::new();
        for route in &self.routes {
            self.check_route(route, &mut findings);
        }
        check_levels(&self.gate, &mut findings);
        findings
    }

    fn check_route(&self, route: &Route, findings: &mut Vec<Finding>) {
        let row = route.row();
        for problem in self.unknown_names(self.lane_of(route)) {
            let message = format!("{row}: {problem}; add it, or fix the route");
            findings.push(Finding::error(message));
        }
        if let Some(code) = route.code
            && self.template(code).is_none()
        {
            let table = &self.templates_table;
            let message = format!("{row}: code {code:04} has no text; add it to {table}");
            findings.push(Finding::warning(message));
        }
        if let Some(severity) = route.severity
            && !self.gate.severities.by_code.contains_key(&severity)
        {
            let table = &self.gate.severities.table;
            let message = format!("{row}: severity {severity} has no name; add it to {table}");
            findings.push(Finding::warning(message));
        }
    }
}

fn unknown_name(what: &str, names: &Names, name: &str) -> Option<String> {
    let mut known_names = names.by_code.values();
    if known_names.any(|known| known.to_uppercase() == name) {
        return None;
    }
    let name = name.trim_start_matches('#');
    Some(format!("there is no {what} {name} in {}", names.table))
}

/// Reports levels for numbers that have no name, and names that have no levels.
fn check_levels(gate: &Gate, findings: &mut Vec<Finding>) {
    let Some(levels) = &gate.levels else {
        return;
    };
    let source = &gate.levels_source;
    if levels.is_empty() {
        findings.push(Finding::error(format!(
            "{source}: it has no rows, so nothing is logged; \
             add some, or run `csf init` for the starting rows"
        )));
    }

    let mut report_unnamed = |what: &str, names: &Names, used: BTreeSet<u32>| {
        let table = &names.table;
        for code in used {
            if !names.by_code.contains_key(&code) {
                let message = format!("{source}: {what} {code} has no name; add it to {table}");
                findings.push(Finding::warning(message));
            }
        }
    };
    let used_severities = levels.keys().map(|codes| codes.severity).collect();
    let used_classes = levels.keys().map(|codes| codes.class).collect();
    report_unnamed("severity", &gate.severities, used_severities);
    report_unnamed("class", &gate.classes, used_classes);

    for (&class, class_name) in &gate.classes.by_code {
        let mut missing = Vec::new();
        for (&severity, severity_name) in &gate.severities.by_code {
            if !levels.contains_key(&LevelCodes { severity, class }) {
                missing.push(format!("{severity_name} ({severity})"));
            }
        }
        if !missing.is_empty() {
            let missing = missing.join(", ");
            findings.push(Finding::warning(format!(
                "{source}: class {class_name} ({class}) has no row for {missing}, \
                 so those events are not logged; add rows with Y or N"
            )));
        }
    }
}
