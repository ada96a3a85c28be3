//! Finds the rows of the steering tables that lead nowhere, and the rows that nothing leads to.

use super::routing::Routing;
use crate::directory::normalize;
use crate::transports::Transports;
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::{self, TableSpec};
use csf_core::internal::text::same_name;
use csf_core::{Finding, Settings};
use csf_data_access::Datasources;
use csf_data_access::internal::TableCopies;
use csf_message_handling::Lane;
use futures_util::future::join_all;
use std::collections::BTreeSet;

const CONCURRENT_PROBES: usize = 16;

/// Which destinations the check connects to.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Probing {
    /// Only those in the framework's own database and queues.
    OwnServers,
    AllDestinations,
}

pub(super) struct RoutingCheck<'a> {
    settings: &'a Settings,
    datasources: &'a Datasources,
    routing: &'a Routing,
    /// The tables that a change would write, which the transports cannot see yet.
    proposed: &'a TableCopies,
    /// The lanes that a route or a policy's fallback leads to.
    used_lanes: BTreeSet<&'a Lane>,
    /// The transport and the normalized destination of each of those lanes.
    reached: BTreeSet<(String, String)>,
}

impl<'a> RoutingCheck<'a> {
    pub(super) fn new(
        settings: &'a Settings,
        datasources: &'a Datasources,
        routing: &'a Routing,
        proposed: &'a TableCopies,
    ) -> Self {
        let policies = routing.directory.policies.values();
        let fallbacks = policies.filter_map(|policy| policy.fallback.as_ref());
        let used_lanes: BTreeSet<_> = routing.catalogue.lanes().iter().chain(fallbacks).collect();
        let matrix = routing.directory.matrix.iter();
        let reached = matrix
            .filter(|(lane, _)| used_lanes.contains(lane))
            .map(|(lane, destination)| (lane.transport().into(), normalize(destination)))
            .collect();
        Self {
            settings,
            datasources,
            routing,
            proposed,
            used_lanes,
            reached,
        }
    }

    pub(super) async fn run(&self, probing: Probing) -> Vec<Finding> {
        let mut findings = self.routing.catalogue.dangling_references();
        findings.extend(self.check_routes());
        findings.extend(self.check_databases());
        findings.extend(self.check_mail_groups());
        let Ok(transports) = &self.routing.transports else {
            return findings;
        };
        findings.extend(self.check_policies(transports));
        let rows = Vec::from_iter(&self.routing.directory.matrix);
        for chunk in rows.chunks(CONCURRENT_PROBES) {
            let mut checks = Vec::new();
            for (lane, destination) in chunk {
                checks.push(self.check_destination(transports, lane, destination, probing));
            }
            findings.extend(join_all(checks).await.concat());
        }
        findings
    }

    fn table_name(&self, spec: &TableSpec) -> &str {
        self.settings.tables.table(spec)
    }

    /// Returns true if a lane of this transport is in use and has this destination.
    fn is_reached(&self, transport_code: &str, destination: &str) -> bool {
        self.reached
            .contains(&(normalize(transport_code), destination.into()))
    }

    fn check_routes(&self) -> Vec<Finding> {
        let mut findings = Vec::new();
        for (lane, route) in self.routing.catalogue.classic_routes() {
            if let Err(failure) = self.routing.directory.destination(lane) {
                findings.push(Finding::error(format!("{}: {failure}", route.row())));
            }
        }
        findings
    }

    fn check_databases(&self) -> Vec<Finding> {
        let table = self.table_name(&tables::DATABASES);
        let codes = &self.settings.notification.transport_codes;
        let mut findings = Vec::new();
        for (name, target) in &self.routing.directory.databases {
            let row = format!("{table} ({name}, {}, {})", target.datasource, target.table);
            if let Err(error) = self.datasources.get(&target.datasource) {
                findings.push(Finding::error(format!("{row}: {error}")));
            } else if !self.is_reached(&codes.database, name) {
                findings.push(unused_row(&row));
            }
        }
        findings
    }

