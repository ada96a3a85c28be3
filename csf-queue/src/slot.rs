//! A durable value beside the queues, which any process can replace unless another has done so
//! first.

use crate::backend::Backend;
use crate::{Message, QueueError};
use std::sync::Arc;

/// For the other CSF crates. It may change in any version.
#[derive(Clone)]
pub struct Slot {
    pub(crate) backend: Arc<dyn Backend>,
    pub(crate) name: Arc<str>,
}

impl Slot {
    /// Its revision and its value. One that was never written is empty, at revision 0.
    pub async fn read(&self) -> Result<(u64, Message), QueueError> {
        self.backend.read_slot(&self.name).await
    }

    /// The size of the largest value that it takes.
    pub async fn capacity(&self) -> Result<usize, QueueError> {
        // The rest is for the headers that a write carries.
        Ok(self.backend.max_message_bytes().await?.saturating_sub(256))
    }

    /// Replaces the value if it is still at `revision`, and says whether it was. After an error it
    /// may have been replaced all the same.
    pub async fn replace(&self, revision: u64, value: &[u8]) -> Result<bool, QueueError> {
        self.backend
            .replace_slot(&self.name, revision, Message::new(value))
            .await
    }
}

impl std::fmt::Debug for Slot {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Slot").field(&self.name).finish()
    }
}
