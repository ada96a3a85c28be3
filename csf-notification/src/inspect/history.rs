//! `csf trace`: what has become of one event.

use super::backlog::{ListedQueue, Queues};
use super::inspector::{Inspector, InspectorExt};
use crate::dead::{DeadFilter, DeadLetter, DeadLetterScan};
use crate::digest::Windows;
use crate::error::NotificationError;
use crate::lane_state;
use crate::trace::{self, Outcome, TraceEntry};
use csf_core::describe;
use csf_core::internal::tables;
use csf_data_access::Datasource;
use csf_message_handling::internal::{NoticeExt, holds_event};
use csf_message_handling::{EventId, Lane, Notice};
use csf_queue::internal::{Frame, FrameKind};
use csf_queue::{Limits, Queue};
use serde::Serialize;
use std::time::Duration;

/// The search of one queue ends after this many messages.
const MAX_SEARCHED_MESSAGES: usize = 20_000;
const MESSAGES_PER_PAGE: usize = 500;

/// What has become of an event. A success in a file or a table is recorded only there.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct History {
    /// The event's id.
    pub event_id: EventId,
    /// The event's attempts, oldest first, and then those of the digests that took it.
    pub attempts: Vec<TraceEntry>,
    /// The lanes and queues in which the event still waits.
    pub waiting_in: Vec<String>,
    /// The event's dead letters.
    pub dead_letters: Vec<DeadLetter>,
    /// Whether the default event log, `arch_data`, has the event.
    pub in_event_log: bool,
    /// What could not be searched.
    pub gaps: Vec<String>,
}

impl History {
    fn new(event_id: EventId) -> Self {
        Self {
            event_id,
            attempts: Vec::new(),
            waiting_in: Vec::new(),
            dead_letters: Vec::new(),
            in_event_log: false,
            gaps: Vec::new(),
        }
    }

    /// Returns true if nothing is known of the event.
    pub fn is_empty(&self) -> bool {
        self.attempts.is_empty()
            && self.waiting_in.is_empty()
            && self.dead_letters.is_empty()
            && !self.in_event_log
    }
}

impl Inspector {
    /// Looks for an event in the trace, the queues and the dead letters.
    ///
    /// # Errors
    ///
    /// Fails if the settings name an unknown datasource or an invalid queue. An outage is listed in
    /// [`History::gaps`], and the other places are still searched.
    pub async fn history(&self, event_id: EventId) -> Result<History, NotificationError> {
        self.history_within(event_id, Duration::MAX).await
    }
}

/// Looks up an event's history within a time limit.
pub trait HistoryWithin {
    /// Does what [`Inspector::history`] does. The time limit applies to the search of the queues,
    /// which have no index.
    ///
    /// # Errors
    ///
    /// Fails where [`Inspector::history`] does.
    fn history_within(
        &self,
        event_id: EventId,
        time_limit: Duration,
    ) -> impl Future<Output = Result<History, NotificationError>> + Send;
}

impl HistoryWithin for Inspector {
    async fn history_within(
        &self,
        event_id: EventId,
        time_limit: Duration,
    ) -> Result<History, NotificationError> {
        let queues = self.queues()?;
        let datasource = self
            .datasources
            .get(&self.settings.notification.datasource)?;
        let mut history = History::new(event_id);
        match tokio::time::timeout(time_limit, search_queues(&queues, &mut history)).await {
            Ok(Ok(())) => {}
            Ok(Err(error)) => history.gaps.push(describe(&error)),
            Err(_) => {
                let gap = "the rest of the queues and the dead letters, for lack of time";
                history.gaps.push(gap.into());
            }
        }
        match trace::read(&datasource, event_id).await {
            Ok(attempts) => {
                history.attempts = attempts;
                history.in_event_log = is_in_event_log(&datasource, event_id).await;
            }
            Err(error) => history.gaps.push(describe(&error)),
        }
        if let Err(error) = follow_digests(&queues, &datasource, &mut history).await {
            history.gaps.push(describe(&error));
        }
        Ok(history)
    }
}

/// Adds what has become of the digests that took the event.
async fn follow_digests(
    queues: &Queues,
    datasource: &Datasource,
    history: &mut History,
) -> Result<(), NotificationError> {
    for entry in history.attempts.clone() {
        let Some(Outcome::Digested {
            digest: Some(digest),
        }) = entry.parsed_outcome()
        else {
            continue;
        };
        let lane = Lane::new(&entry.transport, &entry.distribution);
        let windows: Option<Windows> = lane_state::read(&queues.set.digest_slot(&lane)?).await?;
        if windows.is_some_and(|windows| windows.has_digest(digest)) {
            history
                .waiting_in
                .push(format!("digest {digest} of {lane}"));
        }
        history
            .attempts
            .extend(trace::read(datasource, digest).await?);
    }
    Ok(())
}

/// An error counts as false, because a site's own `arch_data` may have no `event_id` column.
async fn is_in_event_log(datasource: &Datasource, id: EventId) -> bool {
    let rows = async {
        let mut connection = datasource.connect().await?;
        let table = connection.table(tables::EVENT_LOG.name()).await?;
        connection
            .select(&table, &[("event_id", id.to_string().into())])
            .await
    };
    rows.await.is_ok_and(|rows| !rows.is_empty())
}

async fn search_queues(queues: &Queues, history: &mut History) -> Result<(), NotificationError> {
    for ListedQueue { name, lane, queue } in queues.all().await? {
        let holds_events = lane.is_some() || queue.name() == queues.set.messages.name();
        if !holds_events {
            continue;
        }
        match search_queue(&queue, history.event_id).await? {
            Search::Found => history.waiting_in.push(lane.unwrap_or(name)),
            Search::NotFound => {}
            Search::TooDeep => history.gaps.push(format!(
                "only the first {MAX_SEARCHED_MESSAGES} messages of {name} were searched"
            )),
        }
    }
    // A lane has two queues, and the event may be in both.
    history.waiting_in.dedup();

    let filter = DeadFilter {
        event_id: Some(history.event_id),
        ..DeadFilter::default()
    };
    let mut scan = DeadLetterScan::start(&queues.set.dead_letters, &filter).await?;
    while let Some(page) = scan.next_page().await? {
        history.dead_letters.extend(page);
    }
    Ok(())
}

enum Search {
    Found,
    NotFound,
    TooDeep,
}

async fn search_queue(queue: &Queue, id: EventId) -> Result<Search, NotificationError> {
    let mut after = 0;
    let mut searched = 0;
    while searched < MAX_SEARCHED_MESSAGES {
        let page = queue
            .browse(after, Limits::up_to(MESSAGES_PER_PAGE))
            .await?;
        let Some(last) = page.last() else {
            return Ok(Search::NotFound);
        };
        if page
            .iter()
            .any(|queued| contains_event(queued.message().body(), id))
        {
            return Ok(Search::Found);
        }
        after = last.sequence();
        searched += page.len();
    }
    Ok(Search::TooDeep)
}

fn contains_event(body: &[u8], id: EventId) -> bool {
    match Frame::decode(body) {
        Ok(frame) if frame.kind() != FrameKind::Events => {
            let mut notices = frame.records().filter_map(Notice::decode);
            notices.any(|notice| notice.id() == id)
        }
        _ => holds_event(body, id),
    }
}
