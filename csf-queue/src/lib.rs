//! Durable queues, on NATS JetStream or in an embedded SQLite file.
//!
//! A message is delivered at least once: it stays until a receiver acknowledges it. This crate knows nothing of
//! what messages mean.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use csf_queue::{Broker, Message, Receive};
//!
//! let broker = Broker::new(&csf_core::Settings::load()?.queue);
//! let orders = broker.queue("Orders")?;
//! orders.send(Message::new("order 7")).await?;
//! for delivery in orders.receive(Receive::up_to(10)).await? {
//!     println!("{:?}", delivery.message().body());
//!     delivery.ack().await?;
//! }
//! # Ok(()) }
//! ```

mod backend;
mod broker;
mod delivery;
mod embedded;
mod error;
#[doc(hidden)]
pub mod frame;
mod message;
mod nats;
mod slot;

pub use broker::{Backlog, Broker, Queue, Receive};
pub use delivery::Delivery;
pub use error::QueueError;
pub use message::{Message, Queued};
#[doc(hidden)]
pub use slot::Slot;
