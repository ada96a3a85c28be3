//! `csf check`: what is wrong with the tables, the settings and the queues.

use super::inspector::{Inspector, InspectorExt};
use super::routing_check::{Probing, RoutingCheck};
use crate::dead::AlertMail;
use crate::error::NotificationError;
use crate::queues::QueueSet;
use csf_core::{Fault, Finding, describe};
use csf_data_access::internal::TableCopies;

impl Inspector {
    /// Returns what is wrong with the routing, the transports' settings and the queues. The errors
    /// come first. It connects only to the framework's own database and queues.
    ///
    /// # Errors
    ///
    /// Fails if the settings name an unknown datasource or an invalid queue. An outage is a
    /// finding.
    pub async fn check(&self) -> Result<Vec<Finding>, NotificationError> {
        self.check_all(Probing::OwnServers).await
    }

    /// Does what [`check`](Self::check) does, and also tries to connect to each destination. It
    /// delivers nothing.
    ///
    /// # Errors
    ///
    /// Fails where [`check`](Self::check) does.
    pub async fn check_with_destinations(&self) -> Result<Vec<Finding>, NotificationError> {
        self.check_all(Probing::AllDestinations).await
    }

    async fn check_all(&self, probing: Probing) -> Result<Vec<Finding>, NotificationError> {
        let mut findings = self.check_routing(&TableCopies::default(), probing).await?;
        findings.extend(check_queues(&self.queues()?.set).await);
        findings.sort();
        findings.dedup();
        Ok(findings)
    }

    async fn check_routing(
        &self,
        proposed: &TableCopies,
        probing: Probing,
    ) -> Result<Vec<Finding>, NotificationError> {
        let mut routing = self.read_routing(proposed).await?;
        let mut findings = std::mem::take(&mut routing.findings);
        if let Err(error) = AlertMail::new(self.settings.notification.fallback_mail.as_ref()) {
            findings.push(Finding::error(describe(&error)));
        }
        if let Err(error) = &routing.transports {
            findings.push(Finding::error(describe(error)));
        }
        if routing.is_complete() {
            let check = RoutingCheck::new(&self.settings, &self.datasources, &routing, proposed);
            findings.extend(check.run(probing).await);
        }
        Ok(findings)
    }
}

async fn check_queues(queues: &QueueSet) -> Vec<Finding> {
    let mut findings = Vec::new();
    for broker in [&queues.message_broker, &queues.notification_broker] {
        match broker.check().await {
            Ok(found) => findings.extend(found),
            Err(error) => findings.push(Finding::error(describe(&error))),
        }
    }
    // The check of the broker has reported an outage already.
    if let Err(error) = queues.messages.prepare().await
        && !error.is_retryable()
    {
        findings.push(Finding::error(describe(&error)));
    }
    if let Ok(backlog) = queues.dead_letters.backlog().await
        && backlog.depth > 0
    {
        let count = backlog.depth;
        findings.push(Finding::warning(format!(
            "there are dead letters ({count}); see `csf dead list`"
        )));
    }
    findings
}

/// Checks a change to the tables before it is made.
pub trait CheckTables {
    /// Returns what would be wrong with the routing if some tables had the proposed rows.
    ///
    /// # Errors
    ///
    /// Fails if the settings name an unknown datasource.
    fn check_tables(
        &self,
        proposed: &TableCopies,
    ) -> impl Future<Output = Result<Vec<Finding>, NotificationError>> + Send;
}

impl CheckTables for Inspector {
    async fn check_tables(
        &self,
        proposed: &TableCopies,
    ) -> Result<Vec<Finding>, NotificationError> {
        self.check_routing(proposed, Probing::OwnServers).await
    }
}
