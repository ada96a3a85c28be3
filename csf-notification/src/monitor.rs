//! What a running service has done, for metrics and the console.

use csf_core::Timestamp;
use csf_core::internal::lock;
use csf_message_handling::internal::LaneExt;
use csf_message_handling::{Lane, Notice};
use serde::Serialize;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

/// What one run of the service has done.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Counts {
    /// Events that the formatter took from the message queue, and that passed the gate.
    pub accepted: u64,
    /// Events that the level gate stopped in the formatter.
    pub filtered: u64,
    /// Events with no route.
    pub unrouted: u64,
    /// Deliveries: one for each event, lane and recipient.
    pub delivered: u64,
    /// Attempts that failed and will be made again.
    pub retried: u64,
    /// New dead letters.
    pub dead: u64,
    /// Deliveries that a silence held back.
    pub silenced: u64,
    /// Events that went into a digest.
    pub digested: u64,
}

/// What one lane has done in this process.
#[derive(Debug, Clone, Default)]
pub struct LaneActivity {
    /// The lane's counts. Those that only the formatter keeps stay 0.
    pub counts: Counts,
    /// A histogram: the number of deliveries in each bucket of [`LATENCIES`](Self::LATENCIES).
    pub latencies: [u64; Self::LATENCIES.len()],
    /// The sum of all latencies, each from the event's own time to its delivery.
    pub seconds: f64,
    /// The time and the error of the lane's latest failure.
    pub last_error: Option<(Timestamp, String)>,
}

impl LaneActivity {
    /// The upper bound of each bucket, in seconds.
    pub const LATENCIES: [f64; 10] = [
        0.005,
        0.02,
        0.1,
        0.5,
        2.0,
        10.0,
        60.0,
        600.0,
        3600.0,
        f64::INFINITY,
    ];
}

/// A view of one [`Notifier`](crate::Notifier) from outside.
#[derive(Debug, Clone, Default)]
pub struct Monitor {
    shared: Arc<Shared>,
}

#[derive(Debug, Default)]
struct Shared {
    /// What happens before there is a lane is under [`Lane::unrouted`].
    lanes: Mutex<BTreeMap<Lane, LaneActivity>>,
    is_working: AtomicBool,
}

impl Monitor {
    fn update(&self, lane: &Lane, change: impl FnOnce(&mut LaneActivity)) {
        let mut lanes = lock(&self.shared.lanes);
        match lanes.get_mut(lane) {
            Some(activity) => change(activity),
            None => change(lanes.entry(lane.clone()).or_default()),
        }
    }

    pub(crate) fn count(&self, lane: &Lane, add: impl FnOnce(&mut Counts)) {
        self.update(lane, |activity| add(&mut activity.counts));
    }

    /// Counts what happens before an event has a lane.
    pub(crate) fn count_overall(&self, add: impl FnOnce(&mut Counts)) {
        self.count(&Lane::unrouted(), add);
    }

    pub(crate) fn count_failure(&self, lane: &Lane, error: &str, add: impl FnOnce(&mut Counts)) {
        self.update(lane, |activity| {
            add(&mut activity.counts);
            activity.last_error = Some((Timestamp::now(), error.into()));
        });
    }

    pub(crate) fn count_delivered(&self, lane: &Lane, notices: &[Notice<'_>]) {
        let now = Timestamp::now().as_micros();
        self.update(lane, |activity| {
            activity.counts.delivered += notices.len() as u64;
            for notice in notices {
                let seconds = now.saturating_sub(notice.time().as_micros()).max(0) as f64 / 1e6;
                let bucket = LaneActivity::LATENCIES.partition_point(|bound| *bound < seconds);
                activity.seconds += seconds;
                activity.latencies[bucket] += 1;
            }
        });
    }

    pub(crate) fn set_working(&self, is_working: bool) {
        self.shared.is_working.store(is_working, Relaxed);
    }

    /// Returns true if the service has its tables and is not stopping.
    pub fn is_working(&self) -> bool {
        self.shared.is_working.load(Relaxed)
    }

    /// Returns the activity of each lane that the service knows.
    pub fn lanes(&self) -> BTreeMap<Lane, LaneActivity> {
        lock(&self.shared.lanes).clone()
    }

    /// Returns the counts of all lanes together.
    pub fn counts(&self) -> Counts {
        let mut sum = Counts::default();
        for LaneActivity { counts, .. } in lock(&self.shared.lanes).values() {
            sum.accepted += counts.accepted;
            sum.filtered += counts.filtered;
            sum.unrouted += counts.unrouted;
            sum.delivered += counts.delivered;
            sum.retried += counts.retried;
            sum.dead += counts.dead;
            sum.silenced += counts.silenced;
            sum.digested += counts.digested;
        }
        sum
    }
}
