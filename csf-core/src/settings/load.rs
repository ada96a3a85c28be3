//! Finding the settings file, and applying the environment's overrides to it.

use super::files::read_text;
use super::paths::ResolvePaths;
use super::properties::convert_properties;
use super::search::Installation;
use super::unknown::{OnUnknown, Sources};
use super::{DEFAULT_DATASOURCE, Settings, SettingsError, search};
use crate::SecretUrl;
use crate::stamps::FileStamps;
use std::path::{Path, PathBuf};

const FILE_NAME: &str = "arch.toml";
/// The settings that are lists. An environment variable separates their items with commas.
const LIST_KEYS: [&str; 2] = ["notification.file_roots", "notification.fallback_mail.to"];
/// The sections whose keys are names, which match in any letter case.
const NAMED_SECTIONS: [&[&str]; 7] = [
    &["datasources"],
    &["webhooks"],
    &["transports"],
    &["queue", "destinations"],
    &["tables"],
    &["snmp", "targets"],
    &["codedecode", "files"],
];

impl Settings {
    /// Reads the file that `CSF_CONFIG` or `ENV_VARIABLE_FILEPATH` names, or else `./arch.toml` if
    /// there is one. Variables such as `CSF_QUEUE__URL` override it.
    ///
    /// With no such file or variable, and no data in the current folder, it takes the installation
    /// in `/etc/csf` or `/var/lib/csf`. If there is none, it logs a warning and gives the defaults.
    ///
    /// An unknown key is an error in `[datasources]`, `[data_access]`, `[queue]` and
    /// `[message_handling]`. Any other is logged as a warning, since a newer notifier may share the
    /// file. A component refuses it later if it is in that component's own section.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if a settings file or an installation's folder cannot be
    /// read, and otherwise fails as [`from_toml`](Self::from_toml) does.
    pub fn load() -> Result<Self, SettingsError> {
        Self::find_or_default(OnUnknown::Warn)
    }

    fn find_or_default(on_unknown: OnUnknown) -> Result<Self, SettingsError> {
        match Self::find(on_unknown) {
            Err(error @ SettingsError::NoInstallation { .. }) => {
                tracing::warn!(
                    error = crate::describe(&error),
                    "the defaults apply, and no notifier may be reading this folder's queue"
                );
                Self::defaults_in(Path::new("."), on_unknown)
            }
            outcome => outcome,
        }
    }

    /// Works like [`load`](Self::load), but does not fall back to the defaults.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::NoInstallation`] if it finds no installation, and otherwise fails
    /// as [`load`](Self::load) does.
    pub fn load_existing() -> Result<Self, SettingsError> {
        Self::find(OnUnknown::Warn)
    }

    fn find(on_unknown: OnUnknown) -> Result<Self, SettingsError> {
        if let Some(file) = Self::file_from_environment() {
            return Self::read_file(&file, on_unknown);
        }
        if Path::new(FILE_NAME).exists() {
            return Self::read_file(Path::new(FILE_NAME), on_unknown);
        }
        let here = absolute(Path::new("."))?;
        if !environment().is_empty() || search::has_data(&here) {
            return Self::defaults_in(&here, on_unknown);
        }
        match search::first_installation(&search::SYSTEM_FOLDERS)? {
            Some(Installation::Settings(file)) => Self::read_file(&file, on_unknown),
            Some(Installation::Data(folder)) => Self::defaults_in(&folder, on_unknown),
            None => {
                let system_folders = search::SYSTEM_FOLDERS.join(" or ");
                let searched = format!("{}, {system_folders}", here.display());
                Err(SettingsError::NoInstallation { searched })
            }
        }
    }

    fn defaults_in(folder: &Path, on_unknown: OnUnknown) -> Result<Self, SettingsError> {
        Self::build("", FILE_NAME, folder, environment(), on_unknown)
    }

