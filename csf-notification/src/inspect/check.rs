//! Everything among the tables and settings that leads nowhere.

use super::{Inspector, ProposedRows, View};
use crate::NotificationError;
use crate::dead::Fallback;
use crate::directory::key;
use crate::inspect::InspectorExt;
use crate::transports::{Bulk, Transports, Way};
use csf_core::internal::{TableNamesExt, tables};
use csf_core::{Fault, Finding, describe};
use csf_message_handling::Lane;
use std::collections::BTreeSet;

impl View {
    fn lanes_in_use(&self) -> BTreeSet<&Lane> {
        let fallbacks = self
            .directory
            .policies
            .values()
            .filter_map(|policy| policy.fallback.as_ref());
        self.catalogue.lanes().iter().chain(fallbacks).collect()
    }
}

impl Inspector {
    /// What is wrong with the routing, the transports' settings and the queues, errors first.
    ///
    /// It connects only to the framework's own database and queues.
    pub async fn check(&self) -> Result<Vec<Finding>, NotificationError> {
        self.check_all(false).await
    }

    /// As [`check`](Self::check), and it tries to connect to each destination too. It delivers
    /// nothing.
    pub async fn check_with_destinations(&self) -> Result<Vec<Finding>, NotificationError> {
        self.check_all(true).await
    }

    async fn check_all(&self, connect: bool) -> Result<Vec<Finding>, NotificationError> {
        let mut findings = self.check_routing(None, connect).await?;
        let layout = self.queues()?.0;
        for broker in [&layout.message_broker, &layout.notification_broker] {
            findings.extend(
                broker
                    .check()
                    .await
                    .unwrap_or_else(|error| vec![Finding::error(describe(&error))]),
            );
        }
        findings.extend(
            layout
                .messages
                .prepare()
                .await
                .err()
                .filter(|error| !error.is_retryable())
                .map(|error| Finding::error(describe(&error))),
        );
        if let Ok(dead @ 1..) = layout.dead.backlog().await.map(|backlog| backlog.depth) {
            findings.push(Finding::warning(format!(
                "there are dead letters ({dead}); see `csf dead list`"
            )));
        }
        findings.sort();
        findings.dedup();
        Ok(findings)
    }

    async fn check_routing(
        &self,
        proposed: ProposedRows,
        connect: bool,
    ) -> Result<Vec<Finding>, NotificationError> {
        let mut view = self.view(proposed).await?;
        let mut findings = std::mem::take(&mut view.findings);
        let fallback = Fallback::new(self.settings.notification.fallback_mail.as_ref());
        findings.extend(fallback.err().map(|error| Finding::error(describe(&error))));
        findings.extend(
            view.transports
                .as_ref()
                .err()
                .map(|error| Finding::error(describe(error))),
        );
        if view.catalogue.is_complete() && view.directory.is_complete {
            findings.extend(view.catalogue.dangling_references());
            findings.extend(self.dangling_references(&view));
            if let Ok(transports) = &view.transports {
                findings.extend(self.check_policies(&view, transports));
                findings.extend(self.check_destinations(&view, transports, connect).await);
            }
        }
        Ok(findings)
    }

    fn dangling_references(&self, view: &View) -> Vec<Finding> {
        let View {
            catalogue,
            directory,
            ..
        } = view;
        let (names, codes) = (
            &self.settings.tables,
            &self.settings.notification.transport_codes,
        );
        let [databases, groups, members] = [
            &tables::DATABASES,
            &tables::MAIL_GROUPS,
            &tables::MAIL_MEMBERS,
        ]
        .map(|spec| names.table(spec));
        let mut findings = Vec::new();
        for (lane, route) in catalogue.named_routes() {
            findings.extend(
                directory
                    .destination(lane)
                    .err()
                    .map(|failure| Finding::error(format!("{}: {failure}", route.row()))),
            );
        }
        let routed = view.lanes_in_use();
        let reached = |letters: &[&String], name: &str| {
            let uses = |lane: &Lane| {
                routed.contains(lane)
                    && letters
                        .iter()
                        .any(|letters| key(letters) == lane.transport())
            };
            directory
                .matrix
                .iter()
                .any(|(lane, destination)| uses(lane) && key(destination) == name)
        };
        for (name, target) in &directory.databases {
            let row = format!(
                "{databases} ({name}, {}, {})",
                target.datasource, target.table
            );
            match self.datasources.get(&target.datasource) {
                Err(error) => findings.push(Finding::error(format!("{row}: {error}"))),
                Ok(_) if reached(&[&codes.database], name) => {}
                Ok(_) => findings.push(Finding::warning(format!(
                    "{row}: no route leads to it; add one, or delete the row"
                ))),
            }
        }
        for name in directory
            .groups
            .keys()
            .chain(directory.members.keys())
            .collect::<BTreeSet<_>>()
        {
            let table = if directory.groups.contains_key(name) {
                groups
            } else {
                members
            };
            if !reached(&[&codes.mail, &codes.pager], name) {
                findings.push(Finding::warning(format!(
                    "{table} ({name}): no route leads to this group; add one, or delete it"
                )));
                findings.extend(
                    directory
                        .group(name)
                        .err()
                        .map(|failure| Finding::warning(format!("{table} ({name}): {failure}"))),
                );
            }
        }
        findings
    }

