//! Stores reports on their queue, or in the spool while NATS does not answer.

use crate::JobError;
use crate::report::Report;
use csf_core::internal::KnownSettings;
use csf_core::{Settings, Timestamp};
use csf_message_handling::internal::Spool;
use csf_queue::{Broker, Message, Queue};
use std::time::Duration;

/// A job waits for its last report, so NATS gets less time here than it does for an event.
const NATS_TIMEOUT: Duration = Duration::from_millis(700);

/// The way from this machine to the queue of reports.
#[derive(Debug, Clone)]
pub struct Reporter {
    broker: Broker,
    pub(crate) queue: Queue,
    pub(crate) spool: Option<Spool>,
}

fn message_of(report: &Report) -> Message {
    Message::new(serde_json::to_vec(report).unwrap_or_default()).with_id(report.id.to_string())
}

impl Reporter {
    /// Makes a handle, which connects when it is first used.
    ///
    /// # Errors
    ///
    /// Fails if `[jobs]` has an unknown key.
    pub fn new(settings: &Settings) -> Result<Self, JobError> {
        settings.require_known(&["jobs"])?;
        let broker = Broker::new(&settings.queue);
        let mut spool_settings = settings.clone();
        spool_settings.message_handling.queue = settings.jobs.queue.clone();
        Ok(Self {
            queue: broker.queue(&settings.jobs.queue)?,
            spool: Spool::new(&spool_settings, &broker)?,
            broker,
        })
    }

    /// Stores a report durably, and returns true if it went to the queue and not to the spool.
    ///
    /// # Errors
    ///
    /// Fails if neither of the two takes the report.
    pub async fn send(&self, report: &Report) -> Result<bool, JobError> {
        let now = Timestamp::now();
        let send = self.queue.send(message_of(report));
        let Some(spool) = &self.spool else {
            send.await?;
            return Ok(true);
        };
        // A refusal leads to the spool too, since a job can do nothing about one.
        if let Ok(Ok(())) = tokio::time::timeout(NATS_TIMEOUT, send).await {
            return Ok(true);
        }
        let spooled = Report {
            spooled_at: Some(now),
            ..report.clone()
        };
        spool.queue().send(message_of(&spooled)).await?;
        Ok(false)
    }

    /// Moves the reports that wait in the spool to NATS.
    pub(crate) async fn forward(&self) -> Result<(), JobError> {
        let Some(spool) = &self.spool else {
            return Ok(());
        };
        while let Some(queue) = spool.existing_queue()
            && queue.backlog().await?.depth > 0
        {
            spool.forward_batch().await?;
        }
        Ok(())
    }

    /// Disconnects.
    pub async fn close(&self) {
        if let Some(spool) = &self.spool {
            spool.close().await;
        }
        self.broker.close().await;
    }
}
