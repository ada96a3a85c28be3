//! The targets `queue:NAME` and `topic:NAME`.

use crate::Completion;
use crate::profile::Params;
use csf_core::Cause;
use csf_core::internal::text::flag;
use csf_queue::{Message, Messaging, QueueError, Receiver, Sender};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Mutex;

/// The header that carries the completion code of a reply. A reply without it means success.
pub(crate) const COMPLETION_CODE_HEADER: &str = "Completion-Code";

/// What a receiver reads from.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Source {
    destination: String,
    /// Identifies a durable subscription to a topic.
    client_id: Option<String>,
}

/// The open receivers of a gateway.
///
/// They outlive the profiles. Otherwise each reload of a profile would end its subscription, and
/// miss the messages that arrive before the next one starts.
#[derive(Default)]
pub(crate) struct Receivers {
    open: Mutex<HashMap<Source, Arc<Receiver>>>,
}

impl Receivers {
    /// Closes each receiver that no call is using, and lets go of the others.
    pub(crate) async fn close(&self) {
        let mut open = self.open.lock().await;
        for receiver in std::mem::take(&mut *open).into_values() {
            if let Some(receiver) = Arc::into_inner(receiver) {
                receiver.close().await;
            }
        }
    }
}

/// A queue or a topic.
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
        if destination.starts_with("topic:") {
            params.allow_only(&["persistent", "client_id"])?;
        } else {
            params.allow_only(&["persistent"])?;
        }
        let is_persistent = match params.get("persistent") {
            Some(text) => flag(text).ok_or("the Param persistent must be true or false")?,
            None => true,
        };
        Ok(Self {
            sender: messaging.sender(destination)?,
            source: Source {
                destination: destination.into(),
                client_id: params.get("client_id").map(String::from),
            },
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
        let request = self.message(payload);
        let reply = self.sender.request_message(request, timeout).await?;
        let code = match reply.header(COMPLETION_CODE_HEADER) {
            // A code that is not a number must not count as success.
            Some(code) => code.parse().unwrap_or(-1),
            None => 0,
        };
        Ok(Completion::new(code).with_reply(reply.into_body()))
    }

    pub(crate) async fn open_receiver(
        &self,
        messaging: &Messaging,
    ) -> Result<Receiver, QueueError> {
        let destination = &self.source.destination;
        match &self.source.client_id {
            Some(client_id) => messaging.subscribe(destination, client_id).await,
            None => messaging.receiver(destination).await,
        }
    }

    /// Returns the receiver from `receivers`, or opens and adds it.
    pub(crate) async fn receiver(
        &self,
        messaging: &Messaging,
        receivers: &Receivers,
    ) -> Result<Arc<Receiver>, QueueError> {
        let mut open = receivers.open.lock().await;
        if let Some(receiver) = open.get(&self.source) {
            return Ok(receiver.clone());
        }
        let receiver = Arc::new(self.open_receiver(messaging).await?);
        open.insert(self.source.clone(), receiver.clone());
        Ok(receiver)
    }
}
