//! Making the parts of the service, and giving each task the parts that it needs.

use super::{Notifier, Role, housekeeping};
use crate::control::{Control, until_stopped};
use crate::dead::{AlertMail, DeadLetterWriter, FallbackLanes};
use crate::directory::{Directory, DirectorySource};
use crate::error::NotificationError;
use crate::error_log::{ErrorLog, LogEntry};
use crate::event_log::EventLog;
use crate::formatting::{self, FormatterContext};
use crate::lane_queue::Quota;
use crate::lanes::Lanes;
use crate::monitor::Monitor;
use crate::queues::QueueSet;
use crate::tasks::Tasks;
use crate::trace::{self, Tracer};
use crate::transports::{self, Dependencies, Transports};
use csf_core::{Fault, FindingLevel, Settings};
use csf_data_access::Datasources;
use csf_data_access::internal::{FindingReporter, Refresher, TableReader, Watched};
use csf_message_handling::internal::{Catalogue, CatalogueSource};
use csf_queue::internal::{BrokerExt, MessagingExt, OutboxExt};
use csf_queue::{Messaging, Outbox};
use std::sync::Arc;
use tokio_util::sync::CancellationToken;

pub(super) struct Parts {
    settings: Arc<Settings>,
    pub(super) control: Control,
    pub(super) datasources: Datasources,
    pub(super) queues: QueueSet,
    pub(super) tables: Tables,
    pub(super) transports: Arc<Transports>,
    dead_letters: Arc<DeadLetterWriter>,
    tracer: Tracer,
    monitor: Monitor,
}

/// The two snapshots of the steering tables.
#[derive(Clone)]
pub(super) struct Tables {
    catalogue: Watched<Catalogue>,
    directory: Watched<Directory>,
}

impl Tables {
    /// Starts from the last good copies on disk, and keeps both snapshots up to date.
    async fn watch(
        settings: &Settings,
        datasources: &Datasources,
        report: FindingReporter,
        tasks: &mut Tasks<NotificationError>,
    ) -> Result<Self, NotificationError> {
        let cached_in = |reader: TableReader, name: &str| {
            reader.cached_in(settings.notification.state_folder.join(name))
        };
        let datasource = datasources.get(&settings.notification.datasource)?;
        let catalogue = CatalogueSource::new(settings, datasources, cached_in)?;
        let directory =
            DirectorySource::new(datasource, |reader| cached_in(reader, "directory.json"));
        let refresh = settings.message_handling.refresh;
        let (catalogue, directory) = tokio::join!(
            Refresher::new(catalogue, report.clone()),
            Refresher::new(directory, report)
        );
        let tables = Self {
            catalogue: catalogue.watched(),
            directory: directory.watched(),
        };
        tasks.spawn_until_stopped("the catalogue's refresh", catalogue.run(refresh));
        tasks.spawn_until_stopped("the directory's refresh", directory.run(refresh));
        Ok(tables)
    }

    /// Returns true once every table that delivery needs has been read.
    pub(super) fn are_complete(&self) -> bool {
        self.catalogue.peek().is_complete() && self.directory.peek().is_complete
    }
}

impl Parts {
    /// Makes the parts, and starts the tasks that must outlast the workers.
    pub(super) async fn assemble(
        notifier: &Notifier,
        stop: CancellationToken,
        support: &mut Tasks<NotificationError>,
    ) -> Result<Self, NotificationError> {
        let settings = Arc::new(notifier.settings.clone());
        let notification = &settings.notification;
        let datasources = Datasources::new(&settings);
        let queues = QueueSet::new(&settings)?;
        let errors = ErrorLog::new(&notification.error_log);
        let control = Control::new(stop, errors.clone());
        let report = report_findings(errors.clone(), support.stop_token());
        let (tables, prepared) = tokio::join!(
            Tables::watch(&settings, &datasources, report, support),
            prepare_queues(&queues)
        );
        let tables = tables?;
        prepared?;

        let dependencies = Dependencies::new(&settings, &datasources, &tables.directory)?;
        let transports = Arc::new(transports::all(&dependencies, &notifier.custom_transports)?);
        let Dependencies { files, smtp, .. } = dependencies;
        let datasource = datasources.get(&notification.datasource)?;
        let (tracer, trace_writer) =
            trace::channel(datasource, notification.trace_retention, errors.clone());
        let alert_mail = Arc::new(AlertMail::new(notification.fallback_mail.as_ref())?);
        let fallback_lanes = FallbackLanes::new(
            queues.clone(),
            Quota::new(&settings),
            tables.directory.clone(),
            control.clone(),
            tracer.clone(),
        );
        let dead_letters = Arc::new(DeadLetterWriter {
            queue: queues.dead_letters.clone(),
            files,
            backup_file: notification.backup_file.clone(),
            default_log: notification.default_log.clone(),
            alert_mail: alert_mail.clone(),
            fallback_lanes,
            control: control.clone(),
            tracer: tracer.clone(),
            monitor: notifier.monitor.clone(),
        });

        let stop_trace = support.stop_token();
        support.spawn("the trace", async move {
            trace_writer.run(stop_trace).await;
            Ok(())
        });
        let stop_mail = support.stop_token();
        support.spawn("the fallback mail", async move {
            alert_mail.run(&smtp, &errors, &stop_mail).await;
            stop_mail.cancelled().await;
            smtp.close().await;
            Ok(())
        });
        let monitor = notifier.monitor.clone();
        Ok(Self {
            settings,
            control,
            datasources,
            queues,
            tables,
            transports,
            dead_letters,
            tracer,
            monitor,
        })
    }