    fn check_policies(&self, view: &View, transports: &Transports) -> Vec<Finding> {
        let (table, in_use, mut findings) = (
            self.settings.tables.table(&tables::POLICIES),
            view.lanes_in_use(),
            Vec::new(),
        );
        for (lane, policy) in &view.directory.policies {
            let row = format!("{table} ({}, {})", lane.transport(), lane.distribution());
            if !in_use.contains(lane) {
                findings.push(Finding::warning(format!(
                    "{row}: no route leads to this lane; mend or delete the row"
                )));
            }
            if policy.digest.is_some() && matches!(transports.way(lane), Way::Bulk(_)) {
                findings.push(Finding::warning(format!(
                    "{row}: files and tables get every event, so digest_seconds does nothing"
                )));
            }
            let nowhere = policy
                .fallback
                .iter()
                .filter_map(|fallback| view.directory.destination(fallback).err());
            findings.extend(
                nowhere
                    .map(|failure| Finding::error(format!("{row}: for its fallback, {failure}"))),
            );
        }
        findings
    }

    async fn check_destinations(
        &self,
        view: &View,
        transports: &Transports,
        connect: bool,
    ) -> Vec<Finding> {
        let own_datasources = [
            &self.settings.notification.datasource,
            &self.settings.message_handling.datasource,
        ]
        .map(|name| key(name));
        let in_use = view.lanes_in_use();
        let check = async |(lane, destination): (&Lane, &String)| {
            let (matrix, way) = (
                self.settings.tables.table(&tables::MATRIX),
                transports.way(lane),
            );
            let mut problems = view.catalogue.unknown_names(lane);
            problems
                .iter_mut()
                .for_each(|problem| *problem += "; add it, or mend this row");
            let is_our_own = lane.transport()
                == key(&self.settings.notification.transport_codes.case)
                || matches!(way, Way::Bulk(Bulk::Database(_)))
                    && view
                        .directory
                        .database(destination)
                        .is_ok_and(|target| own_datasources.contains(&key(&target.datasource)));
            let outcome = match way.resolve(destination) {
                Ok(_) if connect || is_our_own => way.probe(destination).await,
                outcome => outcome.map(drop),
            };
            problems.extend(outcome.err().map(|failure| failure.message));
            let row = format!(
                "{matrix} ({}, {}, {destination})",
                lane.transport(),
                lane.distribution()
            );
            let mut findings: Vec<_> = problems
                .iter()
                .map(|problem| Finding::error(format!("{row}: {problem}")))
                .collect();
            if findings.is_empty() && !in_use.contains(lane) {
                findings.push(Finding::warning(format!(
                    "{row}: no route leads to it; add one, or delete the row"
                )));
            }
            findings
        };
        let (rows, mut findings) = (Vec::from_iter(&view.directory.matrix), Vec::new());
        for some in rows.chunks(16) {
            findings.extend(
                futures_util::future::join_all(some.iter().copied().map(&check))
                    .await
                    .concat(),
            );
        }
        findings
    }
}

/// Checking a change to the tables before it is made.
pub trait CheckTables {
    /// What would be wrong with the routing if one table had these rows.
    fn check_tables(
        &self,
        proposed: ProposedRows,
    ) -> impl Future<Output = Result<Vec<Finding>, NotificationError>> + Send;
}

impl CheckTables for Inspector {
    async fn check_tables(
        &self,
        proposed: ProposedRows,
    ) -> Result<Vec<Finding>, NotificationError> {
        self.check_routing(proposed, false).await
    }
}
