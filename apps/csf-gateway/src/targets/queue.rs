use crate::Completion;
use crate::call::Call;
use crate::profile::Params;
use csf_core::Cause;
use csf_queue::{Delivery, Message, Messaging, QueueError, Receiver, Sender};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Mutex;

/// The header of a reply. One without it has succeeded.
pub(crate) const COMPLETION_CODE: &str = "Completion-Code";

/// A destination and a client id.
type Source = (String, Option<String>);

/// They outlive the profiles, or each rereading would end a subscription and miss what comes
/// meanwhile.
#[derive(Default)]
pub(crate) struct Receivers(Mutex<HashMap<Source, Arc<Receiver>>>);

impl Receivers {
    pub(crate) async fn close(&self) {
        for receiver in std::mem::take(&mut *self.0.lock().await)
            .into_values()
            .filter_map(Arc::into_inner)
        {
            receiver.close().await;
        }
    }
}

pub(crate) struct Queue {
    sender: Sender,
    source: Source,
    is_persistent: bool,
}

impl Queue {
    pub(super) fn new(
        destination: &str,
        params: &Params,
        messaging: &Messaging,
    ) -> Result<Self, Cause> {
        params.allow_only(if destination.starts_with("topic:") {
            &["persistent", "client_id"]
        } else {
            &["persistent"]
        })?;
        let is_persistent = params
            .get("persistent")
            .map_or(Some(true), csf_core::internal::text::flag)
            .ok_or("the Param persistent must be true or false")?;
        Ok(Self {
            sender: messaging.sender(destination)?,
            source: (
                destination.into(),
                params.get("client_id").map(String::from),
            ),
            is_persistent,
        })
    }

    fn message(&self, payload: Vec<u8>) -> Message {
        if self.is_persistent {
            Message::new(payload)
        } else {
            Message::new(payload).transient()
        }
    }

    pub(super) async fn send(&self, payload: Vec<u8>) -> Result<(), QueueError> {
        self.sender.send_message(self.message(payload)).await
    }

    pub(super) async fn request(
        &self,
        payload: Vec<u8>,
        timeout: Duration,
    ) -> Result<Completion, QueueError> {
        let reply = self
            .sender
            .request_message(self.message(payload), timeout)
            .await?;
        let code = reply
            .header(COMPLETION_CODE)
            .map_or(0, |code| code.parse().unwrap_or(-1));
        Ok(Completion::new(code).with_reply(reply.into_body()))
    }

    pub(crate) async fn open(&self, call: &Call) -> Result<Receiver, QueueError> {
        match (&call.shared.cache.context.messaging, &self.source) {
            (messaging, (topic, Some(client_id))) => messaging.subscribe(topic, client_id).await,
            (messaging, (destination, None)) => messaging.receiver(destination).await,
        }
    }

    pub(crate) async fn receive(&self, call: &Call) -> Result<Option<Delivery>, QueueError> {
        let mut open = call.shared.receivers.0.lock().await;
        let receiver = match open.get(&self.source) {
            Some(receiver) => receiver.clone(),
            None => open
                .entry(self.source.clone())
                .or_insert(self.open(call).await?.into())
                .clone(),
        };
        drop(open);
        receiver
            .receive_message(
                call.service
                    .profile
                    .timeout
                    .unwrap_or(call.shared.cache.context.settings.queue.receive_timeout),
            )
            .await
    }
}
