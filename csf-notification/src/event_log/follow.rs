//! Finding the events that have reached the log since the last look.
//!
//! The log is ordered by the events' own times, and an event can arrive after a later one. So each
//! look covers the last few minutes again, and skips the events that it has returned before.

use super::EventLog;
use super::logged_event::LoggedEvent;
use super::search::{EventFilter, Order};
use csf_core::Timestamp;
use csf_data_access::DataAccessError;
use std::collections::BTreeSet;
use std::time::Duration;

/// An event that arrives later than this after its own time is missed.
const MAX_LATENESS: Duration = Duration::from_secs(5 * 60);
/// With more events than this in that time, the looks cover less time.
const MAX_REMEMBERED: usize = 20_000;

/// Follows the log, as `tail -f` follows a file.
#[derive(Debug)]
pub struct Follower {
    log: EventLog,
    filter: EventFilter,
    /// The time and the id of each event that has been returned.
    seen: BTreeSet<(Option<Timestamp>, String)>,
}

impl Follower {
    /// Starts to follow. The events that are in the log already count as seen.
    ///
    /// # Errors
    ///
    /// Fails if the table cannot be read.
    pub async fn start(log: EventLog, filter: EventFilter) -> Result<Self, DataAccessError> {
        let mut follower = Self {
            log,
            filter,
            seen: BTreeSet::new(),
        };
        while follower.look().await?.len() == MAX_REMEMBERED {}
        Ok(follower)
    }

    /// Keeps an event that the caller has got in another way from being returned.
    pub fn mark_seen(&mut self, event: &LoggedEvent) {
        if event.time >= self.filter.since {
            self.seen.insert((event.time, event.id.clone()));
        }
    }

    /// Returns up to 20,000 new events, the oldest first.
    ///
    /// # Errors
    ///
    /// Fails if the table cannot be read. The next call then finds the same events.
    pub async fn look(&mut self) -> Result<Vec<LoggedEvent>, DataAccessError> {
        let now = Timestamp::now();
        let mut since = self.filter.since.max(Some(now - MAX_LATENESS));
        if let Some((time, _)) = self.seen.iter().nth_back(MAX_REMEMBERED) {
            since = since.max((*time).min(Some(now)));
        }
        self.filter.since = since;
        self.seen = self.seen.split_off(&(since, String::new()));

        let limit = self.seen.len() + MAX_REMEMBERED;
        let found = self
            .log
            .search(&self.filter, Order::OldestFirst, None, limit, Duration::MAX)
            .await?;
        let is_new = |event: &LoggedEvent| self.seen.insert((event.time, event.id.clone()));
        Ok(found
            .events
            .into_iter()
            .filter(is_new)
            .take(MAX_REMEMBERED)
            .collect())
    }
}