    /// Works like [`load`](Self::load), but reads the given `arch.toml` or `arch.properties`, or
    /// the one in the given folder.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Read`] if the file cannot be read as text or is larger than 1 MiB,
    /// and otherwise fails as [`from_toml`](Self::from_toml) does.
    pub fn load_from(path: impl AsRef<Path>) -> Result<Self, SettingsError> {
        Self::read_file(path.as_ref(), OnUnknown::Warn)
    }

    fn read_file(path: &Path, on_unknown: OnUnknown) -> Result<Self, SettingsError> {
        let file = absolute(&Self::file_at(path))?;
        let stamp = FileStamps::of([file.clone()]);
        let extension = file.extension().unwrap_or_default();
        let text = if extension.eq_ignore_ascii_case("properties") {
            convert_properties(&file)?.toml
        } else {
            read_text(&file)?
        };
        let folder = file.parent().unwrap_or(&file);
        let settings = Self::build(
            &text,
            &file.display().to_string(),
            folder,
            environment(),
            on_unknown,
        )?;
        Ok(Self {
            file: Some(file),
            stamp,
            ..settings
        })
    }

    /// Reads TOML text alone, with no file and no environment. Relative paths start at `folder`.
    ///
    /// # Errors
    ///
    /// Returns [`SettingsError::Syntax`] if the text does not parse, [`SettingsError::UnknownKey`]
    /// for a key that is not a setting, and [`SettingsError::Invalid`] for a value that cannot be
    /// used.
    pub fn from_toml(text: &str, folder: impl AsRef<Path>) -> Result<Self, SettingsError> {
        Self::build(
            text,
            "settings",
            folder.as_ref(),
            Vec::new(),
            OnUnknown::Refuse,
        )
    }

    fn file_from_environment() -> Option<PathBuf> {
        let named = |variable| std::env::var_os(variable).filter(|value| !value.is_empty());
        named("CSF_CONFIG")
            .or_else(|| named("ENV_VARIABLE_FILEPATH"))
            .map(PathBuf::from)
    }

    fn file_at(path: &Path) -> PathBuf {
        if !path.is_dir() {
            return path.to_owned();
        }
        let toml = path.join(FILE_NAME);
        let properties = path.join("arch.properties");
        if !toml.exists() && properties.exists() {
            properties
        } else {
            toml
        }
    }

    fn build(
        text: &str,
        name: &str,
        folder: &Path,
        overrides: Vec<(String, String)>,
        on_unknown: OnUnknown,
    ) -> Result<Self, SettingsError> {
        let mut table = parse(text, name)?;
        lowercase_names(&mut table)?;
        let mut settings =
            Sources { table, overrides }.read_with(on_unknown, Self::from_sources)?;
        let folder = absolute(folder)?;
        settings.resolve_paths(&folder);
        settings.folder = folder;
        Ok(settings)
    }

    fn from_sources(Sources { table, overrides }: &Sources) -> Result<Self, SettingsError> {
        let file = config::File::from_str(&table.to_string(), config::FileFormat::Toml);
        let mut builder = config::Config::builder().add_source(file);
        for (key, value) in overrides {
            let value = if LIST_KEYS.contains(&key.as_str()) {
                config::Value::from(value.split(',').map(str::trim).collect::<Vec<_>>())
            } else {
                config::Value::from(value.as_str())
            };
            builder = builder
                .set_override(key, value)
                .map_err(SettingsError::from_config)?;
        }
        let mut settings: Self = builder
            .build()
            .and_then(config::Config::try_deserialize)
            .map_err(SettingsError::from_config)?;
        let default = settings
            .datasources
            .entry(DEFAULT_DATASOURCE.into())
            .or_default();
        if default.url.expose().is_empty() {
            default.url = SecretUrl::new("sqlite://data/arch.db");
        }
        settings.validate()?;
        Ok(settings)
    }
}

