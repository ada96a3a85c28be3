//! What all the operator's questions start from.

use super::backlog::Queues;
use super::routing::Routing;
use crate::catalogue::no_tables;
use crate::error::NotificationError;
use crate::transports::CustomTransport;
use csf_core::Settings;
use csf_data_access::Datasources;
use csf_data_access::internal::TableCopies;
use std::sync::{Arc, OnceLock};

/// Explains, checks and tests an installation's routing. Each call reads the tables anew.
///
/// [`Notifier::inspector`](crate::Notifier::inspector) returns one. The notifier need not be run.
#[derive(Clone)]
pub struct Inspector {
    pub(super) settings: Settings,
    pub(super) datasources: Datasources,
    custom_transports: Vec<CustomTransport>,
    /// The first question that needs the queues makes them, and later questions share them.
    queues: Arc<OnceLock<Queues>>,
}

impl std::fmt::Debug for Inspector {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Inspector").finish_non_exhaustive()
    }
}

impl Inspector {
    pub(crate) fn with_transports(
        settings: &Settings,
        custom_transports: Vec<CustomTransport>,
    ) -> Self {
        Self {
            settings: settings.clone(),
            datasources: Datasources::new(settings),
            custom_transports,
            queues: Arc::default(),
        }
    }

    pub(super) async fn read_routing(
        &self,
        proposed: &TableCopies,
    ) -> Result<Routing, NotificationError> {
        Routing::read(
            &self.settings,
            &self.datasources,
            &self.custom_transports,
            proposed,
        )
        .await
    }

    /// Fails unless every table that delivery needs can be read.
    pub(super) async fn read_complete_routing(&self) -> Result<Routing, NotificationError> {
        let routing = self.read_routing(&TableCopies::default()).await?;
        if !routing.is_complete() {
            return Err(no_tables(&routing.findings));
        }
        Ok(routing)
    }
}

/// What the other CSF crates need of [`Inspector`] beyond its public API.
pub trait InspectorExt {
    /// Returns the queues, on the connection that this inspector uses.
    ///
    /// # Errors
    ///
    /// Fails if the settings give a queue an invalid name.
    fn queues(&self) -> Result<Queues, NotificationError>;
}

impl InspectorExt for Inspector {
    fn queues(&self) -> Result<Queues, NotificationError> {
        let new = Queues::new(&self.settings)?;
        Ok(self.queues.get_or_init(|| new).clone())
    }
}
