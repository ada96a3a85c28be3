//! The settings and connections that both halves of the helpdesk use.

use crate::HelpdeskError;
use csf_core::Settings;
use csf_core::internal::KnownSettings;
use csf_data_access::{Datasource, Datasources, Transaction};
use csf_queue::{Messaging, Outbox};
use serde::Serialize;
use std::sync::OnceLock;

#[derive(Debug)]
pub(crate) struct HelpdeskContext {
    pub(crate) settings: Settings,
    pub(crate) datasource: Datasource,
    pub(crate) messaging: Messaging,
    outbox: OnceLock<Outbox>,
}

impl HelpdeskContext {
    pub(crate) fn new(settings: &Settings) -> Result<Self, HelpdeskError> {
        settings
            .require_known(&["helpdesk"])
            .map_err(csf_data_access::DataAccessError::from)?;
        Ok(Self {
            settings: settings.clone(),
            datasource: Datasources::new(settings).get(&settings.helpdesk.datasource)?,
            messaging: Messaging::new(settings),
            outbox: OnceLock::new(),
        })
    }

    /// Returns the transactional outbox. The first call starts it, since that needs a runtime.
    pub(crate) fn outbox(&self) -> &Outbox {
        self.outbox
            .get_or_init(|| Outbox::start(&self.messaging, self.datasource.clone()))
    }

    /// Sends a message to `queue` if and when the transaction commits.
    pub(crate) async fn send(
        &self,
        transaction: &mut Transaction,
        queue: &str,
        message: &(impl Serialize + Sync),
    ) -> Result<(), HelpdeskError> {
        let outbox = self.outbox();
        let encoded = self.messaging.encode(message)?;
        outbox.send(transaction, queue, encoded).await?;
        Ok(())
    }
}
