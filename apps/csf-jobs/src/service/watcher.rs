//! Feeds the jobs' states with reports, with the site file and with the time. Every notifier runs a
//! watcher, and the lock of the store makes each change happen once.

use super::state::{Effects, JobState};
use super::store::{Store, key_of};
use crate::JobError;
use crate::report::{Report, check_name, plain_text};
use crate::reporter::Reporter;
use csf_core::internal::tables::JOB_RUNS;
use csf_core::internal::text::truncate;
use csf_core::{Settings, Timestamp, describe};
use csf_data_access::DataAccessError;
use csf_data_access::internal::ConnectionExt;
use csf_queue::{Delivery, Limits, Queued};
use std::time::{Duration, Instant};

/// How many reports or jobs one transaction takes.
const BATCH: usize = 200;
const POLL_INTERVAL: Duration = Duration::from_secs(1);
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(50);
const RETENTION_INTERVAL: Duration = Duration::from_secs(600);
const RUNS_PER_DELETE: u64 = 1000;
/// After an outage of the queue, the spools of other machines get this long to empty.
const SETTLE_TIME: Duration = Duration::from_secs(8);
const MAX_WAIT_FOR_EMPTY_QUEUE: Duration = Duration::from_secs(60);
/// How long a run until drained waits for each step.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_TEXT_BYTES: usize = 1000;
const MAX_SETTINGS: usize = 8;

/// The part of the service that watches jobs.
#[derive(Debug)]
pub struct Watcher {
    store: Store,
    reports: Reporter,
    refresh: Duration,
    run_retention: Duration,
    /// The declared jobs as this watcher last copied them into the states.
    fingerprint: Option<u64>,
    next_wake: Option<Timestamp>,
    has_seen_reports: bool,
    refresh_at: Instant,
    delete_at: Instant,
    /// Nothing is called missed or silent before this.
    settled_at: Instant,
    /// Since when a job has been due while reports were waiting.
    behind_since: Option<Instant>,
}

/// Reads a report, and returns it with the time at which it was made.
fn read(queued: &Queued, now: Timestamp) -> Result<(Report, Timestamp), csf_core::Cause> {
    let mut report: Report = serde_json::from_slice(queued.message().body())?;
    check_name(&report.job)?;
    // Any program may write to the queue, and a text that the database refuses would block it.
    let output = std::mem::take(&mut report.output);
    report.set_output(output.as_bytes());
    report.settings.truncate(MAX_SETTINGS);
    for text in [&mut report.host, &mut report.detail] {
        *text = plain_text(&truncate(text, MAX_TEXT_BYTES));
    }
    let at = queued.time().min(now).min(report.spooled_at.unwrap_or(now));
    Ok((report, at))
}

impl Watcher {
    /// Makes a watcher, which connects when it runs.
    ///
    /// # Errors
    ///
    /// Fails if `[jobs]` has an unknown key, or the settings name an unknown datasource.
    pub fn new(settings: &Settings) -> Result<Self, JobError> {
        let now = Instant::now();
        Ok(Self {
            store: Store::new(settings)?,
            reports: Reporter::new(settings)?,
            refresh: settings.message_handling.refresh,
            run_retention: settings.jobs.run_retention,
            fingerprint: None,
            next_wake: None,
            has_seen_reports: false,
            refresh_at: now,
            delete_at: now,
            settled_at: now,
            behind_since: None,
        })
    }

    /// Runs until `stop` completes. It outlasts outages, and logs the start of each.
    pub async fn run(mut self, stop: impl Future<Output = ()>) {
        let reports = self.reports.clone();
        let forward = async {
            loop {
                // The watcher logs an outage of the queue.
                let _ = reports.forward().await;
                tokio::time::sleep(POLL_INTERVAL).await;
            }
        };
        let watch = async {
            let mut was_failing = false;
            loop {
                let until_wake = self.next_wake.map(|wake| wake.since(Timestamp::now()));
                let wait = until_wake
                    .unwrap_or(POLL_INTERVAL)
                    .clamp(MIN_POLL_INTERVAL, POLL_INTERVAL);
                let outcome = self.step(wait).await;
                if let Err(error) = &outcome {
                    if !was_failing {
                        tracing::warn!(error = describe(error), "cannot watch the jobs");
                    }
                    tokio::time::sleep(POLL_INTERVAL).await;
                }
                was_failing = outcome.is_err();
            }
        };
        tokio::select! {
            () = stop => {}
            () = forward => {}
            () = watch => {}
        }
        self.close().await;
    }

