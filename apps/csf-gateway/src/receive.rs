//! Receives one payload from a service's target.

use crate::GatewayError;
use crate::call::Call;
use crate::targets::Queue;
use crate::trace_log::LineKind;
use csf_core::Backoff;
use csf_queue::Delivery;
use std::time::Duration;

/// A message that a plugin refuses is delayed by this, so that it does not hold up the others.
const REFUSED_MESSAGE_BACKOFF: Backoff =
    Backoff::new(Duration::from_secs(1), Duration::from_secs(3600));

/// A payload that has passed its plugins. If it came from a queue or a topic, it is delivered again
/// unless it is acknowledged.
#[must_use = "a message that is not acknowledged comes back"]
pub struct Received {
    payload: Vec<u8>,
    /// Only a message from a queue or a topic needs an acknowledgement.
    pending_ack: Option<PendingAck>,
}

struct PendingAck {
    delivery: Delivery,
    call: Call,
}

impl Received {
    /// Returns the payload.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// Removes the message from its queue. For any other kind of target this does nothing.
    ///
    /// # Errors
    ///
    /// Returns [`GatewayError::Target`] if the queue does not confirm the acknowledgement. The
    /// message may then be delivered again.
    pub async fn ack(self) -> Result<(), GatewayError> {
        let Some(PendingAck { delivery, call }) = self.pending_ack else {
            return Ok(());
        };
        let acknowledged = delivery.ack().await;
        acknowledged.map_err(|error| call.target_error(error))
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
    let target = &call.service.target;
    let fetched = target.fetch(&call.shared.context, &call.service.profile);
    let Some(payload) = fetched.await.map_err(|error| call.target_error(error))? else {
        return Ok(None);
    };
    Ok(Some(Received {
        payload: call.after_receiving_or_keep(payload).await?,
        pending_ack: None,
    }))
}

async fn receive_from_queue(call: &Call, queue: &Queue) -> Result<Option<Received>, GatewayError> {
    let context = &call.shared.context;
    let default_timeout = context.settings.queue.receive_timeout;
    let timeout = call.service.profile.timeout.unwrap_or(default_timeout);
    let delivery = queue
        .receive(&context.messaging, &call.shared.receivers, timeout)
        .await
        .map_err(|error| call.target_error(error))?;
    let Some(delivery) = delivery else {
        call.log(LineKind::Warning, format_args!("no message has come"));
        return Ok(None);
    };
    match call.after_receiving(delivery.message().body().into()).await {
        Ok(payload) => Ok(Some(Received {
            payload,
            pending_ack: Some(PendingAck {
                delivery,
                call: call.clone(),
            }),
        })),
        Err(error) => {
            let delay = REFUSED_MESSAGE_BACKOFF.delay(delivery.attempt());
            // If this fails, the message comes back when its lease expires.
            let _ = delivery.retry_after(delay).await;
            Err(error)
        }
    }
}
