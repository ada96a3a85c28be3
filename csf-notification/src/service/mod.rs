//! The running service: its parts are assembled here, started, and stopped in order.

mod context;
mod deferred;
mod drain;
mod formatting;
mod outlet;
mod quota;
mod sending;
mod short_cut;

pub(crate) use context::{Context, Stopped};
pub(crate) use quota::{Quota, Sent};

use crate::dead::{Fallback, Graveyard};
use crate::directory::DirectorySource;
use crate::error_log::ErrorLog;
use crate::monitor::{Counts, Monitor};
use crate::queues::Layout;
use crate::trace::Tracer;
use crate::transports::{Custom, Transports};
use crate::{Inspector, NotificationError, Transport};
use csf_core::{Fault, FindingLevel, Settings, describe};
use csf_data_access::Datasources;
use csf_data_access::internal::{Report, TableReader, Watched};
use csf_message_handling::internal::CatalogueSource;
use csf_queue::internal::{BrokerExt, MessagingExt};
use csf_queue::{Messaging, Outbox};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

/// How long attempts that are under way, and then the trace and the fallback mail, get at a stop.
const GRACE: Duration = Duration::from_secs(5);
const RESERVE_REFILL: Duration = Duration::from_secs(30);

/// Which half of the service a process runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// From the spool and the message queue to the lanes.
    Formatter,
    /// From the lanes to the destinations.
    Notifier,
}

/// The service. Any number of them can share the same queues.
#[must_use = "a notifier does nothing until it is run"]
pub struct Notifier {
    settings: Settings,
    only: Option<Role>,
    drains: bool,
    custom: Custom,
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
    /// A service with both halves and the built-in transports.
    pub fn new(settings: &Settings) -> Self {
        Self {
            settings: settings.clone(),
            only: None,
            drains: false,
            custom: Vec::new(),
            monitor: Monitor::default(),
        }
    }

    /// Runs one half alone.
    pub fn only(self, role: Role) -> Self {
        Self {
            only: Some(role),
            ..self
        }
    }

