//! Finds the databases that hold framework tables, and checks that this program may write to them.

use csf_core::Settings;
use csf_data_access::{DataAccessError, Datasource, Datasources};
use std::collections::BTreeMap;
use std::time::Duration;
use tokio::time::timeout;

/// The time limit for each step of the schema check.
const CHECK_TIMEOUT: Duration = Duration::from_secs(1);

/// Returns each datasource that holds framework tables once, sorted by name. The datasource of the
/// code tables is left out, because it may belong to another application.
pub(crate) fn framework_datasources(
    settings: &Settings,
) -> Result<Vec<Datasource>, DataAccessError> {
    let datasources = Datasources::new(settings);
    let names = [
        &settings.message_handling.datasource,
        &settings.notification.datasource,
        &settings.parameterization.datasource,
        &settings.helpdesk.datasource,
    ];
    let mut by_name = BTreeMap::new();
    for name in names {
        let datasource = datasources.get(name)?;
        by_name.insert(datasource.name().to_owned(), datasource);
    }
    Ok(by_name.into_values().collect())
}

/// Fails if a database has the schema of a later version of CSF. A database that is down, or slow
/// to answer, passes the check.
pub(crate) async fn refuse_newer(settings: &Settings) -> Result<(), DataAccessError> {
    for datasource in framework_datasources(settings)? {
        let answer = timeout(CHECK_TIMEOUT, datasource.missing_migrations()).await;
        if let Ok(Err(error @ DataAccessError::NewerVersion { .. })) = answer {
            return Err(error);
        }
        let _ = timeout(CHECK_TIMEOUT, datasource.close()).await;
    }
    Ok(())
}