    fn check_mail_groups(&self) -> Vec<Finding> {
        let directory = &self.routing.directory;
        let codes = &self.settings.notification.transport_codes;
        let names: BTreeSet<_> = directory
            .groups
            .keys()
            .chain(directory.members.keys())
            .collect();
        let mut findings = Vec::new();
        for name in names {
            if self.is_reached(&codes.mail, name) || self.is_reached(&codes.pager, name) {
                continue;
            }
            let table = if directory.groups.contains_key(name) {
                self.table_name(&tables::MAIL_GROUPS)
            } else {
                self.table_name(&tables::MAIL_MEMBERS)
            };
            findings.push(Finding::warning(format!(
                "{table} ({name}): no route leads to this group; add one, or delete it"
            )));
            if let Err(failure) = directory.group(name) {
                findings.push(Finding::warning(format!("{table} ({name}): {failure}")));
            }
        }
        findings
    }

    fn check_policies(&self, transports: &Transports) -> Vec<Finding> {
        let table = self.table_name(&tables::POLICIES);
        let mut findings = Vec::new();
        for (lane, policy) in &self.routing.directory.policies {
            let row = format!("{table} ({}, {})", lane.transport(), lane.distribution());
            if !self.used_lanes.contains(lane) {
                findings.push(Finding::warning(format!(
                    "{row}: no route leads to this lane; fix or delete the row"
                )));
            }
            if policy.digest.is_some() && transports.for_lane(lane).is_bulk() {
                findings.push(Finding::warning(format!(
                    "{row}: files and tables get every event, so digest_seconds does nothing"
                )));
            }
            if let Some(fallback) = &policy.fallback
                && let Err(failure) = self.routing.directory.destination(fallback)
            {
                findings.push(Finding::error(format!(
                    "{row}: for its fallback, {failure}"
                )));
            }
        }
        findings
    }

    /// Checks one row of the matrix.
    async fn check_destination(
        &self,
        transports: &Transports,
        lane: &Lane,
        destination: &str,
        probing: Probing,
    ) -> Vec<Finding> {
        let table = self.table_name(&tables::MATRIX);
        let row = format!(
            "{table} ({}, {}, {destination})",
            lane.transport(),
            lane.distribution()
        );
        let mut findings = Vec::new();
        for problem in self.routing.catalogue.unknown_names(lane) {
            findings.push(Finding::error(format!(
                "{row}: {problem}; add it, or fix this row"
            )));
        }

        let transport = transports.for_lane(lane);
        let mut result = transport.resolve(destination).map(drop);
        let may_connect = probing == Probing::AllDestinations
            || self.is_helpdesk(lane) && !self.is_proposed_location(destination)
            || transport.is_bulk() && self.is_own_database(lane, destination);
        if result.is_ok() && may_connect {
            result = transport.probe(destination).await;
        }
        if let Err(failure) = result {
            findings.push(Finding::error(format!("{row}: {failure}")));
        }

        if findings.is_empty() && !self.used_lanes.contains(lane) {
            findings.push(unused_row(&row));
        }
        findings
    }

    fn is_helpdesk(&self, lane: &Lane) -> bool {
        lane.transport() == normalize(&self.settings.notification.transport_codes.case)
    }

    fn is_proposed_location(&self, location: &str) -> bool {
        let mut locations = self.proposed.rows(&tables::LOCATIONS);
        locations.any(|row| same_name(row.get_trimmed("name"), location))
    }

    /// Returns true if the lane writes to a table in a database that holds steering tables.
    fn is_own_database(&self, lane: &Lane, destination: &str) -> bool {
        let notification = &self.settings.notification;
        if lane.transport() != normalize(&notification.transport_codes.database) {
            return false;
        }
        let Ok(target) = self.routing.directory.database(destination) else {
            return false;
        };
        let own_datasources = [
            &notification.datasource,
            &self.settings.message_handling.datasource,
        ];
        own_datasources
            .iter()
            .any(|own| normalize(own) == normalize(&target.datasource))
    }
}

fn unused_row(row: &str) -> Finding {
    Finding::warning(format!(
        "{row}: no route leads to it; add one, or delete the row"
    ))
}
