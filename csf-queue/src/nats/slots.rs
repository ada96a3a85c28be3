//! Slots on NATS. They share one stream, which keeps the last message of each subject. A slot's
//! revision is the sequence number of that message.

use super::Nats;
use super::api::{SettingCheck, is_store_full};
use super::browse::is_not_found;
use super::convert::to_publish;
use super::publish::server_error;
use crate::backend::SlotContent;
use crate::{Message, QueueError};
use async_nats::jetstream::context::PublishError;
use csf_core::internal::lock;
use serde_json::json;
use tokio::time::Instant;

/// The address of the slots' stream. No queue can have this name.
const SLOTS_ADDRESS: &str = "@slots";
const WRONG_LAST_SEQUENCE: u64 = 10071;
/// A cluster responds with this code while another write to the same subject is in progress.
const WRONG_LAST_SEQUENCE_IN_CLUSTER: u64 = 10164;

/// Returns true if a write failed because another write to the slot came first.
fn is_conflict(error: &PublishError) -> bool {
    let code = server_error(error).map(|error| error.error_code().0);
    matches!(
        code,
        Some(WRONG_LAST_SEQUENCE | WRONG_LAST_SEQUENCE_IN_CLUSTER)
    )
}

impl Nats {
    fn slot_subject(&self, name: &str) -> String {
        format!("{}.{name}", self.subject(SLOTS_ADDRESS))
    }

    pub(super) async fn fetch_slot(&self, name: &str) -> Result<SlotContent, QueueError> {
        let Some(stream) = self.non_empty_stream(SLOTS_ADDRESS).await? else {
            return Ok(SlotContent::default());
        };
        let subject = self.slot_subject(name);
        let read_last = async {
            match stream.get_last_raw_message_by_subject(&subject).await {
                Ok(stored) => Ok(SlotContent {
                    revision: stored.sequence,
                    value: Message::new(stored.payload),
                }),
                Err(error) if is_not_found(&error) => Ok(SlotContent::default()),
                Err(error) => Err(error),
            }
        };
        self.with_timeout(read_last).await
    }

    /// Replaces a slot's value. If the store is full, releases the reserve and tries once more.
    pub(super) async fn publish_to_slot(
        &self,
        name: &str,
        revision: u64,
        value: Message,
    ) -> Result<bool, QueueError> {
        match self.try_publish_to_slot(name, revision, &value).await {
            Err(error) if is_store_full(&error) => {
                self.release_reserve().await?;
                self.try_publish_to_slot(name, revision, &value).await
            }
            outcome => outcome,
        }
    }

    async fn try_publish_to_slot(
        &self,
        name: &str,
        revision: u64,
        value: &Message,
    ) -> Result<bool, QueueError> {
        self.ensure_slots_stream().await?;
        let message = to_publish(value).expected_last_subject_sequence(revision);
        let context = self.context().await?;
        let publish = context.send_publish(self.slot_subject(name), message);
        let pending_ack = self.with_timeout(publish).await?;
        match pending_ack.await {
            Ok(_) => Ok(true),
            Err(error) if is_conflict(&error) => Ok(false),
            Err(error) => {
                self.invalidate(SLOTS_ADDRESS);
                Err(self.publish_error(name, error))
            }
        }
    }

    /// Creates the slots' stream if it is missing, and verifies it otherwise.
    async fn ensure_slots_stream(&self) -> Result<(), QueueError> {
        if self.is_recently_verified(SLOTS_ADDRESS).await? {
            return Ok(());
        }
        let stream = self.stream_name(SLOTS_ADDRESS);
        if let Some(mut info) = self.stream_info(SLOTS_ADDRESS).await? {
            let config = info["config"].take();
            let checks = [
                SettingCheck::equals(&config, "storage", "file"),
                SettingCheck::no_max_age(&config),
            ];
            self.require_safe_settings(&format!("stream {stream}"), &config, &checks)?;
            self.raise_stream_limits(SLOTS_ADDRESS, config).await?;
        } else {
            let config = json!({
                "name": stream,
                "subjects": [self.slot_subject(">")],
                "storage": "file",
                "max_msgs_per_subject": 1,
                "num_replicas": self.settings.replicas,
            });
            self.create_stream(SLOTS_ADDRESS, config).await?;
        }
        lock(&self.verified_streams).insert(SLOTS_ADDRESS.into(), Instant::now());
        Ok(())
    }
}
