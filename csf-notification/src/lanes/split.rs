//! Turning a lane's frames into one queue message for each event and recipient. That is needed
//! because an acknowledgement covers a whole message.
//!
//! The splitter works only while the lane has no deliveries waiting. So the backlog behind a dead
//! server stays in its compact frames, and costs the other lanes nothing.

use super::context::{LaneContext, Lookup};
use super::deliverer::Deliverer;
use super::frame_source::FrameSource;
use crate::addressed::Address;
use crate::control::Stopped;
use crate::dead::DeadLetter;
use crate::digest::Digests;
use crate::lane_queue::{LaneQueue, Quota, SendOutcome};
use csf_core::Timestamp;
use csf_message_handling::Notice;
use csf_message_handling::internal::NoticeExt;
use csf_queue::internal::QueueExt;
use csf_queue::{Delivery, Message};
use std::sync::Arc;
use tokio::sync::watch;

const BYTES_PER_RECEIVE: usize = 96 << 10;
const BYTES_PER_SEND: usize = 1 << 20;

pub(super) async fn run(
    mut source: FrameSource,
    deliverer: Arc<Deliverer>,
    digests: Digests,
    mut is_idle: watch::Receiver<bool>,
) -> Result<(), Stopped> {
    let context = &*deliverer.context;
    let control = &context.control;
    let quota = Quota::new(&context.settings);
    let mut splitter = Splitter {
        context,
        deliverer: &deliverer,
        queue: LaneQueue::new(deliverer.queue.clone(), quota, control.clone()),
    };
    loop {
        control
            .unless_stopped(is_idle.wait_for(|is_idle| *is_idle))
            .await?
            .map_err(|_| Stopped)?;
        let frames = source.next(BYTES_PER_RECEIVE).await?;
        let mut notices = source.notices(&frames).await?;
        notices.retain(|notice| !deliverer.apply_silences(notice, None));
        let notices = digests.absorb(notices).await?;
        splitter.split(&notices).await?;
        control
            .settle(Delivery::ack_all(frames.into_received()))
            .await;
    }
}

struct Splitter<'a> {
    context: &'a LaneContext,
    deliverer: &'a Deliverer,
    queue: LaneQueue,
}

/// The deliveries of one send to the queue.
#[derive(Default)]
struct Chunk<'a> {
    deliveries: Vec<(&'a Notice<'a>, &'a Address)>,
    messages: Vec<Message>,
    bytes: usize,
}

/// The last lookup of a lane's recipients.
struct Recipients {
    lookup: Lookup<Vec<String>>,
    attempts: u32,
}

impl Splitter<'_> {
    async fn split(&mut self, notices: &[Notice<'_>]) -> Result<(), Stopped> {
        let Some(newest) = notices.last() else {
            return Ok(());
        };
        let lane = &self.context.lane;
        self.context.catch_up_with_replays(notices).await;
        let Recipients { lookup, attempts } = self.find_recipients(newest.routed_at()).await?;
        let destination = lookup.destination.as_deref();
        let addresses = match lookup.result {
            Ok(recipients) => Address::all(&recipients),
            Err(failure) => {
                let letter = |notice| {
                    DeadLetter::failed(lane, destination, None, notice, &failure.message, attempts)
                };
                let letters = notices.iter().map(letter).collect();
                return self.context.dead_letters.write(letters).await;
            }
        };
        let mut chunk = Chunk::default();
        for notice in notices {
            for address in &addresses {
                let message = address.message(lane, notice);
                chunk.bytes += message.body().len();
                chunk.messages.push(message);
                chunk.deliveries.push((notice, address));
                if chunk.bytes >= BYTES_PER_SEND {
                    self.send(std::mem::take(&mut chunk), destination).await?;
                }
            }
        }
        if !chunk.messages.is_empty() {
            self.send(chunk, destination).await?;
        }
        Ok(())
    }

    /// Repeats the lookup until it succeeds, fails permanently, or passes the deadline.
    async fn find_recipients(&self, routed_at: Timestamp) -> Result<Recipients, Stopped> {
        let control = &self.context.control;
        let mut attempts = 0;
        loop {
            attempts += 1;
            let lookup = self.deliverer.look_up_recipients(routed_at).await;
            let now = self.context.retry_context();
            match &lookup.result {
                Err(failure) if !failure.is_permanent() && !now.is_past_deadline(routed_at) => {
                    control
                        .errors
                        .write(self.context.retry_log_entry(&failure.message, attempts))
                        .await;
                    control.sleep(now.backoff(attempts)).await?;
                }
                _ => return Ok(Recipients { lookup, attempts }),
            }
        }
    }

    /// Returns once each delivery is stored, has been made by a handoff, or is a dead letter.
    async fn send(
        &mut self,
        mut chunk: Chunk<'_>,
        destination: Option<&str>,
    ) -> Result<(), Stopped> {
        let reason = loop {
            match self.queue.send(&mut chunk.messages).await {
                SendOutcome::Stored => return Ok(()),
                SendOutcome::Refused(reason) => break reason,
                SendOutcome::NoRoom | SendOutcome::TooLarge(_) => {
                    let handoff = self.deliverer.queue.hand_off(chunk.messages);
                    return self.context.control.unless_stopped(handoff).await;
                }
                SendOutcome::Unreachable => self.queue.back_off().await?,
            }
        };
        let lane = &self.context.lane;
        let mut letters = Vec::new();
        for (notice, address) in chunk.deliveries {
            letters.push(DeadLetter::failed(
                lane,
                destination,
                Some(address),
                notice,
                &reason,
                0,
            ));
        }
        self.context.dead_letters.write(letters).await
    }
}
