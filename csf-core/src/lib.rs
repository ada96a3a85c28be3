//! What every CSF crate shares: settings, secrets, time, and what an error can say of itself.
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
mod fault;
mod finding;
mod origin;
mod secret;
pub mod settings;
#[doc(hidden)]
pub mod tables;
#[doc(hidden)]
pub mod text;
mod time;

pub use backoff::Backoff;
pub use fault::{Cause, ErrorKind, Fault, describe};
pub use finding::{Finding, FindingLevel};
#[doc(hidden)]
pub use origin::Origin;
pub use secret::{Secret, SecretUrl};
pub use settings::{Settings, SettingsError};
pub use time::{InvalidTimestamp, Timestamp};

/// Locks a mutex even if a thread panicked while holding it.
///
/// For state that is valid between any two statements, where one panic should not spread to every
/// caller.
#[doc(hidden)]
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}
