//! Slots: durable values that are stored beside the queues and replaced by compare-and-swap.

use crate::backend::{Backend, SlotContent};
use crate::{Message, QueueError};
use std::sync::Arc;

/// The part of the back end's size limit that is kept for the headers of a write.
const HEADER_ALLOWANCE_BYTES: usize = 256;

/// A durable value that any process can replace, unless another process has replaced it first.
#[derive(Clone)]
pub struct Slot {
    pub(crate) backend: Arc<dyn Backend>,
    pub(crate) name: Arc<str>,
}

impl Slot {
    /// Returns the slot's revision and value. A slot that was never written is empty, and has
    /// revision 0.
    ///
    /// # Errors
    ///
    /// Fails if the broker cannot be reached or cannot be used.
    pub async fn read(&self) -> Result<SlotContent, QueueError> {
        self.backend.read_slot(&self.name).await
    }

    /// Returns the size in bytes of the largest value that the slot accepts.
    ///
    /// # Errors
    ///
    /// Fails if there is no connection to NATS, whose server sets the limit.
    pub async fn capacity(&self) -> Result<usize, QueueError> {
        let max_bytes = self.backend.max_message_bytes().await?;
        Ok(max_bytes.saturating_sub(HEADER_ALLOWANCE_BYTES))
    }

    /// Replaces the value if the slot is still at `revision`. Returns true if it was replaced.
    ///
    /// # Errors
    ///
    /// Fails if the broker cannot be reached, cannot be used, or has no room even in its reserve.
    /// The value may have been replaced despite the error.
    pub async fn replace(&self, revision: u64, value: &[u8]) -> Result<bool, QueueError> {
        let value = Message::new(value);
        self.backend.replace_slot(&self.name, revision, value).await
    }
}

impl std::fmt::Debug for Slot {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Slot").field(&self.name).finish()
    }
}
