//! Reading the formatter's tables once, for an operator's command.

use crate::error::NotificationError;
use csf_core::{Finding, Settings};
use csf_data_access::Datasources;
use csf_data_access::internal::Source;
use csf_message_handling::internal::{Catalogue, CatalogueSource};

/// Reads the tables that the formatter uses.
///
/// # Errors
///
/// Fails unless every table can be read.
pub async fn read_catalogue(
    settings: &Settings,
    datasources: &Datasources,
) -> Result<Catalogue, NotificationError> {
    let mut source = CatalogueSource::new(settings, datasources, |reader, _| {
        reader.waiting_for_each_read()
    })?;
    source.read().await;
    let mut findings = Vec::new();
    let catalogue = source.snapshot(&mut findings);
    if catalogue.is_complete() {
        Ok(catalogue)
    } else {
        Err(no_tables(&findings))
    }
}

pub(crate) fn no_tables(findings: &[Finding]) -> NotificationError {
    let problem = findings.first().map_or("", Finding::message);
    NotificationError::NoTables {
        problem: problem.into(),
    }
}
