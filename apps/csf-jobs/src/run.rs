//! One run of a job. A thread of its own reports it, so that nothing in CSF can hold the job up.

use crate::JobError;
use crate::report::{Kind, Report, check_name};
use crate::reporter::Reporter;
use csf_core::internal::text::truncate;
use csf_core::{Settings, SettingsError};
use csf_message_handling::EventId;
use std::sync::mpsc;
use std::time::{Duration, Instant};
use tokio::sync::oneshot;
use tokio::time::timeout;

/// The end of a run also says when it started, so a run that is this short needs only one report.
const START_DELAY: Duration = Duration::from_millis(100);
const ALIVE_INTERVAL: Duration = Duration::from_secs(60);
const FORWARD_RETRY_DELAY: Duration = Duration::from_secs(2);
/// The longest wait for the last report, which keeps the whole delay of a job under two seconds.
const END_TIMEOUT: Duration = Duration::from_millis(1700);
/// How long a run that has ended helps to empty the spool, and then how long it disconnects.
const TIDY_TIMEOUT: Duration = Duration::from_millis(300);
const MAX_REASON_BYTES: usize = 1000;

/// A run of a job, from its start to its end.
///
/// A run that is dropped, also by a panic, counts as failed. A run whose process is killed counts
/// as hanging five minutes later. It works with or without an async runtime. Ending it blocks until
/// the report is stored, for two seconds at most.
#[derive(Debug)]
#[must_use = "a run that is dropped counts as failed"]
pub struct Run {
    /// What all reports of the run have in common.
    template: Report,
    started: Instant,
    /// This is `None` once the run has ended.
    thread: Option<Thread>,
}

#[derive(Debug)]
struct Thread {
    last_report: oneshot::Sender<Report>,
    /// Gets one result, and is closed when the thread has disconnected.
    result: mpsc::Receiver<Result<(), JobError>>,
}

fn report_now(template: &Report, kind: Kind, started: Instant) -> Report {
    Report {
        id: EventId::generate(),
        kind,
        elapsed_ms: started.elapsed().as_millis().try_into().ok(),
        ..template.clone()
    }
}

impl Run {
    /// Starts a run of the job with this name, and returns at once. A job that is not known yet is
    /// registered by this.
    ///
    /// # Errors
    ///
    /// Fails if the name is empty, is longer than 100 bytes or has a control character, or if no
    /// thread can be started. It does not fail because a queue or a database is down.
    pub fn start(settings: &Settings, job: &str) -> Result<Self, JobError> {
        let settings = settings.clone();
        Self::start_with(job, Vec::new(), move || Ok(settings))
    }

    /// Starts a run that brings settings for its job. `load` is called on the run's thread.
    pub(crate) fn start_with(
        job: &str,
        job_settings: Vec<(String, String)>,
        load: impl FnOnce() -> Result<Settings, SettingsError> + Send + 'static,
    ) -> Result<Self, JobError> {
        check_name(job)?;
        let mut template = Report::new(job, Kind::Alive);
        template.run = Some(template.id);
        template.host = hostname::get().unwrap_or_default().to_string_lossy().into();
        template.settings = job_settings;
        let started = Instant::now();
        let (last_report, ended) = oneshot::channel();
        let (reply_to, result) = mpsc::channel();
        let alive = template.clone();
        let report = move || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .map_err(JobError::NoThread);
            let outcome = runtime.and_then(|runtime| {
                runtime.block_on(async {
                    let reporter = Reporter::new(&load()?)?;
                    let is_on_queue = report_until_end(&reporter, &alive, started, ended).await?;
                    let _ = reply_to.send(Ok(()));
                    if is_on_queue {
                        let _ = timeout(TIDY_TIMEOUT, reporter.forward()).await;
                    }
                    let _ = timeout(TIDY_TIMEOUT, reporter.close()).await;
                    Ok(())
                })
            });
            if outcome.is_err() {
                let _ = reply_to.send(outcome);
            }
        };
        std::thread::Builder::new()
            .name("csf-run".into())
            .spawn(report)
            .map_err(JobError::NoThread)?;
        Ok(Self {
            template,
            started,
            thread: Some(Thread {
                last_report,
                result,
            }),
        })
    }

    /// Ends the run as a success.
    ///
    /// # Errors
    ///
    /// Fails if the report has not been stored.
    pub fn succeed(mut self) -> Result<(), JobError> {
        self.end(Kind::Success, "", b"")
    }

    /// Ends the run as a failure. The event shows the first 1,000 bytes of `reason`.
    ///
    /// # Errors
    ///
    /// Fails if the report has not been stored.
    pub fn fail(mut self, reason: impl std::fmt::Display) -> Result<(), JobError> {
        self.end(Kind::Failure, &reason.to_string(), b"")
    }

    pub(crate) fn end(&mut self, kind: Kind, detail: &str, output: &[u8]) -> Result<(), JobError> {
        let Some(Thread {
            last_report,
            result,
        }) = self.thread.take()
        else {
            return Ok(());
        };
        let deadline = Instant::now() + END_TIMEOUT;
        let mut report = report_now(&self.template, kind, self.started);
        report.detail = truncate(detail, MAX_REASON_BYTES).into();
        report.set_output(output);
        // If the thread has ended already, its result says why.
        let _ = last_report.send(report);
        result
            .recv_timeout(END_TIMEOUT)
            .unwrap_or(Err(JobError::TimedOut))?;
        let _ = result.recv_timeout(deadline.saturating_duration_since(Instant::now()));
        Ok(())
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        let reason = if std::thread::panicking() {
            "the program panicked"
        } else {
            "the run was dropped before it had succeeded"
        };
        let _ = self.end(Kind::Failure, reason, b"");
    }
}

/// Says every minute that the run is alive, and then sends its last report.
async fn report_until_end(
    reporter: &Reporter,
    template: &Report,
    started: Instant,
    ended: oneshot::Receiver<Report>,
) -> Result<bool, JobError> {
    let keep_alive = async {
        tokio::time::sleep(START_DELAY).await;
        loop {
            let next_report_at = tokio::time::Instant::now() + ALIVE_INTERVAL;
            // A report that is lost here is made up for by the next one.
            let _ = reporter
                .send(&report_now(template, Kind::Alive, started))
                .await;
            let forward = async {
                while reporter.forward().await.is_err() {
                    tokio::time::sleep(FORWARD_RETRY_DELAY).await;
                }
            };
            let _ = tokio::time::timeout_at(next_report_at, forward).await;
            tokio::time::sleep_until(next_report_at).await;
        }
    };
    tokio::select! {
        biased;
        last = ended => reporter.send(&last.map_err(|_| JobError::TimedOut)?).await,
        never = keep_alive => never,
    }
}
