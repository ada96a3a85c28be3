//! The reserve: a stream of filler messages, which is purged when the server's store is full.
//!
//! A message leaves its queue only once its dead letter or its digest is stored. Without a reserve,
//! one such message could block a full store forever.

use super::{Nats, api};
use crate::{Message, QueueError};
use csf_core::Timestamp;

/// Server 2.9 lets one message of up to 1 MiB exceed the store's limit, so purging a smaller
/// reserve might free nothing.
const MAX_RESERVE_BYTES: u64 = 2 << 20;
const MAX_FILLER_BYTES: usize = 128 << 10;

/// The address of the reserve's stream. No queue can have this name.
const RESERVE_ADDRESS: &str = "@reserve";

impl Nats {
    pub(super) async fn fill_reserve(&self) -> Result<(), QueueError> {
        let account = self.account_info().await?;
        let reserve_bytes = match api::limit(&account["limits"], "max_storage") {
            Some(max_storage) => MAX_RESERVE_BYTES.min(max_storage / 16),
            None => MAX_RESERVE_BYTES,
        };
        let filler_bytes = (self.max_payload_bytes().await? / 2).clamp(1, MAX_FILLER_BYTES);
        let filler = Message::new(vec![0; filler_bytes]);
        let target_depth = reserve_bytes / filler_bytes as u64;
        let depth = self.stream_backlog(RESERVE_ADDRESS).await?.depth;
        for number in depth..target_depth {
            // The ids stay the same for a minute, so that notifiers that start together fill the
            // reserve only once.
            let minute = Timestamp::now().as_micros() / 60_000_000;
            let message = filler.clone().with_id(format!("{minute} {number}"));
            self.publish(RESERVE_ADDRESS, &mut vec![message]).await?;
        }
        Ok(())
    }

    pub(super) async fn release_reserve(&self) -> Result<(), QueueError> {
        self.purge_stream(RESERVE_ADDRESS).await?;
        Ok(())
    }
}
