use crate::context::HelpdeskContext;
use crate::logging::CaseLogging;
use crate::management::CaseManagement;
use crate::{CaseTransport, HelpdeskError, escalation};
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::LOCATIONS;
use csf_core::{Backoff, Finding, Settings, describe};
use csf_queue::{ListenOptions, Listener};
use std::sync::Arc;
use std::time::Duration;

const RETRY_BACKOFF: Backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(10));
/// How long closing may wait for the listeners and the outbox.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a drain waits for each flush of the outbox.
const DRAIN_FLUSH_TIMEOUT: Duration = Duration::from_secs(5);
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(40);

/// Both halves of the helpdesk. Clones share their connections.
#[derive(Debug, Clone)]
pub struct Helpdesk {
    context: Arc<HelpdeskContext>,
}

impl Helpdesk {
    /// Creates a helpdesk. It connects when it is first used.
    ///
    /// # Errors
    ///
    /// Fails if `helpdesk.datasource` names no datasource.
    pub fn new(settings: &Settings) -> Result<Self, HelpdeskError> {
        let context = Arc::new(HelpdeskContext::new(settings)?);
        Ok(Self { context })
    }

    /// Returns the transport that opens cases from events, to be added to a notifier.
    pub fn transport(&self) -> CaseTransport {
        CaseTransport::new(self.logging())
    }

    /// Handles the messages of each half until `stop` completes. The settings
    /// `helpdesk.case_logging` and `helpdesk.case_management` say which halves run in this process.
    /// They keep running through outages of the database and the queue.
    ///
    /// # Errors
    ///
    /// Fails at the start if a receiver cannot be made for `helpdesk.request_queue` or
    /// `helpdesk.response_queue`, for example because the name is not valid.
    pub async fn run(&self, stop: impl Future<Output = ()>) -> Result<(), HelpdeskError> {
        let listeners = self.listen().await?;
        let runs_management = self.context.settings.helpdesk.case_management;
        tokio::select! {
            () = stop => {}
            () = escalation::run(&self.context), if runs_management => {}
        }
        self.close(listeners).await;
        Ok(())
    }

    /// Starts a listener for each half that runs in this process.
    async fn listen(&self) -> Result<Vec<Listener>, HelpdeskError> {
        let settings = &self.context.settings.helpdesk;
        let messaging = &self.context.messaging;
        // A message that can be decoded fails only while the database is down. It must then be
        // retried for as long as the outage takes.
        let mut options = ListenOptions::default();
        options.attempts = u32::MAX;
        options.backoff = RETRY_BACKOFF;
        // Starting the outbox sends whatever an earlier process has left in it.
        self.context.outbox();

        let mut listeners = Vec::new();
        if settings.case_management {
            let management = self.management();
            let requests = messaging.receiver(&settings.request_queue).await?;
            listeners.push(requests.listen(options.clone(), move |request, _| {
                let management = management.clone();
                async move { Ok(management.handle_request(request).await?) }
            }));
        }
        if settings.case_logging {
            let logging = self.logging();
            let responses = messaging.receiver(&settings.response_queue).await?;
            listeners.push(responses.listen(options, move |response, _| {
                let logging = logging.clone();
                async move { Ok(logging.handle_response(response).await?) }
            }));
        }
        Ok(listeners)
    }

    /// Closes the listeners and flushes the outbox. Whatever is not sent in time stays in the
    /// outbox for the next process.
    async fn close(&self, listeners: Vec<Listener>) {
        for listener in &listeners {
            listener.pause();
        }
        let closing = async {
            for listener in listeners {
                listener.close().await;
            }
            self.context.outbox().flush().await
        };
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, closing).await;
    }

    /// Flushes the outbox, and returns true if a message waits for a half that runs in this
    /// process.
    async fn flush_and_check_backlog(&self) -> Result<bool, HelpdeskError> {
        let settings = &self.context.settings.helpdesk;
        let messaging = &self.context.messaging;
        let mut queue_names = Vec::new();
        if settings.case_management {
            queue_names.push(&settings.request_queue);
        }
        if settings.case_logging {
            queue_names.push(&settings.response_queue);
        }
        let mut has_backlog = false;
        for name in queue_names {
            // The outbox logs its own failures. They are ignored here, so that a database that is
            // down does not keep a drain from ending when nothing is queued.
            let _ = tokio::time::timeout(DRAIN_FLUSH_TIMEOUT, self.context.outbox().flush()).await;
            let queue = messaging
                .broker()
                .queue(messaging.destination(name)?.name())?;
            has_backlog |= queue.backlog().await?.depth > 0;
        }
        Ok(has_backlog)
    }

    /// Returns a finding for whatever would keep users from logging a case.
    pub async fn check(&self) -> Vec<Finding> {
        let settings = &self.context.settings;
        let locations = self.logging().locations().await;
        if !settings.helpdesk.case_logging {
            return Vec::new();
        }
        match locations {
            Ok(locations) if locations.is_empty() => {
                let table = settings.tables.table(&LOCATIONS);
                let message = format!("{table} is empty, so no case can be logged; add some rows");
                vec![Finding::warning(message)]
            }
            Ok(_) => Vec::new(),
            Err(error) => vec![Finding::error(describe(&error))],
        }
    }
}

/// What the other CSF crates need of [`Helpdesk`] beyond its public API.
pub trait HelpdeskExt {
    /// Returns the half that users work with.
    fn logging(&self) -> CaseLogging;

    /// Returns the half that assistants work with.
    fn management(&self) -> CaseManagement;

    /// Like [`Helpdesk::run`], but without escalation, and only until no message waits for the
    /// halves that run in this process.
    ///
    /// # Errors
    ///
    /// Fails if the name of a queue is not valid, or if its backlog cannot be read.
    fn drain(&self) -> impl Future<Output = Result<(), HelpdeskError>> + Send;
}

impl HelpdeskExt for Helpdesk {
    fn logging(&self) -> CaseLogging {
        CaseLogging::new(self.context.clone())
    }

    fn management(&self) -> CaseManagement {
        CaseManagement::new(self.context.clone())
    }

    async fn drain(&self) -> Result<(), HelpdeskError> {
        let mut listeners = Vec::new();
        while self.flush_and_check_backlog().await? {
            if listeners.is_empty() {
                listeners = self.listen().await?;
            }
            tokio::time::sleep(DRAIN_POLL_INTERVAL).await;
        }
        self.close(listeners).await;
        Ok(())
    }
}
