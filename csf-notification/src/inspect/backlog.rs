//! What waits in the queues.

use crate::error::NotificationError;
use crate::queues::QueueSet;
use csf_core::internal::text::same_name;
use csf_core::{Settings, Timestamp};
use csf_message_handling::Notice;
use csf_message_handling::internal::{NoticeExt, Spool, event_record_json};
use csf_queue::internal::{Frame, FrameKind};
use csf_queue::{Backlog, Message, Queue, Subscription};
use serde::Serialize;
use std::collections::BTreeSet;

/// The name under which the spool is listed.
const SPOOL: &str = "spool";

/// What waits in one queue.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct QueueState {
    /// The queue's name.
    pub queue: String,
    /// The lane that the queue belongs to, such as `EM/OPS`.
    pub lane: Option<String>,
    /// The number of messages. One message holds one event or several hundred.
    pub depth: u64,
    /// The size of the messages.
    pub bytes: u64,
    /// When the oldest message was stored.
    pub oldest: Option<Timestamp>,
    /// The age of the oldest message.
    pub oldest_age_seconds: Option<u64>,
}

impl QueueState {
    fn new(queue: String, lane: Option<String>, backlog: &Backlog) -> Self {
        Self {
            queue,
            lane,
            depth: backlog.depth,
            bytes: backlog.bytes,
            oldest: backlog.oldest,
            oldest_age_seconds: backlog
                .oldest
                .map(|oldest| Timestamp::now().since(oldest).as_secs()),
        }
    }
}

impl From<Subscription> for QueueState {
    fn from(subscription: Subscription) -> Self {
        let receiver = subscription
            .client_id
            .as_deref()
            .unwrap_or("a temporary receiver");
        let name = format!("topic:{} for {receiver}", subscription.topic);
        Self::new(name, None, &subscription.backlog)
    }
}

/// A queue as an operator sees it.
pub(super) struct ListedQueue {
    pub(super) name: String,
    pub(super) lane: Option<String>,
    pub(super) queue: Queue,
}

/// All the queues of an installation, on either broker, and this machine's spool.
#[derive(Debug, Clone)]
pub struct Queues {
    pub(super) set: QueueSet,
}

impl Queues {
    /// Prepares to connect. The first use makes the connection.
    ///
    /// # Errors
    ///
    /// Fails if the settings give a queue an invalid name.
    pub fn new(settings: &Settings) -> Result<Self, NotificationError> {
        Ok(Self {
            set: QueueSet::new(settings)?,
        })
    }

    /// Returns the queue of this name, or the queues of a lane such as `EM/OPS`, in any letter
    /// case.
    ///
    /// # Errors
    ///
    /// Fails if there is no such queue or lane, or if a broker cannot be reached.
    pub async fn find(&self, name: &str) -> Result<Vec<Queue>, NotificationError> {
        let mut found = self.all().await?;
        if found.iter().any(|listed| listed.name == name) {
            found.retain(|listed| listed.name == name);
        } else {
            let is_meant = |known: &String| same_name(known, name);
            found.retain(|listed| {
                is_meant(&listed.name) || listed.lane.as_ref().is_some_and(is_meant)
            });
        }
        if found.is_empty() {
            let problem = format!(
                "there is no queue or lane {name}, or nothing has waited in it yet; \
                 `csf queue list` names them"
            );
            return Err(NotificationError::NotFound { problem });
        }
        Ok(found.into_iter().map(|listed| listed.queue).collect())
    }

    /// Returns the state of each queue that exists.
    ///
    /// # Errors
    ///
    /// Fails if a broker cannot be reached.
    pub async fn list(&self) -> Result<Vec<QueueState>, NotificationError> {
        let mut states = Vec::new();
        for ListedQueue { name, lane, queue } in self.all().await? {
            states.push(QueueState::new(name, lane, &queue.backlog().await?));
        }
        Ok(states)
    }

    /// Returns each event of a frame as a JSON object, or `None` if the message has no such frame.
    pub fn events_in(message: &Message) -> Option<Vec<String>> {
        let frame = Frame::decode(message.body()).ok()?;
        let notice_json = |record| {
            let mut json = String::new();
            Notice::decode(record)?.write_json(&mut json);
            Some(json)
        };
        match frame.kind() {
            FrameKind::Events => frame.records().map(event_record_json).collect(),
            FrameKind::Notices => frame.records().map(notice_json).collect(),
            // The first record holds the address or the reason, and the second holds the event.
            FrameKind::Addressed | FrameKind::DeadLetter => {
                frame.records().skip(1).take(1).map(notice_json).collect()
            }
            FrameKind::LaneState => None,
        }
    }

    /// Returns the spool, and then the other queues in the order of their names.
    pub(super) async fn all(&self) -> Result<Vec<ListedQueue>, NotificationError> {
        let mut queues = self.set.message_broker.queues().await?;
        queues.extend(self.set.notification_broker.queues().await?);
        queues.push(self.set.messages.clone());
        let names: BTreeSet<_> = queues.iter().map(Queue::name).collect();

        let mut all = Vec::new();
        if let Some(spool) = self.set.spool.as_ref().and_then(Spool::existing_queue) {
            all.push(self.listed(SPOOL, spool.clone()));
        }
        for name in names {
            all.push(self.listed(name, self.set.named(name)?));
        }
        Ok(all)
    }

    fn listed(&self, name: &str, queue: Queue) -> ListedQueue {
        ListedQueue {
            name: name.into(),
            lane: self.set.lane_of(&queue).map(|lane| lane.to_string()),
            queue,
        }
    }
}
