//! The named routes: any conditions, and the teams that hear of the events that meet them.

use super::conditions::{Conditions, Facts, LevelNames};
use super::index::RouteIndex;
use super::teams::Teams;
use crate::Lane;
use csf_core::Finding;
use csf_data_access::internal::{TextRow, describe_row};
use std::collections::BTreeMap;

#[derive(Debug)]
pub(super) struct NamedRoute {
    pub(super) name: String,
    pub(super) conditions: Conditions,
    /// Positions in the catalogue's lanes.
    pub(super) lanes: Vec<usize>,
}

#[derive(Debug, Default)]
pub(super) struct NamedRoutes {
    /// The routes, sorted by name.
    pub(super) all: Vec<NamedRoute>,
    index: RouteIndex,
}

/// What reading the routes needs, apart from their rows.
pub(super) struct RouteReader<'a> {
    /// The site's name for the table, for messages.
    pub(super) table: &'a str,
    pub(super) names: LevelNames<'a>,
    pub(super) teams: &'a Teams,
    /// Returns a lane's position in the catalogue's lanes.
    pub(super) position_of: &'a mut dyn FnMut(Lane) -> usize,
    pub(super) findings: &'a mut Vec<Finding>,
}

impl RouteReader<'_> {
    pub(super) fn read<'r>(mut self, rows: impl Iterator<Item = TextRow<'r>>) -> NamedRoutes {
        let mut rows_by_name = BTreeMap::<_, Vec<_>>::new();
        for row in rows {
            let name = row.get_trimmed("name").to_uppercase();
            rows_by_name.entry(name).or_default().push(row);
        }
        let routes = rows_by_name
            .values()
            .filter_map(|rows| self.read_route(rows));
        let all: Vec<_> = routes.collect();
        let index = RouteIndex::new(all.iter().map(|route| &route.conditions));
        NamedRoutes { all, index }
    }

    /// A bad value is skipped, so that the setting's other values keep working. If the setting has
    /// no other value, the route is left out, since it would otherwise match far more than was
    /// meant.
    fn read_route(&mut self, rows: &[TextRow<'_>]) -> Option<NamedRoute> {
        let mut route = NamedRoute {
            name: rows.first()?.get_trimmed("name").into(),
            conditions: Conditions::default(),
            lanes: Vec::new(),
        };
        let mut settings_with_bad_values = Vec::new();
        for row in rows {
            let setting = row.get_trimmed("setting");
            let value = row.get_trimmed("value");
            let added = if setting == "to" {
                self.add_target(&mut route, value)
            } else {
                let added = route.conditions.add(setting, value, Some(self.names));
                added.inspect_err(|_| settings_with_bad_values.push(setting))
            };
            if let Err(problem) = added {
                self.findings
                    .push(Finding::error(describe_row(self.table, *row, problem)));
            }
        }
        let has_all_conditions = settings_with_bad_values
            .iter()
            .all(|setting| route.conditions.has(setting));
        if !has_all_conditions || route.lanes.is_empty() {
            let lack = if has_all_conditions {
                "it needs a setting `to`"
            } else {
                "its bad rows must be fixed"
            };
            let message = format!(
                "{} ({}): the route is not in use; {lack}",
                self.table, route.name
            );
            self.findings.push(Finding::error(message));
            return None;
        }
        Some(route)
    }

    fn add_target(&mut self, route: &mut NamedRoute, target: &str) -> Result<(), String> {
        match self.teams.resolve(target) {
            Ok(lanes) => {
                route
                    .lanes
                    .extend(lanes.into_iter().map(&mut self.position_of));
                Ok(())
            }
            Err(bad) => {
                route.lanes.extend(bad.lane.map(&mut self.position_of));
                Err(bad.problem)
            }
        }
    }
}

impl NamedRoutes {
    /// Calls `visit` for each route that matches the event. It may do so twice for a route.
    #[inline]
    pub(super) fn for_each_match(&self, event: &Facts<'_>, mut visit: impl FnMut(&NamedRoute)) {
        self.index.candidates(event, |position| {
            let route = &self.all[position];
            if route.conditions.matches(event) {
                visit(route);
            }
        });
    }
}
