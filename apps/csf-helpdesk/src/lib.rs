//! A helpdesk in two halves. Case logging takes a user's request, and case management works on it.
//!
//! Each half has its own tables, and the two communicate only through two queues, so either may be
//! down while the other works. The web pages and the logins are in `csf-web`. You need this crate
//! only to build a notifier of your own.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let settings = csf_core::Settings::load()?;
//! let helpdesk = csf_helpdesk::Helpdesk::new(&settings)?;
//! let notifier = csf_notification::Notifier::new(&settings)
//!     .transport("CASE", helpdesk.transport());
//! let stop = || async { _ = tokio::signal::ctrl_c().await };
//! let (counts, cases) = tokio::join!(notifier.run(stop()), helpdesk.run(stop()));
//! # Ok(()) }
//! ```

mod case;
mod context;
mod error;
mod escalation;
mod helpdesk;
mod keys;
mod logging;
mod management;
mod messages;
mod rows;
mod transport;

pub use error::HelpdeskError;
pub use helpdesk::Helpdesk;
pub use transport::CaseTransport;

/// What the other CSF crates share. It may change in any version.
#[doc(hidden)]
pub mod internal {
    pub use crate::case::{Case, CaseUpdate, CaseWithHistory, Entry, NewCase, Status};
    pub use crate::helpdesk::HelpdeskExt;
    pub use crate::logging::CaseLogging;
    pub use crate::management::CaseManagement;
}