    /// Takes the reports that are waiting, and raises what is due. It leaves the events in the
    /// outbox. After a failure, the rest of the work stays for a later run.
    pub async fn drain(mut self) {
        // The notifier waits out an outage itself, so this only makes sure that none holds it up
        // here.
        let reach = async {
            self.store.datasource.connect().await?;
            self.reports.forward().await
        };
        let is_reachable = matches!(tokio::time::timeout(DRAIN_TIMEOUT, reach).await, Ok(Ok(())));
        if !is_reachable {
            return;
        }
        loop {
            match tokio::time::timeout(10 * DRAIN_TIMEOUT, self.step(Duration::ZERO)).await {
                Ok(Ok(true)) => continue,
                Ok(Ok(false)) => {}
                Ok(Err(error)) => tracing::warn!(error = describe(&error), "cannot watch the jobs"),
                Err(_) => tracing::warn!("cannot watch the jobs in time"),
            }
            return self.close().await;
        }
    }

    async fn close(&self) {
        let close = async {
            tokio::join!(
                self.reports.close(),
                self.store.messaging.close(),
                self.store.datasource.close()
            )
        };
        let _ = tokio::time::timeout(DRAIN_TIMEOUT, close).await;
    }

    /// Waits up to `wait` for reports, and does what is due. Returns true if it changed anything.
    async fn step(&mut self, wait: Duration) -> Result<bool, JobError> {
        if Instant::now() >= self.refresh_at {
            match self.refresh().await {
                // A site that has not migrated yet has no jobs.
                Err(JobError::DataAccess(DataAccessError::NoTable { .. })) => {}
                outcome => outcome?,
            }
            self.refresh_at = Instant::now() + self.refresh;
        }
        let received = self.receive(wait).await;
        let deliveries =
            received.inspect_err(|_| self.settled_at = Instant::now() + SETTLE_TIME)?;
        let mut has_changed = !deliveries.is_empty();
        if has_changed {
            // A run right after `csf apply` must be judged by the new settings. After a failure,
            // dropping the deliveries returns them to the queue.
            self.refresh().await?;
            self.take_reports(&deliveries).await?;
            Delivery::ack_all(deliveries).await?;
        }
        if self.next_wake.is_some_and(|wake| wake <= Timestamp::now())
            && Instant::now() >= self.settled_at
        {
            has_changed |= self.pass_time().await?;
        }
        Ok(has_changed)
    }

    /// Receiving would create the queue, which a site with no jobs should not have.
    async fn receive(&mut self, wait: Duration) -> Result<Vec<Delivery>, JobError> {
        let queue = &self.reports.queue;
        self.has_seen_reports = self.has_seen_reports || queue.backlog().await?.depth > 0;
        if !self.has_seen_reports {
            tokio::time::sleep(wait).await;
            return Ok(Vec::new());
        }
        Ok(queue.receive(Limits::up_to(BATCH).wait(wait)).await?)
    }

    async fn refresh(&mut self) -> Result<(), JobError> {
        let mut connection = self.store.datasource.connect().await?;
        let fingerprint = self.store.fingerprint(&mut connection).await?;
        self.next_wake = self.store.next_wake(&mut connection).await?;
        if Instant::now() >= self.delete_at {
            let cutoff = Timestamp::now() - self.run_retention;
            if connection
                .delete_before(&JOB_RUNS, cutoff, RUNS_PER_DELETE)
                .await?
                < RUNS_PER_DELETE
            {
                self.delete_at = Instant::now() + RETENTION_INTERVAL.min(self.run_retention);
            }
        }
        drop(connection);
        if self.fingerprint != Some(fingerprint) {
            self.copy_declared_jobs().await?;
            self.fingerprint = Some(fingerprint);
        }
        Ok(())
    }