    /// Adds a transport under its letters in `notif_trans_code`, or replaces a built-in one. Every
    /// notifier on the same queues needs it, since one without makes dead letters of what it takes.
    pub fn transport(mut self, letters: &str, transport: impl Transport) -> Self {
        self.custom.push((letters.into(), Arc::new(transport)));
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

    /// An inspector with the same settings and transports.
    pub fn inspector(&self) -> Inspector {
        Inspector::with_transports(&self.settings, self.custom.clone())
    }

    /// Runs until `stop` completes, then finishes the attempts that are under way and hands the
    /// rest back.
    ///
    /// It outlasts outages of the database, NATS and the destinations. It fails for wrong settings.
    pub async fn run(self, stop: impl Future<Output = ()>) -> Result<Counts, NotificationError> {
        let (only, drains, finish) = (self.only, self.drains, CancellationToken::new());
        let (mut stop, mut reporters) = (std::pin::pin!(stop), JoinSet::new());
        let context = tokio::select! {
            context = self.assemble(&mut reporters, &finish) => context?,
            () = &mut stop => return Ok(Counts::default()),
        };
        // For applications that have ended between a commit and its messages.
        let messaging = Messaging::on(
            context.layout.message_broker.clone(),
            &context.settings.queue,
        );
        let outbox = Outbox::start(
            &messaging,
            context
                .datasources
                .get(&context.settings.notification.datasource)?,
        );
        let mut workers = JoinSet::new();
        if only != Some(Role::Notifier) {
            workers.spawn(formatting::run(context.clone()));
        }
        if only != Some(Role::Formatter) {
            workers.spawn(crate::lanes::supervise(context.clone()));
        }
        workers.spawn(forward_spool(context.clone()));
        workers.spawn(keep_reserve(context.clone()));
        workers.spawn(tell_monitor(context.clone()));
        let outcome = tokio::select! {
            () = stop => Ok(()),
            outcome = drain::wait(&context, only, &outbox), if drains => outcome,
            Some(Err(error)) = workers.join_next() => Err(NotificationError::Internal { problem: error.to_string() }),
        };
        drop(outbox);
        context.stop.cancel();
        wind_down(workers).await;
        finish.cancel();
        wind_down(reporters).await;
        tokio::join!(context.layout.close(), context.datasources.close());
        outcome.map(|()| context.monitor.counts())
    }

    async fn assemble(
        self,
        reporters: &mut JoinSet<()>,
        finish: &CancellationToken,
    ) -> Result<Arc<Context>, NotificationError> {
        let Self {
            settings,
            custom,
            only,
            monitor,
            ..
        } = self;
        let (own, refresh) = (&settings.notification, settings.message_handling.refresh);
        let (datasources, layout, errors) = (
            Datasources::new(&settings),
            Layout::new(&settings)?,
            ErrorLog::new(&own.error_log),
        );
        let datasource = datasources.get(&own.datasource)?;
        let cached_in =
            |name| move |reader: TableReader| reader.cached_in(own.state_folder.join(name));
        let (catalogue, directory, usable) = tokio::join!(
            Watched::start(
                CatalogueSource::new(&settings, &datasources, cached_in("catalogue.json"))?,
                refresh,
                report(&errors, finish)
            ),
            Watched::start(
                DirectorySource::new(datasource.clone(), cached_in("directory.json")),
                refresh,
                report(&errors, finish)
            ),
            refuse_unusable_queues(&layout),
        );
        usable?;
        let transports = Transports::new(&settings, &datasources, &directory, custom)?;
        let (tracer, trace_writer) = Tracer::new(datasource, own.trace_retention, errors.clone());
        let graveyard = Graveyard {
            queue: layout.dead.clone(),
            files: transports.files.clone(),
            backup_file: own.backup_file.clone(),
            default_log: own.default_log.clone(),
            errors: errors.clone(),
            tracer: tracer.clone(),
            fallback: Arc::new(Fallback::new(own.fallback_mail.as_ref())?),
        };
        let context = Arc::new(Context {
            settings,
            only,
            datasources,
            layout,
            catalogue,
            directory,
            transports,
            graveyard,
            tracer,
            errors,
            monitor,
            falling_back: Mutex::default(),
            newer_frame_on: Mutex::default(),
            stop: CancellationToken::new(),
        });
        reporters.spawn(trace_writer.run(finish.clone()));
        reporters.spawn(warn_of_weak_servers(context.clone()));
        let (shared, finish) = (context.clone(), finish.clone());
        reporters.spawn(async move {
            shared
                .graveyard
                .fallback
                .run(&shared.transports.smtp, &shared.errors, &finish)
                .await
        });
        Ok(context)
    }
}

/// What the other CSF crates need of [`Notifier`] beyond its public API.
pub trait NotifierExt {
    /// A view of what the service does once it runs.
    fn monitor(&self) -> Monitor;
}

impl NotifierExt for Notifier {
    fn monitor(&self) -> Monitor {
        self.monitor.clone()
    }
}

fn report(errors: &ErrorLog, finish: &CancellationToken) -> Report {
    let (errors, finish) = (errors.clone(), finish.clone());
    Arc::new(move |finding| match finding.level() {
        // A last refresh may find the pools closed.
        _ if finish.is_cancelled() => {}
        FindingLevel::Error => errors.write_blocking(&[finding.message().into()]),
        _ => tracing::warn!("{}", csf_core::internal::text::one_line(finding.message())),
    })
}

/// A queue that is merely unreachable may come back; one that refuses us needs an operator.
async fn refuse_unusable_queues(layout: &Layout) -> Result<(), NotificationError> {
    let (messages, dead) = tokio::join!(layout.messages.prepare(), layout.dead.prepare());
    if dead.is_ok() {
        // Before the first lane, which could take the last of the room.
        let _ = layout.notification_broker.keep_reserve().await;
    }
    [messages, dead]
        .into_iter()
        .filter_map(Result::err)
        .find(|error| !error.is_retryable())
        .map_or(Ok(()), |error| Err(error.into()))
}

async fn warn_of_weak_servers(context: Arc<Context>) {
    let mut findings = Vec::new();
    for broker in [
        &context.layout.message_broker,
        &context.layout.notification_broker,
    ] {
        findings.extend(
            context
                .persist("check the queue", || broker.check())
                .await
                .unwrap_or_default(),
        );
    }
    findings.sort();
    findings.dedup();
    findings
        .iter()
        .for_each(|finding| tracing::warn!("{}", finding.message()));
}

/// A failure needs no word of its own: the sends that fail for the same cause report it.
async fn keep_reserve(context: Arc<Context>) -> Result<(), Stopped> {
    loop {
        context.sleep(RESERVE_REFILL).await?;
        let _ = context
            .unless_stopped(context.layout.notification_broker.keep_reserve())
            .await?;
    }
}

async fn tell_monitor(context: Arc<Context>) -> Result<(), Stopped> {
    context.wait_until(Context::has_tables).await?;
    context.monitor.set_working(true);
    context.stop.cancelled().await;
    context.monitor.set_working(false);
    Err(Stopped)
}

async fn forward_spool(context: Arc<Context>) -> Result<(), Stopped> {
    let mut is_failing = false;
    let observe = |outcome: &Result<(), csf_queue::QueueError>| {
        if let (Err(error), false) = (outcome, is_failing) {
            tracing::warn!("cannot forward from the spool: {}", describe(error));
        }
        is_failing = outcome.is_err();
    };
    match &context.layout.spool {
        Some(spool) => context.unless_stopped(spool.forward(observe)).await,
        None => context.unless_stopped(std::future::pending()).await,
    }
}

async fn wind_down<T: 'static>(mut tasks: JoinSet<T>) {
    let _ = tokio::time::timeout(GRACE, async { while tasks.join_next().await.is_some() {} }).await;
    tasks.shutdown().await;
}
