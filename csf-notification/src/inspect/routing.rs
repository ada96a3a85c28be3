//! The steering tables at one moment, with the transports that they lead to.

use crate::directory::{Directory, DirectorySource};
use crate::error::NotificationError;
use crate::transports::{self, CustomTransport, Dependencies, Transports};
use csf_core::internal::lock;
use csf_core::{Finding, Settings};
use csf_data_access::Datasources;
use csf_data_access::internal::{Source, TableCopies, TableReader, Watched};
use csf_message_handling::internal::{Catalogue, CatalogueSource};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// The transports need a watched directory, but one question never sees a second snapshot.
const NO_REFRESH: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Routing {
    pub(super) catalogue: Catalogue,
    pub(super) directory: Arc<Directory>,
    /// The error says what is wrong in a transport's settings.
    pub(super) transports: Result<Transports, NotificationError>,
    /// The tables that could not be read, and the rows that are not valid.
    pub(super) findings: Vec<Finding>,
}

impl Routing {
    pub(super) async fn read(
        settings: &Settings,
        datasources: &Datasources,
        custom_transports: &[CustomTransport],
        proposed: &TableCopies,
    ) -> Result<Self, NotificationError> {
        let configure = |reader: TableReader| {
            reader
                .waiting_for_each_read()
                .with_proposed_rows(proposed.clone())
        };
        let mut catalogue_source =
            CatalogueSource::new(settings, datasources, |reader, _| configure(reader))?;
        catalogue_source.read().await;
        let mut findings = Vec::new();
        let catalogue = catalogue_source.snapshot(&mut findings);

        let findings = Arc::new(Mutex::new(findings));
        let report = {
            let findings = findings.clone();
            Arc::new(move |finding: &Finding| lock(&findings).push(finding.clone()))
        };
        let datasource = datasources.get(&settings.notification.datasource)?;
        let directory = Watched::start(
            DirectorySource::new(datasource, configure),
            NO_REFRESH,
            report,
        )
        .await;
        let transports = Dependencies::new(settings, datasources, &directory)
            .and_then(|dependencies| transports::all(&dependencies, custom_transports));
        let findings = std::mem::take(&mut *lock(&findings));
        Ok(Self {
            catalogue,
            directory: directory.get(),
            transports,
            findings,
        })
    }

    /// Returns true if every table that delivery needs has been read.
    pub(super) fn is_complete(&self) -> bool {
        self.catalogue.is_complete() && self.directory.is_complete
    }
}
