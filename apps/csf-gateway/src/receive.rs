//! Receives one payload from a service's target.

use crate::call::Call;
use crate::inbox::Inbox;
use crate::targets::{Acknowledgement, Frames, Queue};
use crate::trace_log::LineKind;
use crate::{GatewayError, pool};
use csf_core::{Backoff, describe};
use csf_queue::Delivery;
use csf_queue::internal::ReceiverExt;
use std::time::Duration;

/// A message that a plugin refuses is delayed by this, so that it does not hold up the others.
const REFUSED_MESSAGE_BACKOFF: Backoff =
    Backoff::new(Duration::from_secs(1), Duration::from_secs(3600));
/// A message that a plugin refuses at this attempt becomes a dead letter.
const MAX_ATTEMPTS: u32 = 5;

/// A payload that has passed its plugins. If it came from a queue or a topic, or over MLLP, it is
/// delivered again unless it is acknowledged.
#[must_use = "a message that is not acknowledged comes back"]
pub struct Received {
    payload: Vec<u8>,
    pending_ack: Option<PendingAck>,
    call: Call,
}

enum PendingAck {
    Queue(Delivery),
    Mllp(Acknowledgement),
}

impl Received {
    /// Returns the payload.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// Removes the message from its queue, or answers its sender over MLLP. For any other kind of
    /// target this does nothing.
    ///
    /// # Errors
    ///
    /// Returns [`GatewayError::Target`] if the acknowledgement does not get through. The message
    /// may then be delivered again.
    pub async fn ack(self) -> Result<(), GatewayError> {
        let outcome = match self.pending_ack {
            None => Ok(()),
            Some(PendingAck::Queue(delivery)) => delivery.ack().await.map_err(Into::into),
            Some(PendingAck::Mllp(acknowledgement)) => acknowledgement.send().await,
        };
        outcome.map_err(|failure| self.call.target_error(failure))
    }
}

impl std::fmt::Debug for Received {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Received").finish_non_exhaustive()
    }
}

pub(crate) async fn receive(call: &Call) -> Result<Option<Received>, GatewayError> {
    match call.service.target.queue() {
        Some(queue) => receive_from_queue(call, queue).await,
        None => fetch(call).await,
    }
}

async fn fetch(call: &Call) -> Result<Option<Received>, GatewayError> {
    let Frames {
        mut payloads,
        acknowledgement,
        ..
    } = fetch_one(call).await?;
    let Some(payload) = payloads.pop() else {
        return Ok(None);
    };
    match call.after_receiving_or_keep(payload).await {
        Ok(payload) => Ok(Some(Received {
            payload,
            pending_ack: acknowledgement.map(PendingAck::Mllp),
            call: call.clone(),
        })),
        Err(error) => {
            // The payload is safe in a file, and the peer would otherwise send it for ever.
            if let (GatewayError::Kept { .. }, Some(acknowledgement)) = (&error, acknowledgement) {
                let _ = acknowledgement.send().await;
            }
            Err(error)
        }
    }
}

/// Returns at most one payload. Any others that come with it wait in the service's inbox.
async fn fetch_one(call: &Call) -> Result<Frames, GatewayError> {
    let context = &call.shared.context;
    let target = &call.service.target;
    let inbox = Inbox::of(&context.settings, call.service_name());
    if target.is_stream() {
        let inbox = inbox.clone();
        let waiting = pool::run(move || inbox.take()).await?;
        if let Some(payload) = waiting.map_err(|error| call.target_error(error))? {
            return Ok(Frames {
                payloads: vec![payload],
                ..Frames::default()
            });
        }
    }
    let fetched = target.fetch(context, &call.service.profile).await;
    let mut frames = fetched.map_err(|failure| call.target_error(failure))?;
    if frames.payloads.len() > 1 {
        let others = frames.payloads.split_off(1);
        if let Err(error) = pool::run(move || inbox.add(&others)).await? {
            frames.acknowledgement = None;
            frames.cut_short = Some(error.into());
        }
    }
    if let Some(failure) = frames.cut_short.take() {
        call.report_warning(
            "payloads after this one may be lost",
            &call.target_error(failure),
        )
        .await;
    }
    Ok(frames)
}

async fn receive_from_queue(call: &Call, queue: &Queue) -> Result<Option<Received>, GatewayError> {
    let context = &call.shared.context;
    let default_timeout = context.settings.queue.receive_timeout;
    let timeout = call.service.profile.timeout.unwrap_or(default_timeout);
    let receiver = queue
        .receiver(&context.messaging, &call.shared.receivers)
        .await;
    let receiver = receiver.map_err(|error| call.target_error(error))?;
    let delivery = receiver.receive_message(timeout).await;
    let Some(delivery) = delivery.map_err(|error| call.target_error(error))? else {
        call.log(LineKind::Warning, format_args!("no message has come"));
        return Ok(None);
    };
    match call.after_receiving(delivery.message().body().into()).await {
        Ok(payload) => Ok(Some(Received {
            payload,
            pending_ack: Some(PendingAck::Queue(delivery)),
            call: call.clone(),
        })),
        Err(error) => {
            // If either of these fails, the message comes back when its lease expires.
            let _ = if delivery.attempt() >= MAX_ATTEMPTS {
                receiver.give_up_on(delivery, &describe(&error)).await
            } else {
                let delay = REFUSED_MESSAGE_BACKOFF.delay(delivery.attempt());
                delivery.retry_after(delay).await
            };
            Err(error)
        }
    }
}
