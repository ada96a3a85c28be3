//! The queues of an installation: what each is called, and which broker has it.

use csf_core::Settings;
use csf_message_handling::Lane;
use csf_message_handling::internal::{LaneExt, Spool};
use csf_queue::internal::{BrokerExt, QueueExt, Slot};
use csf_queue::{Broker, Queue, QueueError};

#[derive(Debug, Clone)]
pub(crate) struct QueueSet {
    pub(crate) message_broker: Broker,
    pub(crate) notification_broker: Broker,
    pub(crate) spool: Option<Spool>,
    /// The events that wait for the formatter.
    pub(crate) messages: Queue,
    pub(crate) dead_letters: Queue,
    /// The first part of the name of each lane's queue.
    base_name: String,
}

impl QueueSet {
    pub(crate) fn new(settings: &Settings) -> Result<Self, QueueError> {
        let message_broker = Broker::new(&settings.queue);
        let notification_broker = match &settings.queue.notification_url {
            Some(url) if url.expose() != settings.queue.url.expose() => {
                let mut queue_settings = settings.queue.clone();
                queue_settings.url = url.clone();
                Broker::new(&queue_settings)
            }
            _ => message_broker.clone(),
        };
        let base_name = settings.notification.queue.clone();
        let dead_letters = notification_broker.queue(&format!("{base_name}.dead"))?;
        Ok(Self {
            spool: Spool::new(settings, &message_broker)?,
            messages: message_broker.queue(&settings.message_handling.queue)?,
            dead_letters: dead_letters.using_reserve(),
            message_broker,
            notification_broker,
            base_name,
        })
    }

    /// Returns the queue in which a lane's frames wait.
    pub(crate) fn frames(&self, lane: &Lane) -> Result<Queue, QueueError> {
        self.notification_broker
            .queue(&lane.queue_name(&self.base_name))
    }

    /// Returns the queue in which a lane's deliveries wait once each is addressed to one recipient.
    pub(crate) fn addressed(&self, lane: &Lane) -> Result<Queue, QueueError> {
        let name = format!("{}.each", lane.queue_name(&self.base_name));
        self.notification_broker.queue(&name)
    }

    /// Returns the slot with a lane's digest windows.
    pub(crate) fn digest_slot(&self, lane: &Lane) -> Result<Slot, QueueError> {
        self.slot(lane, "digests")
    }

    /// Returns the slot with the events that a lane has passed to its fallback lane.
    pub(crate) fn fallback_slot(&self, lane: &Lane) -> Result<Slot, QueueError> {
        self.slot(lane, "fallback")
    }

    fn slot(&self, lane: &Lane, suffix: &str) -> Result<Slot, QueueError> {
        let name = format!("{}.{suffix}", lane.queue_name(&self.base_name));
        self.notification_broker.slot(&name)
    }

    pub(crate) fn lane_of(&self, queue: &Queue) -> Option<Lane> {
        Lane::of_queue(&self.base_name, queue.name())
    }

    /// Returns the existing queues of all lanes. A lane's frames come before its addressed
    /// deliveries.
    pub(crate) async fn lane_queues(&self) -> Result<Vec<(Lane, Queue)>, QueueError> {
        let queues = self.notification_broker.queues().await?;
        let with_lane = |queue| Some((self.lane_of(&queue)?, queue));
        Ok(queues.into_iter().filter_map(with_lane).collect())
    }

    /// Returns the queues in which events wait to be formatted, in the order that events pass them.
    pub(crate) fn before_formatting(&self) -> impl Iterator<Item = &Queue> {
        let spool = self.spool.as_ref().and_then(Spool::existing_queue);
        spool.into_iter().chain([&self.messages])
    }

    /// Returns any queue, from the broker that its name belongs to.
    pub(crate) fn named(&self, name: &str) -> Result<Queue, QueueError> {
        match name.strip_prefix(&self.base_name) {
            Some(rest) if rest.starts_with('.') => self.notification_broker.queue(name),
            _ => self.message_broker.queue(name),
        }
    }

    pub(crate) async fn close(&self) {
        let close_spool = async {
            if let Some(spool) = &self.spool {
                spool.close().await;
            }
        };
        let close_brokers = async {
            self.notification_broker.close().await;
            self.message_broker.close().await;
        };
        tokio::join!(close_spool, close_brokers);
    }
}
