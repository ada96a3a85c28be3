//! An immutable snapshot that a background task replaces whole.

use arc_swap::ArcSwap;
use csf_core::{Finding, Timestamp};
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

/// Where the snapshots of a [`Watched`] come from.
pub trait Source: Send + 'static {
    /// What readers see.
    type Snapshot: Send + Sync + 'static;

    /// Reads the source again, and returns true if anything changed.
    fn read(&mut self) -> impl Future<Output = bool> + Send;

    /// Returns the start time of the last read that fully succeeded. Only a source whose readers
    /// call [`Watched::catch_up`] needs this.
    fn as_of(&self) -> Option<Timestamp> {
        None
    }

    /// Builds a snapshot of what was last read, and adds the problems in it to `findings`.
    fn snapshot(&mut self, findings: &mut Vec<Finding>) -> Self::Snapshot;
}

/// A callback that receives each finding when it first appears.
pub type FindingReporter = Arc<dyn Fn(&Finding) + Send + Sync>;

/// Reports findings as `tracing` warnings.
pub fn report_to_log() -> FindingReporter {
    Arc::new(|finding| tracing::warn!(error = finding.message(), "found a problem in the tables"))
}

/// The latest snapshot of a [`Source`].
#[derive(Debug)]
pub struct Watched<T> {
    current: Arc<ArcSwap<T>>,
    requests: mpsc::Sender<CatchUpRequest>,
}

const MAX_QUEUED_REQUESTS: usize = 64;

/// Asks the background task to read, unless it has started a read after `since`.
struct CatchUpRequest {
    since: Timestamp,
    /// Receives [`Source::as_of`].
    reply_to: oneshot::Sender<Option<Timestamp>>,
}

/// Takes snapshots, and reports each finding that the previous snapshot did not have.
struct NewFindings {
    report: FindingReporter,
    reported: HashSet<Finding>,
}

impl NewFindings {
    fn take_snapshot<S: Source>(&mut self, source: &mut S) -> Arc<S::Snapshot> {
        let mut findings = Vec::new();
        let snapshot = source.snapshot(&mut findings);
        for finding in &findings {
            if !self.reported.contains(finding) {
                (self.report)(finding);
            }
        }
        self.reported = findings.into_iter().collect();
        Arc::new(snapshot)
    }
}

impl<T> Clone for Watched<T> {
    fn clone(&self) -> Self {
        Self {
            current: self.current.clone(),
            requests: self.requests.clone(),
        }
    }
}

/// The work that keeps a [`Watched`] up to date.
pub struct Refresher<S: Source> {
    source: S,
    reporter: NewFindings,
    last_read_at: Timestamp,
    watched: Watched<S::Snapshot>,
    incoming: mpsc::Receiver<CatchUpRequest>,
}

impl<S: Source> Refresher<S> {
    /// Reads the source once.
    pub async fn new(mut source: S, report: FindingReporter) -> Self {
        let mut reporter = NewFindings {
            report,
            reported: HashSet::new(),
        };
        let last_read_at = Timestamp::now();
        source.read().await;
        let current = Arc::new(ArcSwap::new(reporter.take_snapshot(&mut source)));
        let (requests, incoming) = mpsc::channel(MAX_QUEUED_REQUESTS);
        Self {
            source,
            reporter,
            last_read_at,
            watched: Watched { current, requests },
            incoming,
        }
    }

    /// Returns a handle to the snapshots.
    pub fn watched(&self) -> Watched<S::Snapshot> {
        self.watched.clone()
    }

    /// Keeps reading so that a change shows within `refresh`, until the last handle is dropped.
    pub async fn run(mut self, refresh: Duration) {
        let Watched { current, requests } = self.watched;
        drop(requests);
        // The rest of `refresh` is left for the read itself.
        let period = refresh * 3 / 4;
        let mut due = Instant::now() + period;
        loop {
            let request = match tokio::time::timeout_at(due, self.incoming.recv()).await {
                Ok(Some(request)) => Some(request),
                Ok(None) => return,
                Err(_elapsed) => None,
            };
            let is_already_answered = request
                .as_ref()
                .is_some_and(|request| request.since < self.last_read_at);
            if Instant::now() >= due || !is_already_answered {
                self.last_read_at = Timestamp::now();
                due = Instant::now() + period;
                if self.source.read().await {
                    current.store(self.reporter.take_snapshot(&mut self.source));
                }
                // A slow read must not be followed at once by the next one.
                due = due.max(Instant::now() + period / 2);
            }
            if let Some(request) = request {
                let _ = request.reply_to.send(self.source.as_of());
            }
        }
    }
}

impl<T: Send + Sync + 'static> Watched<T> {
    /// Reads once, and runs the [`Refresher`] in a task of its own. This suits a library's handle,
    /// which has no service to watch that task.
    pub async fn start(
        source: impl Source<Snapshot = T>,
        refresh: Duration,
        report: FindingReporter,
    ) -> Self {
        let refresher = Refresher::new(source, report).await;
        let watched = refresher.watched();
        tokio::spawn(refresher.run(refresh));
        watched
    }

    /// Returns the current snapshot without taking a lock. Hold the guard only briefly.
    #[inline]
    pub fn peek(&self) -> arc_swap::Guard<Arc<T>> {
        self.current.load()
    }

    /// Returns the current snapshot.
    pub fn get(&self) -> Arc<T> {
        self.current.load_full()
    }

    /// Reads the source again, unless a read has started after `since`. Returns true if the
    /// snapshot is now at least as recent as `since`.
    pub async fn catch_up(&self, since: Timestamp) -> bool {
        let (reply_to, reply) = oneshot::channel();
        let request = CatchUpRequest { since, reply_to };
        if self.requests.send(request).await.is_err() {
            return false;
        }
        reply.await.is_ok_and(|as_of| as_of >= Some(since))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Default)]
    struct Counter {
        reads: u32,
    }

    impl Source for Counter {
        type Snapshot = u32;

        async fn read(&mut self) -> bool {
            self.reads += 1;
            true
        }

        fn snapshot(&mut self, _: &mut Vec<Finding>) -> u32 {
            self.reads
        }
    }

    #[tokio::test]
    async fn requests_that_need_no_read_do_not_hold_up_the_refresh() {
        let long_ago = Timestamp::from_micros(0);
        let started = Instant::now();
        let refresh = Duration::from_millis(200);
        let watched = Watched::start(Counter::default(), refresh, report_to_log()).await;
        while *watched.get() < 3 {
            assert!(
                !watched.catch_up(long_ago).await,
                "this source never says how recent it is"
            );
            assert!(started.elapsed() < Duration::from_secs(60));
        }
    }
}
