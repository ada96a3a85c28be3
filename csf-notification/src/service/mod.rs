//! The running service: how a program sets it up, runs it and stops it.

mod drain;
mod heartbeat;
mod housekeeping;
mod parts;

use crate::error::NotificationError;
use crate::inspect::Inspector;
use crate::monitor::{Counts, Monitor};
use crate::tasks::Tasks;
use crate::transport::Transport;
use crate::transports::CustomTransport;
use csf_core::Settings;
use parts::Parts;
use std::sync::Arc;
use std::time::Duration;
use tokio_util::sync::CancellationToken;

/// How long the attempts that are under way get at a stop. The trace and the fallback mail then get
/// as long again.
const STOP_GRACE: Duration = Duration::from_secs(5);

/// Which half of the service a process runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// From the spool and the message queue to the lanes.
    Formatter,
    /// From the lanes to the destinations.
    Notifier,
}

/// The service. Any number of notifiers can share the same queues.
#[must_use = "a notifier does nothing until it is run"]
pub struct Notifier {
    settings: Settings,
    only: Option<Role>,
    drains: bool,
    custom_transports: Vec<CustomTransport>,
    monitor: Monitor,
}

impl std::fmt::Debug for Notifier {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Notifier")
            .field("only", &self.only)
            .field("drains", &self.drains)
            .finish_non_exhaustive()
    }
}

impl Notifier {
    /// Makes a service with both halves and the built-in transports.
    pub fn new(settings: &Settings) -> Self {
        Self {
            settings: settings.clone(),
            only: None,
            drains: false,
            custom_transports: Vec::new(),
            monitor: Monitor::default(),
        }
    }

    /// Makes the service run only one of its halves.
    pub fn only(self, role: Role) -> Self {
        Self {
            only: Some(role),
            ..self
        }
    }

    /// Adds a transport under its code in `notif_trans_code`, or replaces a built-in transport.
    ///
    /// Every notifier on the same queues needs the transport. A notifier without it makes dead
    /// letters of the deliveries that it takes.
    pub fn transport(mut self, code: &str, transport: impl Transport) -> Self {
        self.custom_transports.push(CustomTransport {
            code: code.into(),
            transport: Arc::new(transport),
        });
        self
    }

    /// Makes [`run`](Self::run) also end once nothing is queued, spooled, or waiting for a retry or
    /// a digest.
    pub fn until_drained(self) -> Self {
        Self {
            drains: true,
            ..self
        }
    }

    /// Returns an inspector with the same settings and transports.
    pub fn inspector(&self) -> Inspector {
        Inspector::with_transports(&self.settings, self.custom_transports.clone())
    }

    /// Runs until `stop` completes. It then finishes the attempts that are under way, and returns
    /// the other deliveries to their queues. It outlasts outages of the database, NATS and the
    /// destinations.
    ///
    /// # Errors
    ///
    /// Fails if the settings are wrong, if a queue refuses us, or if one of its tasks panics. A run
    /// [until drained](Self::until_drained) also fails if the tables cannot be read, or if a queue
    /// holds a frame from a newer version.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<Counts, NotificationError> {
        let mut stop = std::pin::pin!(stop);
        let mut workers = Tasks::new(CancellationToken::new());
        // The supporting tasks stop after the workers, so that they can report the workers' last
        // attempts.
        let mut support = Tasks::new(CancellationToken::new());
        let parts = tokio::select! {
            parts = Parts::assemble(&self, workers.stop_token(), &mut support) => parts?,
            () = &mut stop => return Ok(Counts::default()),
        };
        let outbox = parts.start_outbox(&mut workers)?;
        if let Some(heartbeat) = heartbeat::Heartbeat::new(&self.settings)?.filter(|_| !self.drains)
        {
            workers.spawn_until_stopped(
                "the heartbeat",
                heartbeat.run(parts.queues.clone(), self.monitor.clone()),
            );
        }
        parts.start_workers(self.only, &mut workers);

        let wait_for_end = async {
            tokio::select! {
                () = stop => Ok(()),
                drained = drain::wait(&parts, self.only, &outbox), if self.drains => drained,
            }
        };
        let ran = support
            .watch_during(workers.watch_during(wait_for_end))
            .await;

        let workers_stopped = workers.stop(STOP_GRACE).await;
        let support_stopped = support.stop(STOP_GRACE).await;
        tokio::join!(parts.queues.close(), parts.datasources.close());
        ran.flatten()
            .flatten()
            .and(workers_stopped)
            .and(support_stopped)?;
        Ok(self.monitor.counts())
    }
}

/// What the other CSF crates need of [`Notifier`] beyond its public API.
pub trait NotifierExt {
    /// Returns a view of what the service does once it runs.
    fn monitor(&self) -> Monitor;
}

impl NotifierExt for Notifier {
    fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }
}
