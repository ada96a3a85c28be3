//! Calls a service by its name. Its profile in `services.xml` says where the payload goes, and
//! which plugins it passes.
//!
//! A payload is bytes and gets no wrapper, so the far end need not know of CSF.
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
mod error;
mod files;
mod gateway;
mod handler;
mod hook;
#[doc(hidden)]
pub mod internal;
mod last_good;
mod libxslt;
mod plugins;
mod pool;
mod profile;
mod service;
mod targets;
mod trace_log;

pub use csf_queue::{ListenOptions, Listener};
pub use error::GatewayError;
pub use gateway::{Gateway, GatewayBuilder, Received};
pub use handler::{Completion, Request};
pub use hook::Hook;
pub use plugins::{Plugin, Setup, Step};
