//! Turning a lane's frames into one queue message for each event and recipient, since an
//! acknowledgement covers a whole message.
//!
//! It works only while the lane is short of deliveries. So the backlog behind a dead server stays
//! in its compact frames, and costs the other lanes nothing.

use super::FrameSource;
use super::breaker::backoff;
use super::single::Sender;
use crate::addressed::Address;
use crate::dead::DeadLetter;
use crate::service::{Quota, Sent, Stopped};
use csf_message_handling::Notice;
use csf_queue::internal::{QueueExt, Slot};
use csf_queue::{Delivery, Message};
use std::sync::Arc;
use tokio::sync::watch;

const BATCH_BYTES: usize = 96 << 10;
const BYTES_PER_SEND: usize = 1 << 20;

pub(super) async fn run(
    mut source: FrameSource,
    sender: Arc<Sender>,
    digests: Slot,
    mut starving: watch::Receiver<bool>,
) -> Result<(), Stopped> {
    let (context, mut quota) = (&sender.context, Quota::new(sender.queue.clone()));
    loop {
        context
            .unless_stopped(starving.wait_for(|is_starving| *is_starving))
            .await?
            .map_err(|_| Stopped)?;
        let (deliveries, frames) = source.next(BATCH_BYTES).await?;
        let mut notices = source.notices(&deliveries, &frames).await?;
        notices.retain(|notice| !sender.is_silenced(notice, None));
        split(
            &sender,
            &mut quota,
            &crate::digest::hold(context, &sender.lane, &digests, notices).await?,
        )
        .await?;
        context.settled(Delivery::ack_all(deliveries)).await;
    }
}

async fn split(sender: &Sender, quota: &mut Quota, notices: &[Notice<'_>]) -> Result<(), Stopped> {
    let (Sender { context, lane, .. }, mut attempts) = (sender, 0);
    let (retry, Some(last)) = (&context.settings.notification.retry, notices.last()) else {
        return Ok(());
    };
    context.catch_up_with_replays(notices).await;
    let (destination, addresses) = loop {
        attempts += 1;
        match sender.recipients(last).await {
            (destination, Ok(recipients)) => break (destination, Address::all(&recipients)),
            (destination, Err(failure)) if failure.is_permanent() || sender.is_overdue(last) => {
                let letter = |notice| {
                    DeadLetter::failed(
                        lane,
                        destination.as_deref(),
                        None,
                        notice,
                        &failure.message,
                        attempts,
                    )
                };
                let letters: Vec<_> = notices.iter().map(letter).collect();
                return context.bury(letters).await;
            }
            (_, Err(failure)) => {
                context
                    .errors
                    .write(format!("{lane} will try again: {failure}"))
                    .await
            }
        }
        context.sleep(backoff(retry).delay(attempts)).await?;
    };
    let (mut pairs, mut messages, mut bytes) = (Vec::new(), Vec::new(), 0);
    for index in 0..notices.len() * addresses.len() {
        let (notice, address) = (
            &notices[index / addresses.len()],
            &addresses[index % addresses.len()],
        );
        let message = address.message(lane, notice);
        bytes += message.body().len();
        messages.push(message);
        pairs.push((notice, address));
        if bytes >= BYTES_PER_SEND || index + 1 == notices.len() * addresses.len() {
            if let Err(reason) = send(sender, quota, std::mem::take(&mut messages)).await? {
                let letter = |(notice, address)| {
                    DeadLetter::failed(
                        lane,
                        destination.as_deref(),
                        Some(address),
                        notice,
                        &reason,
                        0,
                    )
                };
                let letters: Vec<_> = pairs.iter().copied().map(letter).collect();
                context.bury(letters).await?;
            }
            pairs.clear();
            bytes = 0;
        }
    }
    Ok(())
}

/// The inner error says why the messages must become dead letters instead.
async fn send(
    sender: &Sender,
    quota: &mut Quota,
    mut messages: Vec<Message>,
) -> Result<Result<(), String>, Stopped> {
    let context = &sender.context;
    loop {
        match quota.send(context, &mut messages).await {
            Sent::Stored => return Ok(Ok(())),
            Sent::Refused(reason) => return Ok(Err(reason)),
            Sent::NoRoom | Sent::TooLarge(_) => {
                return context
                    .unless_stopped(sender.queue.hand_off(messages))
                    .await
                    .map(Ok);
            }
            Sent::Unknown => quota.back_off(context).await?,
        }
    }
}
