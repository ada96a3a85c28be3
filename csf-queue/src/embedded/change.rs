//! The changes that can be made to a queue file, and how each is applied.

use super::{store, topics};
use crate::backend::{LEASE_DURATION, Leased, Receipt, Settlement};
use crate::{Limits, Message, QueueError, address};
use csf_core::Timestamp;
use rusqlite::Connection;

/// An estimate of the space that a message takes in two more tables and in the indexes.
const ROW_OVERHEAD_BYTES: u64 = 512;

pub(super) enum Change {
    /// Stores messages in a queue, or in each subscription to a topic.
    Send {
        address: String,
        messages: Vec<Message>,
    },
    /// Leases the messages that are ready.
    Claim {
        queue: String,
        limits: Limits,
    },
    Settle {
        receipts: Vec<Receipt>,
        settlement: Settlement,
    },
    Remove {
        queue: String,
        sequences: Vec<u64>,
    },
    ReplaceSlot {
        name: String,
        revision: u64,
        value: Message,
    },
    /// Creates or renews the subscription with this address.
    Subscribe(String),
    Unsubscribe(String),
    /// Stops the writer thread, which closes the file.
    Stop,
}

/// What a change returns. Each kind of change fills in only its own fields.
#[derive(Default)]
pub(super) struct ChangeOutput {
    /// The messages that a claim has leased.
    pub(super) received: Vec<Leased>,
    /// When the next message will be ready, if a claim has found none.
    pub(super) next_due: Option<Timestamp>,
    pub(super) is_slot_replaced: bool,
    /// If a subscription was created, the number of messages that had been sent to its topic.
    pub(super) subscription_offset: Option<u64>,
}

pub(super) type ChangeResult = Result<ChangeOutput, QueueError>;

impl Change {
    /// Returns true if the change must be on disk before its caller gets the result.
    ///
    /// Leases and acknowledgements need no sync. If a power cut loses one, the message is only
    /// redelivered.
    pub(super) fn must_sync(&self) -> bool {
        match self {
            Self::Send { address, messages } => {
                let is_reply = address.starts_with(address::REPLY_PREFIX);
                !is_reply && messages.iter().any(|message| !message.is_transient)
            }
            Self::Subscribe(name) | Self::Unsubscribe(name) => !address::is_temporary(name),
            Self::Remove { .. } | Self::ReplaceSlot { .. } => true,
            Self::Claim { .. } | Self::Settle { .. } | Self::Stop => false,
        }
    }

    /// Estimates how much data the change adds to the file.
    pub(super) fn added_bytes(&self) -> u64 {
        let stored_bytes = |message: &Message| message.size() as u64 + ROW_OVERHEAD_BYTES;
        match self {
            Self::Send { messages, .. } => messages.iter().map(stored_bytes).sum(),
            Self::ReplaceSlot { value, .. } => stored_bytes(value),
            _ => 0,
        }
    }

    /// Returns true if the change deletes messages, so that the file may be able to shrink.
    pub(super) fn frees_pages(&self) -> bool {
        match self {
            Self::Remove { .. } => true,
            Self::Settle { settlement, .. } => matches!(settlement, Settlement::Ack),
            _ => false,
        }
    }

    /// Returns true if a full queue may need this change in order to drain.
    pub(super) fn may_use_reserve(&self) -> bool {
        match self {
            Self::Send { messages, .. } => messages.iter().all(|message| message.may_use_reserve),
            _ => true,
        }
    }

    /// Returns true if the change means the same after the queue file has been replaced. Sequence
    /// numbers and revisions are valid only in the old file.
    pub(super) fn can_retry_on_new_file(&self) -> bool {
        matches!(
            self,
            Self::Send { .. } | Self::Claim { .. } | Self::Subscribe(_) | Self::Unsubscribe(_)
        )
    }

    /// Applies the change, and adds the queues whose receivers should wake to `changed_queues`.
    ///
    /// The outer error fails the whole transaction. The inner error fails only this change.
    pub(super) fn apply(
        &self,
        connection: &Connection,
        max_messages: u32,
        changed_queues: &mut Vec<String>,
    ) -> rusqlite::Result<ChangeResult> {
        let mut output = ChangeOutput::default();
        match self {
            Self::Claim { queue, limits } => {
                output.received = store::claim(connection, queue, *limits)?;
                if output.received.is_empty() {
                    output.next_due = store::next_due(connection, queue)?;
                }
            }
            Self::Send { address, messages } => {
                let queues = topics::target_queues(connection, address)?;
                for queue in &queues {
                    // One send may take the queue past its limit. Otherwise a batch that is larger
                    // than the limit could never be sent.
                    let depth = store::ensure_queue(connection, queue)?;
                    if depth >= max_messages.into() {
                        return Ok(Err(QueueError::Full {
                            queue: queue.clone(),
                            reason: format!("queue.max_messages is {max_messages}"),
                        }));
                    }
                }
                for queue in &queues {
                    store::insert(connection, queue, messages)?;
                }
                topics::add_to_message_count(connection, address, messages.len())?;
                changed_queues.extend(queues);
            }
            Self::Subscribe(name) => {
                output.subscription_offset = topics::subscribe(connection, name)?;
            }
            Self::Unsubscribe(name) => topics::unsubscribe(connection, name)?,
            Self::Settle {
                receipts,
                settlement,
            } => settle(connection, receipts, *settlement, changed_queues)?,
            Self::Remove { queue, sequences } => {
                store::remove(connection, Some(queue), sequences.iter().copied())?;
            }
            Self::ReplaceSlot {
                name,
                revision,
                value,
            } => {
                output.is_slot_replaced =
                    store::replace_slot(connection, name, *revision, value.body())?;
            }
            Self::Stop => {}
        }
        Ok(Ok(output))
    }
}

fn settle(
    connection: &Connection,
    receipts: &[Receipt],
    settlement: Settlement,
    changed_queues: &mut Vec<String>,
) -> rusqlite::Result<()> {
    match settlement {
        Settlement::Ack => {
            let sequences = receipts.iter().map(|receipt| receipt.sequence);
            store::remove(connection, None, sequences)?;
        }
        Settlement::RetryAfter(delay) => {
            let queues = store::postpone(connection, receipts, Timestamp::now() + delay)?;
            changed_queues.extend(queues);
        }
        Settlement::RenewLease => {
            store::postpone(connection, receipts, Timestamp::now() + LEASE_DURATION)?;
        }
    }
    Ok(())
}
