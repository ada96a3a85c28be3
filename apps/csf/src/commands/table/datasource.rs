//! Which datasource a table is in.

use csf_core::Settings;
use csf_core::internal::SettingsExt;
use csf_data_access::{DataAccessError, Datasource, Datasources};
use csf_parameterization::ParameterStore;

#[derive(clap::Args)]
pub(crate) struct DatasourceOption {
    /// The datasource [default: the one that the table's component uses]
    #[arg(long, value_name = "NAME")]
    datasource: Option<String>,
}

impl DatasourceOption {
    /// Returns the datasource that the option names, or else the one that holds `table`.
    pub(super) fn resolve(
        &self,
        settings: &Settings,
        table: &str,
    ) -> Result<Datasource, DataAccessError> {
        let name = match &self.datasource {
            Some(name) => name.as_str(),
            None => settings.datasource_of(table),
        };
        Datasources::new(settings).get(name)
    }
}

/// Returns a store for the profiles in `datasource`, which may differ from the datasource that
/// applications read profiles from.
pub(super) fn profile_store(
    settings: &Settings,
    datasource: &Datasource,
) -> anyhow::Result<ParameterStore> {
    let mut settings = settings.clone();
    settings.parameterization.datasource = datasource.name().into();
    Ok(ParameterStore::new(&settings)?)
}
