//! The SMTP, HTTP and TLS clients that the notifier and the gateway of CSF share.
//!
//! This crate has no public API of its own. It does not depend on events, queues or tables.

mod error;
mod http;
mod proxy;
mod smtp;
mod tls;

/// What the other CSF crates share. It may change in any version.
#[doc(hidden)]
pub mod internal {
    pub use crate::error::{InvalidSetting, SendError, SendErrorKind};
    pub use crate::http::{Endpoint, StatusKind, body_up_to};
    pub use crate::smtp::{Body, Mail, Mailbox, Smtp};
    pub use crate::tls::{TlsClient, TlsFiles};
}
