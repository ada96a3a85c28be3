//! Calls a service by its name. The service's profile in `services.xml` says where the payload
//! goes (the target), and which plugins process it on the way.
//!
//! A payload is plain bytes with no envelope, so the other side does not need to use CSF.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use csf_gateway::Gateway;
//!
//! let gateway = Gateway::new(&csf_core::Settings::load()?);
//! gateway.send("orders", "<order id='7'/>").await?;
//! let price = gateway.request("prices", "tea").await?;
//! println!("{:?}", price.reply());
//! gateway.close().await;
//! # Ok(()) }
//! ```

mod cache;
mod call;
mod context;
mod error;
mod files;
mod gateway;
mod handler;
mod hook;
mod inbox;
#[doc(hidden)]
pub mod internal;
mod last_good;
mod libxslt;
mod load;
mod plugins;
mod pool;
mod profile;
mod receive;
mod serve;
mod service;
mod shared;
mod targets;
mod trace_log;

pub use csf_queue::{ListenOptions, Listener};
pub use error::GatewayError;
pub use gateway::{Gateway, GatewayBuilder};
pub use handler::{Completion, Request};
pub use hook::Hook;
pub use plugins::{Plugin, Setup, Step};
pub use receive::Received;
