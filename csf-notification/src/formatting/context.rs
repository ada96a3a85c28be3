//! What the formatter's tasks share.

use crate::control::Control;
use crate::dead::DeadLetterWriter;
use crate::directory::Directory;
use crate::lane_queue::Quota;
use crate::monitor::Monitor;
use crate::queues::QueueSet;
use crate::transports::Transports;
use csf_data_access::internal::Watched;
use csf_message_handling::internal::Catalogue;
use std::sync::Arc;

pub(crate) struct FormatterContext {
    pub(crate) control: Control,
    pub(crate) queues: QueueSet,
    /// The name of the message queue with its NATS prefix, which tells it from other sites' queues.
    pub(crate) full_queue_name: String,
    pub(crate) quota: Quota,
    pub(crate) catalogue: Watched<Catalogue>,
    pub(crate) directory: Watched<Directory>,
    /// `None` in a process that runs only the formatter. Such a process delivers nothing itself,
    /// and has no lane to hand frames to.
    pub(crate) transports: Option<Arc<Transports>>,
    pub(crate) dead_letters: Arc<DeadLetterWriter>,
    pub(crate) monitor: Monitor,
}

impl FormatterContext {
    /// Returns true if this process has lanes, to which it can pass frames in memory.
    pub(super) fn can_hand_off(&self) -> bool {
        self.transports.is_some()
    }
}
