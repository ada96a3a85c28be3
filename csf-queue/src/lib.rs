//! Durable queues and topics, on NATS JetStream or in an embedded SQLite file.
//!
//! A message is delivered at least once: it stays queued until a receiver acknowledges it. This
//! crate does not interpret messages. Applications start with [`Messaging`]; [`Broker`] gives
//! access to the untyped queues underneath.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use csf_queue::Messaging;
//! use std::time::Duration;
//!
//! let messaging = Messaging::new(&csf_core::Settings::load()?);
//! messaging.sender("Orders")?.send(&[7, 8]).await?;
//!
//! let orders = messaging.receiver("Orders").await?;
//! if let Some((ids, delivery)) = orders.receive::<Vec<u32>>(Duration::from_secs(5)).await? {
//!     println!("{ids:?}");
//!     delivery.ack().await?;
//! }
//! # Ok(()) }
//! ```

mod address;
mod backend;
mod backlog;
mod broker;
mod delivery;
mod embedded;
mod error;
mod frame;
mod handoff;
mod limits;
mod message;
mod messaging;
#[cfg(feature = "nats")]
mod nats;
mod queue;
mod slot;
#[cfg(not(feature = "nats"))]
mod without_nats;

pub use backlog::Backlog;
pub use broker::Broker;
pub use delivery::Delivery;
pub use error::QueueError;
pub use limits::Limits;
pub use message::{Message, Queued};
pub use messaging::{
    Converter, Destination, ListenOptions, Listener, Messaging, Outbox, Receiver, Sender,
    Subscription, TextOrJson,
};
pub use queue::Queue;

/// What the other CSF crates share. It may change in any version.
#[doc(hidden)]
pub mod internal {
    pub use crate::backend::SlotContent;
    pub use crate::broker::BrokerExt;
    pub use crate::error::QueueErrorExt;
    pub use crate::frame::{Frame, FrameError, FrameKind, FrameWriter, MAX_BODY_BYTES};
    pub use crate::messaging::{MessagingExt, OutboxExt, ReceiverExt};
    pub use crate::queue::QueueExt;
    pub use crate::slot::Slot;
}
