//! The raise step: from an application, through the gate, onto the message queue.
//!
//! The `handler` applies the gate and puts each event into the `send_buffer`. The `committer` task
//! passes the buffered frames to the `sink`, which sends them to the queue, or to the `spool` while
//! NATS is unreachable.

mod batch;
mod blocking;
mod committer;
mod gate_source;
mod handler;
mod panics;
mod pending;
mod send_buffer;
mod sink;
mod spool;

pub use batch::Batch;
pub use blocking::BlockingHandler;
pub use handler::{MessageHandler, Outcome};
pub use spool::Spool;