    /// Starts to send the messages of applications that have ended between a commit and its
    /// sending.
    pub(super) fn start_outbox(
        &self,
        workers: &mut Tasks<NotificationError>,
    ) -> Result<Outbox, NotificationError> {
        let messaging =
            Messaging::with_broker(self.queues.message_broker.clone(), &self.settings.queue);
        let datasource = self
            .datasources
            .get(&self.settings.notification.datasource)?;
        let outbox = Outbox::without_task(&messaging, datasource);
        workers.spawn_until_stopped("the outbox", outbox.relay());
        Ok(outbox)
    }

    pub(super) fn start_workers(&self, only: Option<Role>, workers: &mut Tasks<NotificationError>) {
        if only != Some(Role::Notifier) {
            formatting::start(self.formatter_context(only), workers);
        }
        if only != Some(Role::Formatter) {
            workers.spawn("the lanes", self.lanes().run());
        }
        let control = || self.control.clone();
        if let Some(spool) = self.queues.spool.clone() {
            let forwarder = housekeeping::forward_spool(control(), spool);
            workers.spawn("the spool", until_stopped(forwarder));
        }
        let reserve =
            housekeeping::refill_reserve(control(), self.queues.notification_broker.clone());
        workers.spawn("the reserve", until_stopped(reserve));
        let server_check = housekeeping::warn_of_unsafe_servers(control(), self.queues.clone());
        workers.spawn("the check of the servers", until_stopped(server_check));
        if let Some(retention) = self.settings.notification.event_retention {
            let log = EventLog::new(&self.settings, &self.datasources);
            let deleting = housekeeping::delete_old_events(control(), log, retention);
            workers.spawn("the retention of events", until_stopped(deleting));
        }
        let readiness =
            housekeeping::report_readiness(control(), self.tables.clone(), self.monitor.clone());
        workers.spawn("the readiness report", until_stopped(readiness));
    }

    fn formatter_context(&self, only: Option<Role>) -> FormatterContext {
        FormatterContext {
            control: self.control.clone(),
            queues: self.queues.clone(),
            full_queue_name: format!(
                "{}.{}",
                self.settings.queue.prefix,
                self.queues.messages.name()
            ),
            quota: Quota::new(&self.settings),
            catalogue: self.tables.catalogue.clone(),
            directory: self.tables.directory.clone(),
            transports: only.is_none().then(|| self.transports.clone()),
            dead_letters: self.dead_letters.clone(),
            monitor: self.monitor.clone(),
        }
    }

    fn lanes(&self) -> Lanes {
        Lanes {
            settings: self.settings.clone(),
            control: self.control.clone(),
            queues: self.queues.clone(),
            catalogue: self.tables.catalogue.clone(),
            directory: self.tables.directory.clone(),
            transports: self.transports.clone(),
            dead_letters: self.dead_letters.clone(),
            tracer: self.tracer.clone(),
            monitor: self.monitor.clone(),
        }
    }
}

/// Logs what is wrong in the steering tables.
fn report_findings(errors: ErrorLog, stopped: CancellationToken) -> FindingReporter {
    const MESSAGE: &str = "the steering tables have a problem";
    Arc::new(move |finding| match finding.level() {
        // A last refresh may find the pools closed.
        _ if stopped.is_cancelled() => {}
        FindingLevel::Error => errors.write_blocking(&[LogEntry::new(MESSAGE, finding.message())]),
        _ => tracing::warn!(error = finding.message(), "{MESSAGE}"),
    })
}

/// Fails only if a queue refuses us, which needs an operator. An unreachable queue may come back.
async fn prepare_queues(queues: &QueueSet) -> Result<(), NotificationError> {
    let (messages, dead_letters) =
        tokio::join!(queues.messages.prepare(), queues.dead_letters.prepare());
    if dead_letters.is_ok() {
        // This comes before the first lane, which could take the last of the room.
        let _ = queues.notification_broker.refill_reserve().await;
    }
    for result in [messages, dead_letters] {
        if let Err(error) = result
            && !error.is_retryable()
        {
            return Err(error.into());
        }
    }
    Ok(())
}
