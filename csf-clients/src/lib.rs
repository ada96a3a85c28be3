//! The SMTP and HTTP clients that the notifier and the gateway of CSF share.
//!
//! This crate has no public API of its own. It does not depend on events, queues or tables.

mod error;
mod http;
mod smtp;

/// What the other CSF crates share. It may change in any version.
#[doc(hidden)]
pub mod internal {
    pub use crate::error::{SendError, SendErrorKind};
    pub use crate::http::{Endpoint, InvalidSetting, body_up_to};
    pub use crate::smtp::{Body, Mail, Mailbox, Smtp};
}
