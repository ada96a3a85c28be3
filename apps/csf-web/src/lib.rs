//! What `csf-notifier` serves over HTTP: the API, health checks, metrics, the console and the pages
//! of the helpdesk.
//!
//! This crate makes no decisions about events. Each route calls the same component as the `csf`
//! command does.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let settings = csf_core::Settings::load()?;
//! let notifier = csf_notification::Notifier::new(&settings);
//! let helpdesk = csf_helpdesk::Helpdesk::new(&settings)?;
//! let server = csf_web::Server::bind("127.0.0.1:8080", &settings, &notifier).await?;
//! let stop = || async { _ = tokio::signal::ctrl_c().await };
//! let ((), counts, cases) =
//!     tokio::join!(server.run(stop()), notifier.run(stop()), helpdesk.run(stop()));
//! # Ok(()) }
//! ```

mod accounts;
mod api;
mod backlogs;
mod error;
mod health;
mod listener;
mod metrics;
mod pages;
mod posted_events;
mod problem;
mod random;
mod runtime;
mod server;
mod tokens;

pub use error::WebError;
pub use server::Server;

/// Items for the other CSF crates. They may change in any version.
#[doc(hidden)]
pub mod internal {
    pub use crate::accounts::{Group, User, Users};
    pub use crate::tokens::{Scope, Token, Tokens};
}
