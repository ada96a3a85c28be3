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

    /// Reads again, and says whether anything changed.
    fn read(&mut self) -> impl Future<Output = bool> + Send;

    /// When the last read that fully succeeded began, for a source whose readers need to know.
    fn as_of(&self) -> Option<Timestamp> {
        None
    }

    /// Builds a snapshot of what was last read, with what is wrong in it.
    fn snapshot(&mut self) -> (Self::Snapshot, Vec<Finding>);
}

/// Is told of each finding when it first appears.
pub type Report = Arc<dyn Fn(&Finding) + Send + Sync>;

/// Reports findings as `tracing` warnings.
pub fn report_to_log() -> Report {
    Arc::new(|finding| tracing::warn!("{}", csf_core::internal::text::one_line(finding.message())))
}

/// The latest snapshot of a [`Source`]. Its task ends with the last clone.
#[derive(Debug)]
pub struct Watched<T> {
    current: Arc<ArcSwap<T>>,
    requests: mpsc::Sender<(Timestamp, oneshot::Sender<Option<Timestamp>>)>,
}

impl<T> Clone for Watched<T> {
    fn clone(&self) -> Self {
        Self {
            current: self.current.clone(),
            requests: self.requests.clone(),
        }
    }
}

impl<T: Send + Sync + 'static> Watched<T> {
    /// Reads once, then keeps reading so that a change shows within `refresh`.
    pub async fn start(
        mut source: impl Source<Snapshot = T>,
        refresh: Duration,
        report: Report,
    ) -> Self {
        let mut reported = HashSet::new();
        let mut build = move |(snapshot, findings): (T, Vec<Finding>)| {
            findings
                .iter()
                .filter(|finding| !reported.contains(*finding))
                .for_each(|finding| report(finding));
            reported = findings.into_iter().collect();
            Arc::new(snapshot)
        };
        let mut read_at = Timestamp::now();
        source.read().await;
        let current = Arc::new(ArcSwap::new(build(source.snapshot())));
        let (requests, mut asked) =
            mpsc::channel::<(Timestamp, oneshot::Sender<Option<Timestamp>>)>(64);
        let shared = current.clone();
        tokio::spawn(async move {
            // The rest of `refresh` is for the reading itself.
            let period = refresh * 3 / 4;
            let mut due = Instant::now() + period;
            loop {
                let request = match tokio::time::timeout_at(due, asked.recv()).await {
                    Ok(None) => return,
                    request => request.ok().flatten(),
                };
                if Instant::now() >= due
                    || request.as_ref().is_none_or(|(since, _)| *since >= read_at)
                {
                    (read_at, due) = (Timestamp::now(), Instant::now() + period);
                    if source.read().await {
                        shared.store(build(source.snapshot()));
                    }
                    due = due.max(Instant::now() + period / 2);
                }
                request
                    .into_iter()
                    .for_each(|(_, asker)| _ = asker.send(source.as_of()));
            }
        });
        Self { current, requests }
    }

    /// The snapshot in force, for a moment's use. It takes no lock.
    #[inline]
    pub fn peek(&self) -> arc_swap::Guard<Arc<T>> {
        self.current.load()
    }

    /// The snapshot in force.
    pub fn get(&self) -> Arc<T> {
        self.current.load_full()
    }

    /// Reads again unless it has tried since `since`, and says whether the snapshot is now as
    /// recent as that.
    pub async fn catch_up(&self, since: Timestamp) -> bool {
        let (asker, answered) = oneshot::channel();
        self.requests.send((since, asker)).await.is_ok()
            && answered.await.is_ok_and(|as_of| as_of >= Some(since))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Counter(u32);

    impl Source for Counter {
        type Snapshot = u32;

        async fn read(&mut self) -> bool {
            self.0 += 1;
            true
        }

        fn snapshot(&mut self) -> (u32, Vec<Finding>) {
            (self.0, Vec::new())
        }
    }

    #[tokio::test]
    async fn requests_that_need_no_read_do_not_hold_up_the_refresh() {
        let (long_ago, started) = (Timestamp::from_micros(0), Instant::now());
        let watched = Watched::start(Counter(0), Duration::from_millis(200), report_to_log()).await;
        while *watched.get() < 3 {
            assert!(
                !watched.catch_up(long_ago).await,
                "this source never says how recent it is"
            );
            assert!(started.elapsed() < Duration::from_secs(60));
        }
    }
}
