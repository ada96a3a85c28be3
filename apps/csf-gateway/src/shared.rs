//! The state that all clones of a gateway and all their calls share.

use crate::GatewayError;
use crate::cache::Cache;
use crate::context::GatewayContext;
use crate::targets::Receivers;
use crate::trace_log::TraceLog;
use csf_core::describe;
use csf_core::internal::text::truncate;
use csf_message_handling::{Class, Event, MessageHandler, Severity};
use std::sync::Arc;
use tokio::sync::OnceCell;

pub(crate) struct Shared {
    pub(crate) context: Arc<GatewayContext>,
    pub(crate) cache: Cache,
    pub(crate) receivers: Receivers,
    pub(crate) log: TraceLog,
    /// Raises failures as events. It is connected when the first failure happens.
    events: OnceCell<MessageHandler>,
}

impl Shared {
    pub(crate) fn new(context: GatewayContext) -> Self {
        let context = Arc::new(context);
        Self {
            cache: Cache::new(context.clone()),
            log: TraceLog::new(context.settings.gateway.log_retention),
            context,
            receivers: Receivers::default(),
            events: OnceCell::new(),
        }
    }

    /// Raises a failure as a Critical event. If that fails too, it only logs a warning.
    pub(crate) async fn raise_failure(&self, service: &str, operation: &str, error: &GatewayError) {
        let service = truncate(service, 100);
        let event = Event::from_error(error, Severity::CRITICAL, Class::INTERFACES)
            .source(format!("gateway/{service}"))
            .event_type(operation);
        let raise = async {
            let connect = || MessageHandler::connect(&self.context.settings);
            let events = self.events.get_or_try_init(connect).await?;
            events.raise(event).await
        };
        if let Err(error) = raise.await {
            tracing::warn!(
                service = &*service,
                error = describe(&error),
                "cannot raise a failure of the gateway as an event"
            );
        }
    }

    /// Disconnects, and writes out the logs.
    pub(crate) async fn close(&self) {
        self.cache.close().await;
        self.receivers.close().await;
        self.context.messaging.close().await;
        if let Some(events) = self.events.get() {
            // No event can be lost here, because each one was awaited when it was raised.
            let _ = events.close().await;
        }
        self.log.flush().await;
    }
}
