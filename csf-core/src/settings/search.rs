//! Finding the installation when no flag or variable names one, as under cron.

use super::SettingsError;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

pub(super) const SYSTEM_FOLDERS: [&str; 2] = ["/etc/csf", "/var/lib/csf"];
const SETTINGS_FILES: [&str; 2] = ["arch.toml", "arch.properties"];
/// The files of an installation that runs on the defaults.
const DATA_FILES: [&str; 4] = [
    "data/arch.db",
    "data/queue.db",
    "data/spool.db",
    "services.xml",
];

#[derive(Debug, PartialEq)]
pub(super) enum Installation {
    /// The path of its settings file.
    Settings(PathBuf),
    /// The folder of an installation that has no settings file.
    Data(PathBuf),
}

/// Returns the first of `names` that exists in `folder`. A folder that we may not enter is an
/// error, since skipping it could lead to the wrong installation.
fn first_existing(folder: &Path, names: &[&str]) -> Result<Option<PathBuf>, SettingsError> {
    for path in names.iter().map(|name| folder.join(name)) {
        match std::fs::metadata(&path) {
            Ok(_) => return Ok(Some(path)),
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {}
            Err(source) => return Err(SettingsError::Read { path, source }),
        }
    }
    Ok(None)
}

/// Returns true if `folder` holds an installation's data. An unreadable folder counts as empty,
/// since a program may run in a folder that it cannot read.
pub(super) fn has_data(folder: &Path) -> bool {
    first_existing(folder, &DATA_FILES).is_ok_and(|found| found.is_some())
}

pub(super) fn first_installation(
    folders: &[impl AsRef<Path>],
) -> Result<Option<Installation>, SettingsError> {
    for folder in folders.iter().map(AsRef::as_ref) {
        if let Some(file) = first_existing(folder, &SETTINGS_FILES)? {
            return Ok(Some(Installation::Settings(file)));
        }
        if first_existing(folder, &DATA_FILES)?.is_some() {
            return Ok(Some(Installation::Data(folder.into())));
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_folder_with_settings_or_data_wins() {
        let root = tempfile::tempdir().unwrap();
        let path = |name: &str| root.path().join(name);
        let folders = [path("etc"), path("var")];
        for (file, expected) in [
            ("etc/nats-password", None),
            ("var/data/arch.db", Some(Installation::Data(path("var")))),
            (
                "var/arch.toml",
                Some(Installation::Settings(path("var/arch.toml"))),
            ),
            (
                "etc/arch.properties",
                Some(Installation::Settings(path("etc/arch.properties"))),
            ),
            (
                "etc/arch.toml",
                Some(Installation::Settings(path("etc/arch.toml"))),
            ),
        ] {
            std::fs::create_dir_all(path(file).parent().unwrap()).unwrap();
            std::fs::write(path(file), "").unwrap();
            assert_eq!(
                first_installation(&folders).unwrap(),
                expected,
                "after {file}"
            );
        }
    }
}
