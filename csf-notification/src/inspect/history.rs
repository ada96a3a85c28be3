use super::{Inspector, Queues};
use crate::digest::{HELD_IN, Windows};
use crate::inspect::InspectorExt;
use crate::memory::recall;
use crate::{DeadFilter, DeadLetter, DeadLetterScan, NotificationError, TraceEntry};
use csf_core::describe;
use csf_core::internal::tables;
use csf_data_access::Datasource;
use csf_message_handling::internal::{NoticeExt, holds_event};
use csf_message_handling::{EventId, Lane, Notice};
use csf_queue::internal::{Frame, Kind};
use csf_queue::{Limits, Queue};
use serde::Serialize;
use std::time::Duration;

/// How far into each queue an event is looked for.
const SEARCHED_MESSAGES: usize = 20_000;

/// What became of an event. Success in a file or a table is recorded only there.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct History {
    /// The event.
    pub event_id: EventId,
    /// Its attempts, oldest first, and then those of the digests that took it.
    pub attempts: Vec<TraceEntry>,
    /// The lanes and queues in which it still waits.
    pub waiting_in: Vec<String>,
    /// Its dead letters.
    pub dead_letters: Vec<DeadLetter>,
    /// Whether the default event log, `arch_data`, has it.
    pub in_event_log: bool,
    /// What could not be searched.
    pub gaps: Vec<String>,
}

impl History {
    /// Whether nothing is known of the event.
    pub fn is_empty(&self) -> bool {
        self.attempts.is_empty()
            && self.waiting_in.is_empty()
            && self.dead_letters.is_empty()
            && !self.in_event_log
    }
}

impl Inspector {
    /// Looks for an event in the trace, the queues and the dead letters. An outage of one hides
    /// nothing in another.
    pub async fn history(&self, event_id: EventId) -> Result<History, NotificationError> {
        self.history_within(event_id, Duration::MAX).await
    }
}

/// Looking up an event's history against a time limit.
pub trait HistoryWithin {
    /// The queues have no index, so their search can be given a limit.
    fn history_within(
        &self,
        event_id: EventId,
        patience: Duration,
    ) -> impl Future<Output = Result<History, NotificationError>> + Send;
}

impl HistoryWithin for Inspector {
    async fn history_within(
        &self,
        event_id: EventId,
        patience: Duration,
    ) -> Result<History, NotificationError> {
        let (attempts, waiting_in, dead_letters, gaps) = Default::default();
        let mut history = History {
            event_id,
            attempts,
            waiting_in,
            dead_letters,
            in_event_log: false,
            gaps,
        };
        match tokio::time::timeout(patience, search_queues(&self.queues()?, &mut history)).await {
            Ok(outcome) => history
                .gaps
                .extend(outcome.err().map(|error| describe(&error))),
            Err(_) => history
                .gaps
                .push("the rest of the queues and the dead letters, for lack of time".into()),
        }
        let datasource = self
            .datasources
            .get(&self.settings.notification.datasource)?;
        match crate::trace::read(&datasource, event_id).await {
            Ok(attempts) => {
                (history.attempts, history.in_event_log) =
                    (attempts, is_in_event_log(&datasource, event_id).await)
            }
            Err(error) => history.gaps.push(describe(&error)),
        }
        if let Err(error) = follow_digests(&self.queues()?, &datasource, &mut history).await {
            history.gaps.push(describe(&error));
        }
        Ok(history)
    }
}

/// Adds what became of the digests that took the event.
async fn follow_digests(
    queues: &Queues,
    datasource: &Datasource,
    history: &mut History,
) -> Result<(), NotificationError> {
    for entry in history
        .attempts
        .clone()
        .iter()
        .filter(|entry| entry.outcome == "digested")
    {
        let Some(digest) = entry
            .reply
            .strip_prefix(HELD_IN)
            .and_then(|id| id.parse().ok())
        else {
            continue;
        };
        let lane = Lane::new(&entry.transport, &entry.distribution);
        if recall::<Windows>(&queues.0.digests(&lane)?)
            .await?
            .1
            .is_ok_and(|windows| windows.has_digest(digest))
        {
            history
                .waiting_in
                .push(format!("digest {digest} of {lane}"));
        }
        history
            .attempts
            .extend(crate::trace::read(datasource, digest).await?);
    }
    Ok(())
}

/// A site's own `arch_data` may have no ids.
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
    let layout = &queues.0;
    for (name, queue) in queues.all().await? {
        let lane = layout.lane_of(&queue).map(|lane| lane.to_string());
        if lane.is_some() || queue.name() == layout.messages.name() {
            match holds(&queue, history.event_id).await? {
                Some(true) => history.waiting_in.push(lane.unwrap_or(name)),
                Some(false) => {}
                None => history.gaps.push(format!(
                    "only the first {SEARCHED_MESSAGES} messages of {name} were searched"
                )),
            }
        }
    }
    history.waiting_in.dedup();
    let filter = DeadFilter {
        event_id: Some(history.event_id),
        ..DeadFilter::default()
    };
    let mut scan = DeadLetterScan::start(&layout.dead, &filter).await?;
    while let Some(page) = scan.next_page().await? {
        history.dead_letters.extend(page);
    }
    Ok(())
}

/// `None` if the queue is too deep to tell.
async fn holds(queue: &Queue, id: EventId) -> Result<Option<bool>, NotificationError> {
    let has_it = |body: &[u8]| match Frame::decode(body) {
        Ok(frame) if frame.kind() != Kind::Events => frame
            .records()
            .filter_map(Notice::decode)
            .any(|notice| notice.id() == id),
        _ => holds_event(body, id),
    };
    let (mut after, mut searched) = (0, 0);
    while searched < SEARCHED_MESSAGES {
        let page = queue.browse(after, Limits::up_to(500)).await?;
        let Some(last) = page.last() else {
            return Ok(Some(false));
        };
        if page.iter().any(|queued| has_it(queued.message().body())) {
            return Ok(Some(true));
        }
        (after, searched) = (last.sequence(), searched + page.len());
    }
    Ok(None)
}
