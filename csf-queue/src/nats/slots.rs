//! Slots: one stream that keeps the last message of each subject.

use super::streams::{STREAM_NAME_IN_USE, STREAM_NOT_FOUND, error_code, is_store_full};
use super::{Nats, outgoing};
use crate::backend::SlotContent;
use crate::{Message, QueueError};
use async_nats::jetstream::stream::LastRawMessageErrorKind;
use csf_core::internal::lock;
use serde_json::json;
use tokio::time::Instant;

/// No queue can have this name.
const SLOTS: &str = "@slots";
/// The second is a cluster's answer while another write to the subject is under way.
const WRONG_LAST_SEQUENCE: [u64; 2] = [10071, 10164];

impl Nats {
    fn slot_subject(&self, name: &str) -> String {
        format!("{}.{name}", self.subject(SLOTS))
    }

    pub(super) async fn last_of_slot(&self, name: &str) -> Result<SlotContent, QueueError> {
        let Some(stream) = self.readable(SLOTS).await? else {
            return Ok(Default::default());
        };
        self.within(async {
            match stream
                .get_last_raw_message_by_subject(&self.slot_subject(name))
                .await
            {
                Ok(stored) => Ok(SlotContent {
                    revision: stored.sequence,
                    value: Message::new(stored.payload),
                }),
                Err(error) => match error.kind() {
                    LastRawMessageErrorKind::NoMessageFound => Ok(Default::default()),
                    LastRawMessageErrorKind::JetStream(answer)
                        if answer.error_code().0 == STREAM_NOT_FOUND =>
                    {
                        Ok(Default::default())
                    }
                    _ => Err(error),
                },
            }
        })
        .await
    }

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
        self.ensure_slots().await?;
        let publish = outgoing(value).expected_last_subject_sequence(revision);
        let sent = self
            .within(
                self.context()
                    .await?
                    .send_publish(self.slot_subject(name), publish),
            )
            .await?;
        match sent.await {
            Ok(_) => Ok(true),
            Err(error)
                if super::server_error(&error)
                    .is_some_and(|answer| WRONG_LAST_SEQUENCE.contains(&answer.error_code().0)) =>
            {
                Ok(false)
            }
            Err(error) => {
                self.forget(SLOTS);
                Err(self.not_stored(name, error))
            }
        }
    }

    async fn ensure_slots(&self) -> Result<(), QueueError> {
        if self.is_recently_checked(SLOTS).await? {
            return Ok(());
        }
        let config = json!({
            "name": self.stream(SLOTS),
            "subjects": [self.slot_subject(">")],
            "storage": "file",
            "max_msgs_per_subject": 1,
            "num_replicas": self.settings.replicas,
        });
        if let Some(mut info) = self.ask_stream("INFO", SLOTS, json!({})).await? {
            let config = info["config"].take();
            let checks = [
                ("storage", config["storage"] == "file", "file"),
                ("max_age", config["max_age"] == 0, "0"),
            ];
            self.require(&format!("stream {}", self.stream(SLOTS)), &config, &checks)?;
            self.raise_limits(SLOTS, config).await?;
        } else {
            let answer = self
                .ask(format!("STREAM.CREATE.{}", self.stream(SLOTS)), config)
                .await?;
            if error_code(&answer) != Some(STREAM_NAME_IN_USE) {
                self.accepted(SLOTS, answer)?;
            }
        }
        lock(&self.streams).insert(SLOTS.into(), Instant::now());
        Ok(())
    }
}
