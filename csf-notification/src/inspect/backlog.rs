use crate::NotificationError;
use crate::queues::Layout;
use csf_core::internal::text::same_name;
use csf_core::{Settings, Timestamp};
use csf_message_handling::Notice;
use csf_message_handling::internal::{NoticeExt, Spool, raised_json};
use csf_queue::internal::{Frame, Kind};
use csf_queue::{Backlog, Message, Queue, Subscription};
use serde::Serialize;

/// The name under which the spool is listed.
const SPOOL: &str = "spool";

/// What waits in one queue.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct QueueState {
    /// The queue's name.
    pub queue: String,
    /// The lane that it belongs to, such as `EM/OPS`.
    pub lane: Option<String>,
    /// Its messages. One message holds one event or several hundred.
    pub depth: u64,
    /// Their size.
    pub bytes: u64,
    /// When the oldest was stored.
    pub oldest: Option<Timestamp>,
    /// How long ago that was.
    pub oldest_age_seconds: Option<u64>,
}

impl QueueState {
    fn new(
        queue: String,
        lane: Option<String>,
        Backlog {
            depth,
            bytes,
            oldest,
            ..
        }: Backlog,
    ) -> Self {
        Self {
            queue,
            lane,
            depth,
            bytes,
            oldest,
            oldest_age_seconds: oldest.map(|oldest| Timestamp::now().since(oldest).as_secs()),
        }
    }
}

impl From<Subscription> for QueueState {
    fn from(
        Subscription {
            topic,
            client_id,
            backlog,
            ..
        }: Subscription,
    ) -> Self {
        Self::new(
            format!(
                "topic:{topic} for {}",
                client_id.as_deref().unwrap_or("a passing receiver")
            ),
            None,
            backlog,
        )
    }
}

/// All queues of an installation, on either broker, and this machine's spool.
#[derive(Debug, Clone)]
pub struct Queues(pub(super) Layout);

impl Queues {
    /// It connects when it is first used.
    pub fn new(settings: &Settings) -> Result<Self, NotificationError> {
        Ok(Self(Layout::new(settings)?))
    }

    fn spool(&self) -> Option<&Queue> {
        self.0.spool.as_ref().and_then(Spool::existing_queue)
    }

    /// The queue of this name, or the queues of a lane such as `EM/OPS`, in any letter case.
    pub async fn find(&self, name: &str) -> Result<Vec<Queue>, NotificationError> {
        let all = self.all().await?;
        let exact = all.iter().any(|(known, _)| known == name);
        let is_meant = |(known, queue): &&(String, Queue)| match exact {
            true => known == name,
            false => {
                same_name(known, name)
                    || self
                        .0
                        .lane_of(queue)
                        .is_some_and(|lane| same_name(&lane.to_string(), name))
            }
        };
        let found: Vec<_> = all
            .iter()
            .filter(is_meant)
            .map(|(_, queue)| queue.clone())
            .collect();
        let problem = || {
            format!(
                "there is no queue or lane {name}, or nothing has waited in it yet; `csf queue list` names them"
            )
        };
        if found.is_empty() {
            Err(NotificationError::NotFound { problem: problem() })
        } else {
            Ok(found)
        }
    }

    /// The events in one of the pipeline's own messages, each as a JSON object; `None` for any
    /// other message.
    pub fn events_in(message: &Message) -> Option<Vec<String>> {
        let frame = Frame::decode(message.body()).ok()?;
        let formatted = |record| {
            let mut json = String::new();
            Notice::decode(record)
                .map(|notice| notice.write_json(&mut json))
                .map(|()| json)
        };
        match frame.kind() {
            Kind::Events => frame.records().map(raised_json).collect(),
            Kind::Notices => frame.records().map(formatted).collect(),
            Kind::Addressed | Kind::Dead => {
                frame.records().skip(1).take(1).map(formatted).collect()
            }
            Kind::Memory => None,
        }
    }

    fn named(&self, name: &str) -> Result<Queue, NotificationError> {
        match self.spool() {
            Some(spool) if name == SPOOL => Ok(spool.clone()),
            _ => Ok(self.0.named(name)?),
        }
    }

    pub(super) async fn all(&self) -> Result<Vec<(String, Queue)>, NotificationError> {
        let mut queues = self.0.message_broker.queues().await?;
        queues.extend(
            self.0
                .notification_broker
                .queues()
                .await?
                .into_iter()
                .chain([self.0.messages.clone()]),
        );
        let names: std::collections::BTreeSet<_> = queues.iter().map(Queue::name).collect();
        let names = self.spool().map(|_| SPOOL).into_iter().chain(names);
        names
            .map(|name| Ok((name.to_owned(), self.named(name)?)))
            .collect()
    }

    /// The state of each queue that exists.
    pub async fn list(&self) -> Result<Vec<QueueState>, NotificationError> {
        let mut states = Vec::new();
        for (name, queue) in self.all().await? {
            states.push(QueueState::new(
                name,
                self.0.lane_of(&queue).map(|lane| lane.to_string()),
                queue.backlog().await?,
            ));
        }
        Ok(states)
    }
}
