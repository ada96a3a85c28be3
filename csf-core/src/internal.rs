pub use crate::backoff::BackoffExt;
pub use crate::channel::Channel;
pub use crate::origin::{FrameId, Origin};

pub use crate::secret::SecretUrlExt;
pub use crate::settings::load::{load_strictly, locate_settings};
pub use crate::settings::properties::{Conversion, convert_properties};
pub use crate::settings::reload::{FromSettings, NamedFiles, Reloading, current_settings};
pub use crate::settings::table_names::{SettingsExt, TableNamesExt};
pub use crate::settings::unknown::KnownSettings;
pub use crate::stamps::FileStamps;
pub use crate::time::TimestampExt;

/// Time zones, and what happens at set local times.
#[cfg(feature = "calendar")]
pub mod calendar {
    pub use crate::calendar::*;
}

/// The framework's tables, by their default names. `[tables]` in the settings renames them.
pub mod tables {
    pub use crate::tables::*;
}

/// Reading text as people save it, and showing text that users wrote.
pub mod text {
    pub use crate::text::*;
}

/// Locks a mutex even if a thread panicked while holding it.
///
/// Use this for state that is valid between any two statements, so that one panic does not spread
/// to every later caller.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}
