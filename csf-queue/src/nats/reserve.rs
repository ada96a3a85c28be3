//! A stream of filler, which is purged when the store is full.
//!
//! A message leaves its queue only once its dead letter or its digest is stored. A full store could
//! otherwise wait for good on one such message.

use super::Nats;
use crate::{Message, QueueError};
use serde_json::{Value, json};

/// Server 2.9 lets one message of up to 1 MiB pass the store's limit, so a smaller reserve might
/// free nothing.
const MAX_BYTES: u64 = 2 << 20;
const MAX_PIECE_BYTES: usize = 128 << 10;

/// No queue can have this name.
const RESERVE: &str = "@reserve";

impl Nats {
    pub(super) async fn fill_reserve(&self) -> Result<(), QueueError> {
        let account = self.accepted(RESERVE, self.ask("INFO".into(), Value::Null).await?)?;
        let max_storage = account["limits"]["max_storage"]
            .as_u64()
            .filter(|limit| *limit > 0);
        let wanted_bytes = max_storage.map_or(MAX_BYTES, |limit| MAX_BYTES.min(limit / 16));
        let piece = Message::new(vec![
            0;
            MAX_PIECE_BYTES
                .min(self.max_payload().await? / 2)
                .max(1)
        ]);
        let count = wanted_bytes / piece.body().len() as u64;
        for number in self.state(RESERVE).await?.depth..count {
            // With the same id for a minute, notifiers that start together fill it only once.
            let minute = csf_core::Timestamp::now().as_micros() / 60_000_000;
            self.publish(
                RESERVE,
                &mut vec![piece.clone().with_id(format!("{minute} {number}"))],
            )
            .await?;
        }
        Ok(())
    }

    pub(super) async fn release_reserve(&self) -> Result<(), QueueError> {
        self.ask_stream("PURGE", RESERVE, json!({})).await.map(drop)
    }
}