    async fn copy_declared_jobs(&mut self) -> Result<(), JobError> {
        let now = Timestamp::now();
        let mut transaction = self.store.begin().await?;
        let mut declared = self.store.declared(&mut transaction).await?;
        let mut changes = Vec::new();
        for job in self.store.states(&mut transaction, "", &[]).await? {
            let settings = declared
                .remove(&key_of(&job.name))
                .unwrap_or_default()
                .settings;
            if job.declared != settings {
                changes.push((job, settings));
            }
        }
        changes.extend(
            declared
                .into_values()
                .map(|new| (JobState::new(&new.name), new.settings)),
        );
        for (mut job, settings) in changes {
            let mut effects = Effects::default();
            job.declare(settings, now, &mut effects);
            self.store.save(&mut transaction, &job, effects).await?;
            if job.is_obsolete() {
                self.store.delete(&mut transaction, job).await?;
            }
        }
        self.commit(transaction).await
    }

    async fn take_reports(&mut self, deliveries: &[Delivery]) -> Result<(), JobError> {
        let now = Timestamp::now();
        let mut transaction = self.store.begin().await?;
        for delivery in deliveries {
            let (report, at) = match read(delivery.queued(), now) {
                Ok(read) => read,
                Err(error) => {
                    tracing::warn!(
                        error = describe(error.as_ref()),
                        "a message on the queue of the jobs is not a report, and is dropped"
                    );
                    continue;
                }
            };
            let mut effects = Effects::default();
            let mut job = match self.store.state(&mut transaction, &report.job).await? {
                Some(job) => job,
                None => JobState::new(report.job.trim()),
            };
            let known = self.store.run_of(&mut transaction, &report).await?;
            job.take(&report, at, known.as_ref(), &mut effects);
            self.store.save(&mut transaction, &job, effects).await?;
        }
        self.commit(transaction).await
    }

    /// Returns a time such that every report from before it has been taken.
    async fn caught_up_to(&mut self) -> Result<Option<Timestamp>, JobError> {
        let now = Timestamp::now();
        if let Some(spool) = self
            .reports
            .spool
            .as_ref()
            .and_then(|spool| spool.existing_queue())
            && spool.backlog().await?.depth > 0
        {
            return Ok(None);
        }
        let Some(oldest) = self.reports.queue.backlog().await?.oldest else {
            self.behind_since = None;
            return Ok(Some(now));
        };
        // A report that has come from a spool is older than its place in the queue says, so an
        // empty queue is worth waiting for. A busy queue may never be empty, though.
        let behind_since = self.behind_since.get_or_insert_with(Instant::now);
        Ok((behind_since.elapsed() > MAX_WAIT_FOR_EMPTY_QUEUE).then_some(oldest.min(now)))
    }

    async fn pass_time(&mut self) -> Result<bool, JobError> {
        let Some(time) = self.caught_up_to().await? else {
            return Ok(false);
        };
        let mut transaction = self.store.begin().await?;
        let clauses = format!("WHERE {{wake_at}} <= $1 ORDER BY {{wake_at}} LIMIT {BATCH}");
        let jobs = self
            .store
            .states(&mut transaction, &clauses, &[time.into()])
            .await?;
        let has_changed = !jobs.is_empty();
        for mut job in jobs {
            let mut effects = Effects::default();
            job.pass_time(time, &mut effects);
            self.store.save(&mut transaction, &job, effects).await?;
        }
        self.commit(transaction).await?;
        Ok(has_changed)
    }

    /// The notifier's outbox then sends the events within a second.
    async fn commit(
        &mut self,
        mut transaction: csf_data_access::Transaction,
    ) -> Result<(), JobError> {
        self.next_wake = self.store.next_wake(&mut transaction).await?;
        Ok(transaction.commit().await?)
    }
}
