//! The first hop: from an application, through the gate, onto the message queue.

mod batch;
mod blocking;
mod gate_source;
mod handler;
mod outbox;
mod panics;
mod sink;
mod spool;

pub use batch::Batch;
pub use blocking::BlockingHandler;
pub use handler::{MessageHandler, Outcome};
pub use spool::Spool;
