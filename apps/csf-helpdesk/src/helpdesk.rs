use crate::logging::CaseLogging;
use crate::management::CaseManagement;
use crate::{CaseTransport, HelpdeskError, escalation};
use csf_core::internal::TableNamesExt;
use csf_core::{Backoff, Finding, Settings, describe};
use csf_data_access::{Datasource, Datasources, Transaction};
use csf_queue::{ListenOptions, Listener, Messaging, Outbox};
use serde::Serialize;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// Both halves of the helpdesk. Clones share their connections.
#[derive(Debug, Clone)]
pub struct Helpdesk(Arc<Shared>);

#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) settings: Settings,
    pub(crate) datasource: Datasource,
    messaging: Messaging,
    outbox: OnceLock<Outbox>,
}

impl Shared {
    fn outbox(&self) -> &Outbox {
        self.outbox
            .get_or_init(|| Outbox::start(&self.messaging, self.datasource.clone()))
    }

    pub(crate) async fn send(
        &self,
        transaction: &mut Transaction,
        queue: &str,
        message: &(impl Serialize + Sync),
    ) -> Result<(), HelpdeskError> {
        Ok(self
            .outbox()
            .send(transaction, queue, self.messaging.encode(message)?)
            .await?)
    }
}

impl Helpdesk {
    /// It connects when it is first used.
    pub fn new(settings: &Settings) -> Result<Self, HelpdeskError> {
        let (datasource, messaging) = (
            Datasources::new(settings).get(&settings.helpdesk.datasource)?,
            Messaging::new(settings),
        );
        Ok(Self(Arc::new(Shared {
            settings: settings.clone(),
            datasource,
            messaging,
            outbox: OnceLock::new(),
        })))
    }

    /// The transport that opens cases from events, for a notifier.
    pub fn transport(&self) -> CaseTransport {
        CaseTransport(self.logging())
    }

    /// Takes each half's messages, as `helpdesk.case_logging` and `helpdesk.case_management` say,
    /// until `stop` completes. It outlasts outages of the database and the queue.
    pub async fn run(&self, stop: impl Future<Output = ()>) -> Result<(), HelpdeskError> {
        let listeners = self.listen().await?;
        tokio::select! {
            () = stop => {}
            () = escalation::watch(&self.0), if self.0.settings.helpdesk.case_management => {}
        }
        self.close(listeners).await;
        Ok(())
    }

    async fn listen(&self) -> Result<Vec<Listener>, HelpdeskError> {
        let (
            Shared {
                settings,
                messaging,
                ..
            },
            mut options,
            mut listeners,
        ) = (&*self.0, ListenOptions::default(), Vec::new());
        // What can be read fails only while the database does, and must then wait however long that
        // takes.
        (options.attempts, options.backoff) = (
            u32::MAX,
            Backoff::new(Duration::from_millis(200), Duration::from_secs(10)),
        );
        self.0.outbox();
        if settings.helpdesk.case_management {
            let (management, requests) = (
                self.management(),
                messaging.receiver(&settings.helpdesk.request_queue).await?,
            );
            listeners.push(requests.listen(options.clone(), move |request, _| {
                let management = management.clone();
                async move { Ok(management.take(request).await?) }
            }));
        }
        if settings.helpdesk.case_logging {
            let (logging, responses) = (
                self.logging(),
                messaging
                    .receiver(&settings.helpdesk.response_queue)
                    .await?,
            );
            listeners.push(responses.listen(options, move |response, _| {
                let logging = logging.clone();
                async move { Ok(logging.take(response).await?) }
            }));
        }
        Ok(listeners)
    }

    /// What is left in the outbox stays there for the next process.
    async fn close(&self, listeners: Vec<Listener>) {
        listeners.iter().for_each(Listener::pause);
        let closing = async {
            for listener in listeners {
                listener.close().await;
            }
            self.0.outbox().flush().await
        };
        let _ = tokio::time::timeout(Duration::from_secs(3), closing).await;
    }

    /// What keeps users from logging a case.
    pub async fn check(&self) -> Vec<Finding> {
        let table = self
            .0
            .settings
            .tables
            .table(&csf_core::internal::tables::LOCATIONS);
        match self.logging().locations().await {
            _ if !self.0.settings.helpdesk.case_logging => Vec::new(),
            Ok(none) if none.is_empty() => {
                vec![Finding::warning(format!(
                    "{table} is empty, so no case can be logged; add some rows"
                ))]
            }
            Ok(_) => Vec::new(),
            Err(error) => vec![Finding::error(describe(&error))],
        }
    }
}

/// What the other CSF crates need of [`Helpdesk`] beyond its public API.
pub trait HelpdeskExt {
    /// The users' half.
    fn logging(&self) -> CaseLogging;

    /// The assistants' half.
    fn management(&self) -> CaseManagement;

    /// As [`run`](Self::run) with no escalation, until nothing waits for this process's halves.
    fn drain(&self) -> impl Future<Output = Result<(), HelpdeskError>> + Send;
}

impl HelpdeskExt for Helpdesk {
    fn logging(&self) -> CaseLogging {
        CaseLogging(self.0.clone())
    }

    fn management(&self) -> CaseManagement {
        CaseManagement(self.0.clone())
    }

    async fn drain(&self) -> Result<(), HelpdeskError> {
        let (own, mut listeners) = (&self.0.settings.helpdesk, Vec::new());
        let queues = [
            (own.case_management, &own.request_queue),
            (own.case_logging, &own.response_queue),
        ];
        let mut is_busy = true;
        while std::mem::take(&mut is_busy) {
            for (_, name) in queues.iter().filter(|(is_ours, _)| *is_ours) {
                // It reports its own failures. With nothing queued, a database that is down keeps
                // no run from ending.
                let _ = tokio::time::timeout(Duration::from_secs(5), self.0.outbox().flush()).await;
                let queue = self
                    .0
                    .messaging
                    .broker()
                    .queue(self.0.messaging.destination(name)?.name())?;
                is_busy |= queue.backlog().await?.depth > 0;
            }
            if is_busy && listeners.is_empty() {
                listeners = self.listen().await?;
            }
            tokio::time::sleep(Duration::from_millis(if is_busy { 40 } else { 0 })).await;
        }
        self.close(listeners).await;
        Ok(())
    }
}
