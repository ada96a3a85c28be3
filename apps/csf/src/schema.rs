//! Which databases are the framework's, and whether this program may write to them.

use csf_core::Settings;
use csf_data_access::{DataAccessError, Datasource, Datasources};
use std::collections::BTreeMap;
use std::time::Duration;

/// The datasources that hold framework tables. That of the code tables may be anybody's, and is
/// left alone.
pub(crate) fn framework_datasources(
    settings: &Settings,
) -> Result<Vec<Datasource>, DataAccessError> {
    let all = Datasources::new(settings);
    let names = [
        &settings.message_handling.datasource,
        &settings.notification.datasource,
        &settings.parameterization.datasource,
        &settings.helpdesk.datasource,
    ];
    let by_name = names.into_iter().map(|name| {
        all.get(name)
            .map(|datasource| (datasource.name().to_owned(), datasource))
    });
    Ok(by_name
        .collect::<Result<BTreeMap<_, _>, _>>()?
        .into_values()
        .collect())
}

/// A database that is down, or slow to answer, is no reason to stop here.
pub(crate) async fn refuse_newer(settings: &Settings) -> Result<(), DataAccessError> {
    for datasource in framework_datasources(settings)? {
        if let Ok(Err(error @ DataAccessError::NewerVersion { .. })) =
            tokio::time::timeout(Duration::from_secs(1), datasource.missing_migrations()).await
        {
            return Err(error);
        }
        let _ = tokio::time::timeout(Duration::from_secs(1), datasource.close()).await;
    }
    Ok(())
}