/// Loads the settings for one of CSF's own programs, which refuse every unknown key. `given` is
/// the value of `--config`, if any.
///
/// # Errors
///
/// Fails as [`Settings::load`] does, or as [`Settings::load_existing`] does if the installation
/// `must_exist`.
pub fn load_strictly(given: Option<&Path>, must_exist: bool) -> Result<Settings, SettingsError> {
    match given {
        Some(path) => Settings::read_file(path, OnUnknown::Refuse),
        None if must_exist => Settings::find(OnUnknown::Refuse),
        None => Settings::find_or_default(OnUnknown::Refuse),
    }
}

/// Returns where the settings file is or would be. `given` is the value of `--config`, if any.
pub fn locate_settings(given: Option<&Path>) -> PathBuf {
    let named = given
        .map(Path::to_owned)
        .or_else(Settings::file_from_environment);
    Settings::file_at(&named.unwrap_or_else(|| FILE_NAME.into()))
}

fn absolute(path: &Path) -> Result<PathBuf, SettingsError> {
    std::path::absolute(path).map_err(|source| SettingsError::Read {
        path: path.into(),
        source,
    })
}

/// Returns the key and value of each setting that an environment variable overrides.
fn environment() -> Vec<(String, String)> {
    let mut overrides = Vec::new();
    for (name, value) in std::env::vars_os() {
        if let Some(key) = name.to_str().and_then(setting_key) {
            overrides.push((key, value.to_string_lossy().into_owned()));
        }
    }
    overrides
}

/// Turns `CSF_QUEUE__URL` into `queue.url`. A name with no double underscore is not a setting.
fn setting_key(variable: &str) -> Option<String> {
    let key = variable.strip_prefix("CSF_")?;
    key.contains("__")
        .then(|| key.to_lowercase().replace("__", "."))
}

/// Parses TOML. We do not leave this to `config`, whose error would quote a line that may hold a
/// password.
fn parse(text: &str, name: &str) -> Result<toml::Table, SettingsError> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    text.parse().map_err(|error: toml::de::Error| {
        let span = error.span().unwrap_or_default();
        let before_error = text.bytes().take(span.start);
        let line = before_error.filter(|byte| *byte == b'\n').count() + 1;
        let problem = match (error.message(), text.get(span)) {
            ("duplicate key", Some(key)) => {
                format!("{} is given twice", crate::text::truncate(key, 100))
            }
            (message, _) => message.into(),
        };
        SettingsError::Syntax {
            file: name.into(),
            line,
            problem,
        }
    })
}

/// Puts the keys of each of the [`NAMED_SECTIONS`] in lower case.
fn lowercase_names(root: &mut toml::Table) -> Result<(), SettingsError> {
    for path in NAMED_SECTIONS {
        let section = path
            .iter()
            .try_fold(&mut *root, |table, key| table.get_mut(*key)?.as_table_mut());
        let Some(section) = section else {
            continue;
        };
        for (name, value) in std::mem::take(section) {
            if section.insert(name.to_lowercase(), value).is_some() {
                let key = format!("{}.{name}", path.join("."));
                let problem = "is given twice; letter case does not tell names apart";
                return Err(SettingsError::invalid(key, problem));
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_override_a_transport_section_and_are_converted() {
        #[derive(serde::Deserialize)]
        struct Sms {
            url: String,
            retries: u8,
            flash: bool,
            sender: String,
        }
        let variables = [
            ("CSF_TRANSPORTS__SMS__RETRIES", "5"),
            ("CSF_TRANSPORTS__SMS__FLASH", "true"),
            ("CSF_TRANSPORTS__SMS__SENDER", "0041"),
        ];
        let overrides = variables
            .iter()
            .map(|(name, value)| (setting_key(name).unwrap(), value.to_string()))
            .collect();
        let toml = "[transports.Sms]\nurl = 'from the file'\nretries = 1";
        let settings = Settings::build(
            toml,
            "settings",
            Path::new("/site"),
            overrides,
            OnUnknown::Refuse,
        )
        .unwrap();
        let sms: Sms = settings.transport("sms").unwrap();
        assert_eq!(sms.url, "from the file");
        assert_eq!(sms.retries, 5);
        assert!(sms.flash);
        assert_eq!(sms.sender, "0041");
    }
}
