//! Finds the line of the file that a finding of `csf check` is about.
//!
//! A finding starts with a table and the cells of a row, or with a route's name.

use crate::plan::{Edit, Plan};
use csf_core::Settings;
use csf_core::internal::TableNamesExt;
use std::collections::HashMap;

/// How far into a finding its row's key can reach.
const MAX_START_BYTES: usize = 2000;

/// The lines, by how a finding about them starts, in upper case.
pub(crate) struct Lines(HashMap<String, usize>);

impl Lines {
    pub(crate) fn new(settings: &Settings, edit: &Edit, plan: &Plan) -> Self {
        let names = &settings.tables;
        let mut lines = HashMap::new();
        let mut add = |start: String, line: Option<usize>| {
            lines.extend(line.map(|line| (start.to_uppercase(), line)))
        };
        for table in &edit.document.tables {
            add(names.table(table.spec).into(), table.line);
        }
        for route in edit.document.objects("routes") {
            add(format!("route {}", route.name), route.line);
        }
        let outcomes = plan
            .sections
            .iter()
            .flat_map(|section| section.outcomes.values());
        for (key, line) in outcomes.flat_map(|outcome| &outcome.rows) {
            let table = names
                .find(key.table)
                .map_or(key.table, |spec| names.table(spec));
            add(format!("{table} ({}", key.cells.join(", ")), *line);
        }
        Self(lines)
    }

    /// Returns the line with the longest start that fits the finding.
    pub(crate) fn of(&self, finding: &str) -> Option<usize> {
        let start = finding[..finding.floor_char_boundary(MAX_START_BYTES)].to_uppercase();
        let mut ends = start.rmatch_indices([',', ')', ':', ' ']);
        ends.find_map(|(end, _)| self.0.get(&start[..end]).copied())
    }
}
