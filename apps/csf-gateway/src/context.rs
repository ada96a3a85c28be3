//! What the services of one gateway have in common.

use crate::handler::Handler;
use crate::plugins::Factory;
use csf_core::Settings;
use csf_queue::Messaging;
use std::collections::HashMap;

/// Everything outside its own file that a profile can refer to.
pub(crate) struct GatewayContext {
    pub(crate) settings: Settings,
    pub(crate) messaging: Messaging,
    /// The application's plugins, by name in lower case.
    pub(crate) plugins: HashMap<String, Factory>,
    /// The application's handlers, by name in lower case.
    pub(crate) handlers: HashMap<String, Handler>,
}

impl GatewayContext {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            settings: settings.clone(),
            messaging: Messaging::new(settings),
            plugins: HashMap::new(),
            handlers: HashMap::new(),
        }
    }
}
