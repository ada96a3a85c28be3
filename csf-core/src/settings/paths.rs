//! Making relative paths start at the settings folder. A setting's type says whether it is a path.

use crate::secret::{Secret, SecretUrl, SecretUrlExt};
use serde::{Deserialize, Deserializer};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Implemented by the type of every setting.
pub(super) trait ResolvePaths {
    /// Makes each relative path in this value start at `folder`.
    fn resolve_paths(&mut self, folder: &Path);
}

/// Implements [`ResolvePaths`] for a section by visiting each of its fields.
///
/// The pattern has no `..`, so a field that is added to the struct does not compile until it is
/// listed here, and its type then decides whether it is a path.
macro_rules! resolve_paths_in_fields {
    ($section:ident { $($field:ident),+ $(,)? } $(except { $($skipped:ident),+ })?) => {
        impl $crate::settings::paths::ResolvePaths for $section {
            fn resolve_paths(&mut self, folder: &std::path::Path) {
                let Self { $($field,)+ $($($skipped: _,)+)? } = self;
                $($crate::settings::paths::ResolvePaths::resolve_paths($field, folder);)+
            }
        }
    };
}

/// Implements [`ResolvePaths`] for plain values, which it leaves as they are.
macro_rules! has_no_paths {
    ($($plain:ty),+) => {
        $(impl $crate::settings::paths::ResolvePaths for $plain {
            fn resolve_paths(&mut self, _folder: &std::path::Path) {}
        })+
    };
}

pub(super) use {has_no_paths, resolve_paths_in_fields};

has_no_paths!(bool, u8, u16, u32, String, Duration, Secret);

impl ResolvePaths for PathBuf {
    fn resolve_paths(&mut self, folder: &Path) {
        // Collecting the components drops each `.` and any trailing slash.
        *self = folder.join(&*self).components().collect();
    }
}

/// Only a `sqlite://` URL holds a path.
impl ResolvePaths for SecretUrl {
    fn resolve_paths(&mut self, folder: &Path) {
        if let Some(path) = self.sqlite_path() {
            *self = Self::new(format!("sqlite://{}", folder.join(path).display()));
        }
    }
}

impl<T: ResolvePaths> ResolvePaths for Option<T> {
    fn resolve_paths(&mut self, folder: &Path) {
        if let Some(value) = self {
            value.resolve_paths(folder);
        }
    }
}

impl<T: ResolvePaths> ResolvePaths for Vec<T> {
    fn resolve_paths(&mut self, folder: &Path) {
        for value in self {
            value.resolve_paths(folder);
        }
    }
}

impl<T: ResolvePaths> ResolvePaths for BTreeMap<String, T> {
    fn resolve_paths(&mut self, folder: &Path) {
        for value in self.values_mut() {
            value.resolve_paths(folder);
        }
    }
}

/// A path in a `[transports.NAME]` section.
///
/// [`Settings::transport`](crate::Settings::transport) makes a relative path start at the settings
/// folder, like every other path in `arch.toml`. When it is deserialized in any other way, the path
/// stays as it was written.
#[derive(Debug, Clone)]
pub struct SettingsPath(PathBuf);

impl Deref for SettingsPath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

impl AsRef<Path> for SettingsPath {
    fn as_ref(&self) -> &Path {
        &self.0
    }
}

impl<'de> Deserialize<'de> for SettingsPath {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut path = PathBuf::deserialize(deserializer)?;
        if let Some(folder) = SETTINGS_FOLDER.with_borrow(Clone::clone) {
            path.resolve_paths(&folder);
        }
        Ok(Self(path))
    }
}

thread_local! {
    /// The folder for each `SettingsPath` that this thread deserializes. We cannot visit the fields
    /// of a user's type, and serde has no way to pass context to them.
    static SETTINGS_FOLDER: RefCell<Option<PathBuf>> = const { RefCell::new(None) };
}

/// Runs `deserialize`, and makes each [`SettingsPath`] that it reads start at `folder`.
pub(super) fn with_settings_folder<T>(folder: &Path, deserialize: impl FnOnce() -> T) -> T {
    /// Puts the previous folder back, even if the user's `Deserialize` panics.
    struct Restore(Option<PathBuf>);

    impl Drop for Restore {
        fn drop(&mut self) {
            SETTINGS_FOLDER.set(self.0.take());
        }
    }

    let _restore = Restore(SETTINGS_FOLDER.replace(Some(folder.to_owned())));
    deserialize()
}
