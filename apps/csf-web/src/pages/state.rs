use super::chart_cache::ChartCache;
use crate::accounts::Logins;
use crate::backlogs::Backlogs;
use axum::Router;
use csf_codedecode::CodeDecode;
use csf_core::Settings;
use csf_core::internal::SettingsExt;
use csf_data_access::{Connection, DataAccessError, Datasource, Datasources};
use csf_helpdesk::Helpdesk;
use csf_jobs::internal::Jobs;
use csf_notification::internal::{EventLog, Monitor};
use csf_notification::{DeadLetters, Inspector, Silences};
use csf_parameterization::ParameterStore;
use csf_site::internal::Site;
use std::sync::Arc;

pub(super) type Routes = Router<Arc<PagesState>>;

/// The components that the handlers of the pages call.
pub(crate) struct PagesState {
    pub(crate) settings: Settings,
    pub(crate) datasources: Datasources,
    pub(crate) inspector: Inspector,
    pub(crate) codes: CodeDecode,
    pub(crate) parameters: ParameterStore,
    pub(crate) monitor: Monitor,
    pub(crate) backlogs: Arc<Backlogs>,
    pub(crate) logins: Logins,
    pub(crate) helpdesk: Helpdesk,
    pub(crate) silences: Silences,
    pub(crate) dead_letters: DeadLetters,
    pub(crate) event_log: EventLog,
    pub(crate) site: Site,
    pub(crate) jobs: Jobs,
    pub(crate) charts: ChartCache,
}

impl PagesState {
    /// Returns the datasource that holds a table.
    pub(super) fn datasource_of(&self, table: &str) -> Result<Datasource, DataAccessError> {
        self.datasources.get(self.settings.datasource_of(table))
    }

    /// Connects to the datasource that holds a table.
    pub(super) async fn connect_for(&self, table: &str) -> Result<Connection, DataAccessError> {
        self.datasource_of(table)?.connect().await
    }
}
