//! Which queue is where.

use csf_core::Settings;
use csf_message_handling::Lane;
use csf_message_handling::internal::{LaneExt, Spool};
use csf_queue::internal::{BrokerExt, QueueExt, Slot};
use csf_queue::{Broker, Queue, QueueError};

#[derive(Debug, Clone)]
pub(crate) struct Layout {
    pub(crate) message_broker: Broker,
    pub(crate) notification_broker: Broker,
    pub(crate) spool: Option<Spool>,
    pub(crate) messages: Queue,
    pub(crate) dead: Queue,
    base: String,
}

impl Layout {
    pub(crate) fn new(settings: &Settings) -> Result<Self, QueueError> {
        let message_broker = Broker::new(&settings.queue);
        let notification_broker = match &settings.queue.notification_url {
            Some(url) if url.expose() != settings.queue.url.expose() => {
                let mut own = settings.queue.clone();
                own.url = url.clone();
                Broker::new(&own)
            }
            _ => message_broker.clone(),
        };
        let base = settings.notification.queue.clone();
        Ok(Self {
            spool: Spool::new(settings, &message_broker)?,
            messages: message_broker.queue(&settings.message_handling.queue)?,
            dead: notification_broker
                .queue(&format!("{base}.dead"))?
                .using_reserve(),
            message_broker,
            notification_broker,
            base,
        })
    }

    /// Where a lane's frames wait.
    pub(crate) fn frames(&self, lane: &Lane) -> Result<Queue, QueueError> {
        self.notification_broker.queue(&lane.queue_name(&self.base))
    }

    /// Where a lane's deliveries wait once they are addressed to one recipient.
    pub(crate) fn addressed(&self, lane: &Lane) -> Result<Queue, QueueError> {
        self.notification_broker
            .queue(&format!("{}.each", lane.queue_name(&self.base)))
    }

    /// Where a lane's notifiers remember something together.
    pub(crate) fn slot(&self, lane: &Lane, what: &str) -> Result<Slot, QueueError> {
        self.notification_broker
            .slot(&format!("{}.{what}", lane.queue_name(&self.base)))
    }

    pub(crate) fn digests(&self, lane: &Lane) -> Result<Slot, QueueError> {
        self.slot(lane, "digests")
    }

    pub(crate) fn lane_of(&self, queue: &Queue) -> Option<Lane> {
        Lane::of_queue(&self.base, queue.name())
    }

    /// The queues of all lanes that have one, each lane's frames before its addressed deliveries.
    pub(crate) async fn lane_queues(&self) -> Result<Vec<(Lane, Queue)>, QueueError> {
        let queues = self.notification_broker.queues().await?;
        Ok(queues
            .into_iter()
            .filter_map(|queue| Some((self.lane_of(&queue)?, queue)))
            .collect())
    }

    /// Where events wait to be formatted, in the order in which they pass through.
    pub(crate) fn before_formatting(&self) -> impl Iterator<Item = &Queue> {
        self.spool
            .as_ref()
            .and_then(Spool::existing_queue)
            .into_iter()
            .chain([&self.messages])
    }

    /// Any queue, on the broker that its name belongs to.
    pub(crate) fn named(&self, name: &str) -> Result<Queue, QueueError> {
        let is_ours = name
            .strip_prefix(&self.base)
            .is_some_and(|rest| rest.starts_with('.'));
        if is_ours {
            &self.notification_broker
        } else {
            &self.message_broker
        }
        .queue(name)
    }

    pub(crate) async fn close(&self) {
        let spool = async {
            if let Some(spool) = &self.spool {
                spool.close().await;
            }
        };
        let brokers = async {
            self.notification_broker.close().await;
            self.message_broker.close().await;
        };
        tokio::join!(spool, brokers);
    }
}
