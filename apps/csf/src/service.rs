//! The service with all its parts: the notifier, the helpdesk, the watcher of jobs and the HTTP
//! server.

use csf_core::Settings;
use csf_helpdesk::Helpdesk;
use csf_jobs::internal::Watcher;
use csf_notification::internal::Tasks;
use csf_notification::{Counts, Notifier};
use csf_web::Server;
use std::time::Duration;
use tokio_util::sync::CancellationToken;

/// Each part limits its own stop to less than this. A part that takes longer is aborted.
const STOP_GRACE: Duration = Duration::from_secs(30);

pub(crate) struct Service {
    /// The notifier also has the transports that lie outside its crate.
    pub(crate) notifier: Notifier,
    pub(crate) helpdesk: Helpdesk,
    pub(crate) jobs: Watcher,
}

impl Service {
    pub(crate) fn new(settings: &Settings) -> anyhow::Result<Self> {
        let helpdesk = Helpdesk::new(settings)?;
        let case_code = &settings.notification.transport_codes.case;
        let notifier = Notifier::new(settings).transport(case_code, helpdesk.transport());
        Ok(Self {
            notifier,
            helpdesk,
            jobs: Watcher::new(settings)?,
        })
    }

    /// Runs all the parts until `signal` completes, or until one of them fails.
    pub(crate) async fn run(
        self,
        server: Option<Server>,
        signal: impl Future<Output = ()>,
    ) -> anyhow::Result<Counts> {
        let Self {
            notifier,
            helpdesk,
            jobs,
        } = self;
        let mut tasks = Tasks::<anyhow::Error>::new(CancellationToken::new());
        let stop = tasks.stop_token();
        tasks.spawn("the helpdesk", async move {
            Ok(helpdesk.run(stop.cancelled()).await?)
        });
        let stop = tasks.stop_token();
        tasks.spawn("the watcher of jobs", async move {
            jobs.run(stop.cancelled()).await;
            Ok(())
        });
        if let Some(server) = server {
            let stop = tasks.stop_token();
            tasks.spawn("the HTTP server", async move {
                server.run(stop.cancelled()).await;
                Ok(())
            });
        }

        let stop = tasks.stop_token();
        let mut watched = Ok(());
        let wait_for_end = async {
            watched = tasks.watch_during(signal).await;
            // The other parts stop at the same time as the notifier.
            stop.cancel();
        };
        let counts = notifier.run(wait_for_end).await;
        let stopped = tasks.stop(STOP_GRACE).await;
        watched.and(stopped)?;
        Ok(counts?)
    }
}
