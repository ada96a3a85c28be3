//! What every CSF crate shares: settings, secrets, time, and the trait of all errors.
//!
//! This crate knows no SQL, no network and no async runtime.
//!
//! ```
//! let settings = csf_core::Settings::from_toml("[queue]\nprefix = 'orders'", "/srv/orders")?;
//! assert_eq!(settings.queue.prefix, "orders");
//! assert!(settings.notification.error_log.starts_with("/srv/orders"));
//! # Ok::<(), csf_core::SettingsError>(())
//! ```

mod backoff;
#[cfg(feature = "calendar")]
mod calendar;
mod channel;
mod fault;
mod finding;
/// What the other CSF crates share. It may change in any version.
#[doc(hidden)]
pub mod internal;
mod origin;
mod secret;
pub mod settings;
mod stamps;
mod tables;
mod text;
mod time;

pub use backoff::Backoff;
pub use fault::{Cause, ErrorKind, Fault, describe};
pub use finding::{Finding, FindingLevel};
pub use secret::{Secret, SecretUrl};
pub use settings::{Settings, SettingsError};
pub use time::{InvalidTimestamp, Timestamp};
