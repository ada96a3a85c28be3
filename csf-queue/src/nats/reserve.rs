//! Filler in the stream of slots, which is deleted when the store is full.
//!
//! A message leaves its queue only once its dead letter or its digest is stored. A full store could otherwise wait for
//! good on one such message.

use super::Nats;
use super::slots::SLOTS;
use crate::{Message, QueueError};
use serde_json::{Value, json};

/// Server 2.9 lets one message of up to 1 MiB pass the store's limit, so a smaller reserve might free nothing.
const MAX_BYTES: u64 = 2 << 20;
const MAX_PIECE_BYTES: usize = 128 << 10;

/// No slot can have this name.
const RESERVE: &str = "@reserve";

impl Nats {
    /// The slot names of the pieces that are there.
    async fn reserve_pieces(&self) -> Result<Vec<String>, QueueError> {
        let filter = json!({"subjects_filter": self.slot_subject(&format!("{RESERVE}.*"))});
        let info = self.ask_stream("INFO", SLOTS, filter).await?.unwrap_or_default();
        let subjects = info["state"]["subjects"].as_object().into_iter().flat_map(|subjects| subjects.keys());
        let prefix = self.slot_subject("");
        Ok(subjects.filter_map(|subject| subject.strip_prefix(&prefix)).map(String::from).collect())
    }

    pub(super) async fn fill_reserve(&self) -> Result<(), QueueError> {
        let account = self.accepted(SLOTS, self.ask("INFO".into(), Value::Null).await?)?;
        let max_storage = account["limits"]["max_storage"].as_u64().filter(|limit| *limit > 0);
        let bytes = max_storage.map_or(MAX_BYTES, |limit| MAX_BYTES.min(limit / 16));
        let piece = Message::new(vec![0; MAX_PIECE_BYTES.min(self.max_payload().await? / 2).max(1)]);
        let present = self.reserve_pieces().await?;
        for number in 0..bytes / piece.body().len() as u64 {
            let name = format!("{RESERVE}.{number}");
            if !present.contains(&name) {
                self.try_publish_to_slot(&name, 0, &piece).await?;
            }
        }
        Ok(())
    }

    /// Piece by piece, since server 2.9 does not count the room that a purge by subject frees.
    pub(super) async fn release_reserve(&self) -> Result<(), QueueError> {
        for name in self.reserve_pieces().await? {
            let (sequence, _) = self.last_of_slot(&name).await?;
            self.delete(SLOTS, &[sequence]).await?;
        }
        Ok(())
    }
}
