//! Finds rows of the catalogue's tables that refer to something that does not exist.

use super::named::NamedRoute;
use super::{Catalogue, Route};
use crate::Lane;
use crate::gate::{Gate, LevelCodes};
use crate::names::Names;
use csf_core::Finding;
use std::collections::BTreeSet;

impl Catalogue {
    /// Returns each classic route whose transport and distribution exist, together with its lane.
    pub fn classic_routes(&self) -> impl Iterator<Item = (&Lane, &Route)> {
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
        for route in &self.named_routes.all {
            findings.extend(check_starvation(&self.gate, route));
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
    if names.has_upper_case(name) {
        return None;
    }
    let name = name.trim_start_matches('#');
    Some(format!("there is no {what} {name} in {}", names.table))
}

/// Warns of a route that asks for events which the gate never lets through.
fn check_starvation(gate: &Gate, route: &NamedRoute) -> Option<Finding> {
    const MAX_LISTED: usize = 6;
    let levels = gate.levels.as_ref()?;
    let conditions = &route.conditions;
    let mut logged = Vec::new();
    let mut stopped = Vec::new();
    for &class in gate.classes.by_code.keys() {
        for &severity in gate.severities.by_code.keys() {
            let codes = LevelCodes { severity, class };
            if !conditions.allows_levels(severity, class) {
                continue;
            }
            match levels.get(&codes) {
                Some(true) => logged.push(codes),
                _ => stopped.push(codes),
            }
        }
    }
    // A route that leaves the class or the severity open is content with those that are logged.
    let names_severity = conditions.has("severity") || conditions.has("min_severity");
    let names_class = conditions.has("class");
    stopped.retain(|stopped| {
        !logged.iter().any(|logged| {
            (!names_severity || logged.severity == stopped.severity)
                && (!names_class || logged.class == stopped.class)
        })
    });
    if stopped.is_empty() {
        return None;
    }
    let describe = |codes: &LevelCodes| {
        let severity = gate.severities.name_or_number(codes.severity);
        format!(
            "{severity} of class {}",
            gate.classes.name_or_number(codes.class)
        )
    };
    let listed: Vec<_> = stopped.iter().take(MAX_LISTED).map(describe).collect();
    let more = if stopped.len() > MAX_LISTED {
        " and more"
    } else {
        ""
    };
    Some(Finding::warning(format!(
        "route {}: it never gets {}{more}, since {} does not log those events; \
         lower the class's log_from, or narrow the route",
        route.name,
        listed.join(", "),
        gate.levels_source
    )))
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
