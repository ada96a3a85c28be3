//! The changes that can be made to a queue file, and the SQL of each.

use super::{store, topics};
use crate::backend::{LEASE_DURATION, Leased, Receipt, Settlement};
use crate::{Limits, Message, QueueError, address};
use csf_core::Timestamp;
use rusqlite::Connection;

pub(super) enum Change {
    Send(String, Vec<Message>),
    Claim(String, Limits),
    Settle(Vec<Receipt>, Settlement),
    Remove(String, Vec<u64>),
    ReplaceSlot(String, u64, Message),
    Subscribe(String),
    Unsubscribe(String),
    Stop,
}

#[derive(Default)]
pub(super) struct Answer {
    pub(super) received: Vec<Leased>,
    /// If nothing was ready, when something will be.
    pub(super) next_due: Option<Timestamp>,
    pub(super) is_replaced: bool,
    /// If a subscription was made, how many messages its topic had got by then.
    pub(super) subscription_offset: Option<u64>,
}

pub(super) type Outcome = Result<Answer, QueueError>;

impl Change {
    /// A lease or an acknowledgement that a power cut takes only brings its message again.
    pub(super) fn must_sync(&self) -> bool {
        match self {
            Self::Send(name, messages) => {
                !name.starts_with(address::REPLY_PREFIX)
                    && messages.iter().any(|message| !message.is_transient)
            }
            Self::Subscribe(name) | Self::Unsubscribe(name) => !address::is_temporary(name),
            Self::Remove(..) | Self::ReplaceSlot(..) => true,
            Self::Claim(..) | Self::Settle(..) | Self::Stop => false,
        }
    }

    /// About how much data it adds to the file.
    pub(super) fn added_bytes(&self) -> u64 {
        // A message also has rows in two more tables, and index entries.
        let bytes = |message: &Message| message.size() as u64 + 512;
        match self {
            Self::Send(_, messages) => messages.iter().map(bytes).sum(),
            Self::ReplaceSlot(_, _, value) => bytes(value),
            _ => 0,
        }
    }

    /// Whether a full queue may need it in order to drain.
    pub(super) fn may_use_reserve(&self) -> bool {
        match self {
            Self::Send(_, messages) => messages.iter().all(|message| message.may_use_reserve),
            _ => true,
        }
    }

    /// Whether it means the same in a new file. Sequence numbers and revisions belong to the old
    /// one.
    pub(super) fn suits_any_file(&self) -> bool {
        matches!(
            self,
            Self::Send(..) | Self::Claim(..) | Self::Subscribe(_) | Self::Unsubscribe(_)
        )
    }

    /// The inner error fails this change alone. The queues that have something new are added to
    /// `changed_queues`.
    pub(super) fn apply(
        &self,
        connection: &Connection,
        max_messages: u32,
        changed_queues: &mut Vec<String>,
    ) -> rusqlite::Result<Outcome> {
        let mut answer = Answer::default();
        match self {
            Self::Claim(queue, limits) => {
                answer.received = store::claim(connection, queue, *limits)?;
                if answer.received.is_empty() {
                    answer.next_due = store::next_due(connection, queue)?;
                }
            }
            Self::Send(name, messages) => {
                let queues = topics::queues_behind(connection, name)?;
                for queue in &queues {
                    // One send may pass the limit, or a batch larger than the limit could never be
                    // sent.
                    if store::enter(connection, queue)? >= max_messages.into() {
                        let reason = format!("queue.max_messages is {max_messages}");
                        return Ok(Err(QueueError::Full {
                            queue: queue.clone(),
                            reason,
                        }));
                    }
                }
                queues
                    .iter()
                    .try_for_each(|queue| store::insert(connection, queue, messages))?;
                topics::count_messages(connection, name, messages.len())?;
                changed_queues.extend(queues);
            }
            Self::Subscribe(name) => {
                answer.subscription_offset = topics::subscribe(connection, name)?
            }
            Self::Unsubscribe(name) => topics::unsubscribe(connection, name)?,
            Self::Settle(receipts, Settlement::Ack) => {
                store::remove(
                    connection,
                    None,
                    receipts.iter().map(|receipt| receipt.sequence),
                )?;
            }
            Self::Settle(receipts, Settlement::RetryAfter(delay)) => {
                changed_queues.extend(store::postpone(
                    connection,
                    receipts,
                    Timestamp::now() + *delay,
                )?);
            }
            Self::Settle(receipts, Settlement::RenewLease) => {
                store::postpone(connection, receipts, Timestamp::now() + LEASE_DURATION)?;
            }
            Self::Remove(queue, sequences) => {
                store::remove(connection, Some(queue), sequences.iter().copied())?
            }
            Self::ReplaceSlot(name, revision, value) => {
                answer.is_replaced =
                    store::replace_slot(connection, name, *revision, value.body())?;
            }
            Self::Stop => {}
        }
        Ok(Ok(answer))
    }
}
