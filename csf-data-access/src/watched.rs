//! An immutable snapshot that a background task replaces whole.

use arc_swap::ArcSwap;
use csf_core::{Finding, Timestamp};
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{mpsc, oneshot};

/// Where the snapshots of a [`Watched`] come from.
pub trait Source: Send + 'static {
    /// What readers see.
    type Snapshot: Send + Sync + 'static;

    /// Reads again, and says whether anything changed.
    fn read(&mut self) -> impl Future<Output = bool> + Send;

    /// Builds a snapshot of what was last read, with what is wrong in it.
    fn snapshot(&mut self) -> (Self::Snapshot, Vec<Finding>);
}

/// Is told of each finding when it first appears.
pub type Report = Arc<dyn Fn(&Finding) + Send + Sync>;

/// Reports findings as `tracing` warnings.
pub fn report_to_log() -> Report {
    Arc::new(|finding| tracing::warn!("{}", csf_core::text::one_line(finding.message())))
}

/// The latest snapshot of a [`Source`]. Its task ends with the last clone.
#[derive(Debug)]
pub struct Watched<T> {
    current: Arc<ArcSwap<T>>,
    requests: mpsc::Sender<(Timestamp, oneshot::Sender<()>)>,
}

impl<T> Clone for Watched<T> {
    fn clone(&self) -> Self {
        Self { current: self.current.clone(), requests: self.requests.clone() }
    }
}

impl<T: Send + Sync + 'static> Watched<T> {
    /// Reads once, then keeps reading so that a change shows within `refresh`.
    pub async fn start(mut source: impl Source<Snapshot = T>, refresh: Duration, report: Report) -> Self {
        let mut reported = HashSet::new();
        let mut build = move |(snapshot, findings): (T, Vec<Finding>)| {
            findings.iter().filter(|finding| !reported.contains(*finding)).for_each(|finding| report(finding));
            reported = findings.into_iter().collect();
            Arc::new(snapshot)
        };
        let mut read_at = Timestamp::now();
        source.read().await;
        let current = Arc::new(ArcSwap::new(build(source.snapshot())));
        let (requests, mut asked) = mpsc::channel::<(Timestamp, oneshot::Sender<()>)>(64);
        let shared = current.clone();
        tokio::spawn(async move {
            loop {
                // The rest of `refresh` is for the reading itself.
                let asker = match tokio::time::timeout(refresh * 3 / 4, asked.recv()).await {
                    Ok(None) => return,
                    Ok(Some((since, _answered))) if since < read_at => continue,
                    Ok(Some((_, asker))) => Some(asker),
                    Err(_) => None,
                };
                read_at = Timestamp::now();
                if source.read().await {
                    shared.store(build(source.snapshot()));
                }
                drop(asker);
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

    /// The snapshot after a read that started later than `since`, whether or not that read succeeded.
    pub async fn read_since(&self, since: Timestamp) -> Arc<T> {
        let (asker, answered) = oneshot::channel();
        if self.requests.send((since, asker)).await.is_ok() {
            let _ = answered.await;
        }
        self.get()
    }
}
