//! The operator's questions, answered by the code that the service runs on.

mod backlog;
mod check;
mod explain;
mod history;
mod test_delivery;

pub use backlog::{QueueState, Queues};
pub use check::CheckTables;
pub use explain::{ExplainedRoute, Explanation};
pub use history::{History, HistoryWithin};
pub use test_delivery::TestResult;

use crate::NotificationError;
use crate::directory::{Directory, DirectorySource};
use crate::transports::{Custom, Transports};
use csf_core::internal::lock;
use csf_core::{Finding, Settings};
use csf_data_access::Datasources;
use csf_data_access::internal::{Source, Watched};
use csf_message_handling::internal::{Catalogue, CatalogueSource};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

/// Explains, checks and tries an installation's routing. Each call reads the tables anew.
///
/// [`Notifier::inspector`](crate::Notifier::inspector) gives one; the notifier need not be run.
#[derive(Clone)]
pub struct Inspector {
    settings: Settings,
    datasources: Datasources,
    custom: Custom,
    /// Made by the first question that needs them, and then shared.
    queues: Arc<OnceLock<Queues>>,
}

/// Rows that stand in for those of one table.
type ProposedRows = Option<(
    &'static csf_core::internal::tables::TableSpec,
    csf_data_access::internal::TextTable,
)>;

/// The tables at one moment, with the transports that they lead to.
struct View {
    catalogue: Catalogue,
    directory: Arc<Directory>,
    transports: Result<Transports, NotificationError>,
    findings: Vec<Finding>,
}

impl std::fmt::Debug for Inspector {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Inspector").finish_non_exhaustive()
    }
}

impl Inspector {
    pub(crate) fn with_transports(settings: &Settings, custom: Custom) -> Self {
        Self {
            settings: settings.clone(),
            datasources: Datasources::new(settings),
            custom,
            queues: Arc::default(),
        }
    }

    async fn view(&self, proposed: ProposedRows) -> Result<View, NotificationError> {
        let (catalogue, findings) =
            catalogue_with_findings(&self.settings, &self.datasources, proposed.clone()).await?;
        let findings = Arc::new(Mutex::new(findings));
        let source = DirectorySource::new(
            self.datasources
                .get(&self.settings.notification.datasource)?,
            |reader| reader.waiting_for_each_read().with_proposed_rows(proposed),
        );
        let found = findings.clone();
        let report = Arc::new(move |finding: &Finding| lock(&found).push(finding.clone()));
        let directory = Watched::start(source, Duration::from_secs(24 * 3600), report).await;
        let transports = Transports::new(
            &self.settings,
            &self.datasources,
            &directory,
            self.custom.clone(),
        );
        let findings = std::mem::take(&mut *lock(&findings));
        Ok(View {
            catalogue,
            directory: directory.get(),
            transports,
            findings,
        })
    }

    async fn complete_view(&self) -> Result<View, NotificationError> {
        let view = self.view(None).await?;
        if view.catalogue.is_complete() && view.directory.is_complete {
            Ok(view)
        } else {
            Err(no_tables(&view.findings))
        }
    }
}

/// What the other CSF crates need of [`Inspector`] beyond its public API.
pub trait InspectorExt {
    /// The queues, on the connection that this inspector uses.
    fn queues(&self) -> Result<Queues, NotificationError>;
}

impl InspectorExt for Inspector {
    fn queues(&self) -> Result<Queues, NotificationError> {
        let new = Queues::new(&self.settings)?;
        Ok(self.queues.get_or_init(|| new).clone())
    }
}

async fn catalogue_with_findings(
    settings: &Settings,
    datasources: &Datasources,
    proposed: ProposedRows,
) -> Result<(Catalogue, Vec<Finding>), NotificationError> {
    let mut source = CatalogueSource::new(settings, datasources, |reader| {
        reader.waiting_for_each_read().with_proposed_rows(proposed)
    })?;
    source.read().await;
    Ok(source.snapshot())
}

pub(crate) async fn read_catalogue(
    settings: &Settings,
    datasources: &Datasources,
) -> Result<Catalogue, NotificationError> {
    let (catalogue, findings) = catalogue_with_findings(settings, datasources, None).await?;
    if catalogue.is_complete() {
        Ok(catalogue)
    } else {
        Err(no_tables(&findings))
    }
}

fn no_tables(findings: &[Finding]) -> NotificationError {
    NotificationError::NoTables {
        problem: findings.first().map_or("", Finding::message).into(),
    }
}
