//! The latest charts of the overview.
//!
//! Counting a million events takes longer than a page should. So each view starts a count in the
//! background, and shows the previous result if the new one is not ready in time.

use super::view::Chart;
use csf_core::Timestamp;
use csf_core::internal::lock;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::sync::oneshot;
use tokio::time::Instant;

/// A count that takes longer than this is followed by a cooldown of ten times its duration, so that
/// an open console does not keep the database busy.
const SLOW_COUNT: Duration = Duration::from_millis(180);
const MAX_COOLDOWN: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(super) struct CountedChart {
    pub(super) started_at: Timestamp,
    /// The chart, or the reason why the events could not be counted.
    pub(super) result: Result<Chart, String>,
}

/// One entry for each time range, by the range's name.
#[derive(Default)]
pub(crate) struct ChartCache {
    entries: Mutex<HashMap<&'static str, Entry>>,
}

#[derive(Clone, Default)]
struct Entry {
    latest: Arc<Mutex<Option<CountedChart>>>,
    /// Held during a count and its cooldown.
    busy: Arc<tokio::sync::Mutex<()>>,
}

impl ChartCache {
    /// Starts `count`, unless the range is being counted or cooling down, and waits for it until
    /// `deadline`. Returns the latest chart of the range, if there is one.
    pub(super) async fn refresh(
        &self,
        range: &'static str,
        deadline: Instant,
        count: impl Future<Output = Result<Chart, String>> + Send + 'static,
    ) -> Option<CountedChart> {
        let entry = lock(&self.entries).entry(range).or_default().clone();
        if let Ok(busy) = entry.busy.try_lock_owned() {
            let (done_sender, done) = oneshot::channel();
            let latest = entry.latest.clone();
            tokio::spawn(async move {
                let started_at = Timestamp::now();
                let result = count.await;
                *lock(&latest) = Some(CountedChart { started_at, result });
                let duration = Timestamp::now().since(started_at);
                if duration <= SLOW_COUNT {
                    // Unlock before reporting, so that the very next view counts again.
                    drop(busy);
                    let _ = done_sender.send(());
                    return;
                }
                let _ = done_sender.send(());
                tokio::time::sleep((10 * duration).min(MAX_COOLDOWN)).await;
                drop(busy);
            });
            let _ = tokio::time::timeout_at(deadline, done).await;
        }
        lock(&entry.latest).clone()
    }
}
