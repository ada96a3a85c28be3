//! Taking up a changed settings file or secret without a restart.

use super::{Settings, SettingsError};
use crate::stamps::FileStamps;
use std::borrow::Cow;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

/// How often the files are looked at while the value is in use.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// Returns the settings as their file has them now. If the file is unchanged or has an error, they
/// are returned as they are.
pub fn current_settings(settings: &Settings) -> Cow<'_, Settings> {
    let changed_file = settings.file().filter(|_| settings.stamp.have_changed());
    match changed_file.map(Settings::load_from) {
        Some(Ok(current)) => Cow::Owned(current),
        _ => Cow::Borrowed(settings),
    }
}

/// Something that is made from the settings and from files that they name, such as a client.
pub trait FromSettings: Sized {
    /// Returns the files that [`from_settings`](Self::from_settings) reads.
    fn files(settings: &Settings) -> Vec<PathBuf>;

    /// Makes the value.
    ///
    /// # Errors
    ///
    /// Fails if a setting is wrong, or if a file cannot be read.
    fn from_settings(settings: &Settings) -> Result<Self, SettingsError>;
}

/// A value that is made anew when its files change. If that fails, the old value stays.
pub struct Reloading<T>(Mutex<State<T>>);

struct State<T> {
    value: Arc<T>,
    settings: Settings,
    stamps: FileStamps,
    checked_at: Instant,
}

impl<T: FromSettings> Reloading<T> {
    /// Makes the first value.
    ///
    /// # Errors
    ///
    /// Fails as [`FromSettings::from_settings`] does.
    pub fn new(settings: &Settings) -> Result<Self, SettingsError> {
        let settings = current_settings(settings).into_owned();
        let stamps = FileStamps::of(T::files(&settings));
        Ok(Self(Mutex::new(State {
            value: Arc::new(T::from_settings(&settings)?),
            settings,
            stamps,
            checked_at: Instant::now(),
        })))
    }

    /// Returns the value. It may be up to half a second older than its files.
    pub fn get(&self) -> Arc<T> {
        self.not_older_than(CHECK_INTERVAL)
    }

    /// Returns the value as its files have it now.
    pub fn get_current(&self) -> Arc<T> {
        self.not_older_than(Duration::ZERO)
    }

    fn not_older_than(&self, age: Duration) -> Arc<T> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if state.checked_at.elapsed() >= age {
            state.checked_at = Instant::now();
            if let Err(error) = state.reload_if_changed() {
                let error = crate::describe(&error);
                tracing::warn!(
                    error,
                    "a changed setting cannot be used, so the earlier ones stay"
                );
            }
        }
        state.value.clone()
    }
}

impl<T: FromSettings> State<T> {
    /// The stamps are renewed even after a failure, so that each failure is reported once.
    fn reload_if_changed(&mut self) -> Result<(), SettingsError> {
        if self.settings.stamp.have_changed()
            && let Some(file) = self.settings.file.clone()
        {
            self.settings.stamp = FileStamps::of([file.clone()]);
            self.settings = Settings::load_from(file)?;
        } else if !self.stamps.have_changed() {
            return Ok(());
        }
        self.stamps = FileStamps::of(T::files(&self.settings));
        self.value = Arc::new(T::from_settings(&self.settings)?);
        Ok(())
    }
}

/// Lists the files that a section of the settings names.
pub trait NamedFiles {
    /// Returns the paths of the section's secrets, certificates and other files.
    fn files(&self) -> Vec<PathBuf>;
}
