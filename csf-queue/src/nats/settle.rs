//! Acknowledging messages, asking for their redelivery, and renewing their leases.

use super::{MAX_IN_FLIGHT, Nats, REQUEST_TIMEOUT};
use crate::QueueError;
use crate::backend::{Receipt, Settlement};
use bytes::Bytes;
use futures_util::future::try_join_all;
use std::time::Duration;
use tokio::time::Instant;

const ACK_RETRY_DELAY: Duration = Duration::from_millis(200);
/// The server reads a delay as a signed 64-bit number, and adds it to the current time.
const MAX_DELAY_NANOS: u128 = 1 << 62;

/// Returns the settlement in the words of JetStream's acknowledgement protocol.
fn payload(settlement: Settlement) -> String {
    match settlement {
        Settlement::Ack => "+ACK".into(),
        Settlement::RenewLease => "+WPI".into(),
        Settlement::RetryAfter(Duration::ZERO) => "-NAK".into(),
        Settlement::RetryAfter(delay) => {
            let nanos = delay.as_nanos().min(MAX_DELAY_NANOS);
            format!(r#"-NAK {{"delay":{nanos}}}"#)
        }
    }
}

impl Nats {
    /// Settles messages. An acknowledgement is retried for long enough to outlast a reconnection,
    /// since losing it would repeat work that is already done.
    pub(super) async fn settle_with_retries(
        &self,
        receipts: Vec<Receipt>,
        settlement: Settlement,
    ) -> Result<(), QueueError> {
        let started = Instant::now();
        let is_ack = matches!(settlement, Settlement::Ack);
        loop {
            let outcome = self.settle_once(&receipts, settlement).await;
            let may_retry = is_ack && started.elapsed() < REQUEST_TIMEOUT;
            if outcome.is_ok() || !may_retry {
                return outcome;
            }
            tokio::time::sleep(ACK_RETRY_DELAY).await;
        }
    }

    async fn settle_once(
        &self,
        receipts: &[Receipt],
        settlement: Settlement,
    ) -> Result<(), QueueError> {
        let client = self.context().await?.client();
        let body = Bytes::from(payload(settlement));
        for batch in receipts.chunks(MAX_IN_FLIGHT) {
            let subjects = batch.iter().filter_map(|receipt| receipt.reply_to.clone());
            // Each is sent as a request, since the server never confirms a plain acknowledgement.
            let requests = subjects.map(|subject| client.request(subject, body.clone()));
            self.with_timeout(try_join_all(requests)).await?;
        }
        Ok(())
    }
}
