use crate::posted_events::PostedEvents;
use crate::tokens::TokenCache;
use csf_codedecode::CodeDecode;
use csf_core::Settings;
use csf_data_access::Datasources;
use csf_jobs::internal::{Jobs, Reporter};
use csf_message_handling::MessageHandler;
use csf_notification::Inspector;
use csf_parameterization::ParameterStore;
use std::sync::Arc;

/// The components that the handlers of the API call.
pub(crate) struct ApiState {
    pub(crate) settings: Settings,
    pub(crate) datasources: Datasources,
    pub(crate) handler: MessageHandler,
    pub(crate) inspector: Inspector,
    pub(crate) codes: CodeDecode,
    pub(crate) parameters: ParameterStore,
    pub(crate) jobs: Jobs,
    pub(crate) job_reports: Reporter,
    pub(crate) tokens: TokenCache,
    pub(crate) posted: Arc<PostedEvents>,
}
