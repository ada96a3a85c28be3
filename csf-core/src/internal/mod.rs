mod origin;
pub mod tables;
pub mod text;

pub use crate::secret::SecretUrlExt;
pub use crate::settings::load::locate_settings;
pub use crate::settings::properties::{Conversion, convert_properties};
pub use crate::settings::table_names::{SettingsExt, TableNamesExt};
pub use crate::time::TimestampExt;
pub use origin::Origin;

/// Locks a mutex even if a thread panicked while holding it.
///
/// For state that is valid between any two statements, where one panic should not spread to every
/// caller.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}
