//! Calls `heartbeat.url` while events are getting through, so that a service elsewhere can raise
//! the alarm when they are not.

use crate::monitor::Monitor;
use crate::queues::QueueSet;
use csf_clients::internal::{Endpoint, TlsFiles};
use csf_core::settings::HeartbeatSettings;
use csf_core::{Cause, Settings, SettingsError, Timestamp, describe};
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(10);
const STARTUP_POLL_INTERVAL: Duration = Duration::from_millis(200);

pub(super) struct Heartbeat {
    endpoint: Endpoint,
    settings: HeartbeatSettings,
    job_queue: String,
}

impl Heartbeat {
    /// Returns `None` if no URL is set.
    pub(super) fn new(settings: &Settings) -> Result<Option<Self>, SettingsError> {
        let Some(url) = settings.heartbeat.url()? else {
            return Ok(None);
        };
        let endpoint = Endpoint::new(
            url.expose(),
            "text/plain",
            [],
            &TlsFiles::default(),
            TIMEOUT,
        );
        Ok(Some(Self {
            endpoint: endpoint.map_err(|setting| setting.in_section("heartbeat"))?,
            settings: settings.heartbeat.clone(),
            job_queue: settings.jobs.queue.clone(),
        }))
    }

    /// Runs until the future is dropped. Of several failures in a row, only the first is logged.
    pub(super) async fn run(self, queues: QueueSet, monitor: Monitor) {
        let mut was_failing = false;
        loop {
            while !monitor.is_working() {
                tokio::time::sleep(STARTUP_POLL_INTERVAL).await;
            }
            let outcome = self.beat(&queues).await;
            if !was_failing && let Err(error) = &outcome {
                tracing::warn!(
                    error = describe(error.as_ref()),
                    "the heartbeat has stopped"
                );
            }
            was_failing = outcome.is_err();
            tokio::time::sleep(self.settings.interval).await;
        }
    }

    async fn beat(&self, queues: &QueueSet) -> Result<(), Cause> {
        let lanes = queues
            .lane_queues()
            .await?
            .into_iter()
            .map(|(_, queue)| queue);
        let mut all = Vec::from_iter(queues.before_formatting().cloned().chain(lanes));
        all.push(queues.named(&self.job_queue)?);
        for queue in all {
            let oldest = queue.backlog().await?.oldest;
            if oldest.is_some_and(|oldest| Timestamp::now().since(oldest) > self.settings.max_delay)
            {
                return Err(format!(
                    "{} is behind by more than heartbeat.max_delay",
                    queue.name()
                )
                .into());
            }
        }
        let response = self.endpoint.request(reqwest::Method::GET).send().await;
        let response = response.map_err(|error| self.endpoint.describe_error(error))?;
        if !response.status().is_success() {
            return Err(self.endpoint.describe_response(response).await.into());
        }
        Ok(())
    }
}
