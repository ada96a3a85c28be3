//! Finding the settings file, and laying the environment over it.

use super::paths::ResolvePaths;
use super::search::Installation;
use super::{DEFAULT_DATASOURCE, Settings, SettingsError, convert_properties, search};
use crate::SecretUrl;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

const FILE_NAME: &str = "arch.toml";
const LARGEST_FILE: u64 = 1 << 20;
const LISTS: [&str; 2] = ["notification.file_roots", "notification.fallback_mail.to"];
/// Their keys are names, which match in any letter case.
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
    pub fn load() -> Result<Self, SettingsError> {
        match Self::load_existing() {
            Err(error @ SettingsError::NoInstallation { .. }) => {
                tracing::warn!(
                    "the defaults apply, and no notifier may be reading this folder's queue: {error}"
                );
                Self::defaults_in(Path::new("."))
            }
            outcome => outcome,
        }
    }

    /// As [`load`](Self::load), but it fails if it finds no installation.
    pub fn load_existing() -> Result<Self, SettingsError> {
        if let Some(file) = Self::named_file() {
            return Self::load_from(file);
        }
        if Path::new(FILE_NAME).exists() {
            return Self::load_from(FILE_NAME);
        }
        let here = absolute(Path::new("."))?;
        if !environment().is_empty() || search::has_data(&here) {
            return Self::defaults_in(&here);
        }
        match search::first_installation(&search::SYSTEM_FOLDERS)? {
            Some(Installation::Settings(file)) => Self::load_from(file),
            Some(Installation::Data(folder)) => Self::defaults_in(&folder),
            None => Err(SettingsError::NoInstallation {
                searched: format!(
                    "{}, {}",
                    here.display(),
                    search::SYSTEM_FOLDERS.join(" or ")
                ),
            }),
        }
    }

    fn defaults_in(folder: &Path) -> Result<Self, SettingsError> {
        Self::build("", FILE_NAME, folder, environment())
    }

    /// As [`load`](Self::load), from a given `arch.toml`, `arch.properties`, or the folder that
    /// holds one.
    pub fn load_from(path: impl AsRef<Path>) -> Result<Self, SettingsError> {
        let file = absolute(&Self::file_at(path.as_ref()))?;
        let text = if file
            .extension()
            .is_some_and(|extension| extension.eq_ignore_ascii_case("properties"))
        {
            convert_properties(&file)?.toml
        } else {
            read_text(&file)?
        };
        let folder = file.parent().unwrap_or(&file);
        let settings = Self::build(&text, &file.display().to_string(), folder, environment())?;
        Ok(Self {
            file: Some(file),
            ..settings
        })
    }

    /// Reads TOML text alone, with no file and no environment. Relative paths start at `folder`.
    pub fn from_toml(text: &str, folder: impl AsRef<Path>) -> Result<Self, SettingsError> {
        Self::build(text, "settings", folder.as_ref(), Vec::new())
    }

    fn named_file() -> Option<PathBuf> {
        let named = |variable| std::env::var_os(variable).filter(|value| !value.is_empty());
        named("CSF_CONFIG")
            .or_else(|| named("ENV_VARIABLE_FILEPATH"))
            .map(PathBuf::from)
    }

    fn file_at(path: &Path) -> PathBuf {
        if !path.is_dir() {
            return path.to_owned();
        }
        let (current, old) = (path.join(FILE_NAME), path.join("arch.properties"));
        if !current.exists() && old.exists() {
            old
        } else {
            current
        }
    }

    fn build(
        text: &str,
        name: &str,
        folder: &Path,
        overrides: Vec<(String, String)>,
    ) -> Result<Self, SettingsError> {
        let file =
            config::File::from_str(&parse(text, name)?.to_string(), config::FileFormat::Toml);
        let mut builder = config::Config::builder().add_source(file);
        for (key, value) in overrides {
            let value = if LISTS.contains(&key.as_str()) {
                config::Value::from(value.split(',').map(str::trim).collect::<Vec<_>>())
            } else {
                config::Value::from(value)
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
        let folder = absolute(folder)?;
        settings.resolve_paths(&folder);
        settings.folder = folder;
        Ok(settings)
    }
}

/// Where the settings file is or would be, given the path of a `--config` flag if there was
/// one.
pub fn locate_settings(given: Option<&Path>) -> PathBuf {
    Settings::file_at(
        &given
            .map(Path::to_owned)
            .or_else(Settings::named_file)
            .unwrap_or_else(|| FILE_NAME.into()),
    )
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

/// Parses here, since the error of `config` would quote the line, and the line may hold a password.
fn parse(text: &str, name: &str) -> Result<toml::Table, SettingsError> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let mut table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let span = error.span().unwrap_or_default();
        let line = text
            .bytes()
            .take(span.start)
            .filter(|byte| *byte == b'\n')
            .count()
            + 1;
        let problem = match (error.message(), text.get(span)) {
            ("duplicate key", Some(key)) => {
                format!("{} is given twice", crate::text::cut(key, 100))
            }
            (message, _) => message.into(),
        };
        SettingsError::Syntax {
            file: name.into(),
            line,
            problem,
        }
    })?;
    for path in NAMED_SECTIONS {
        if let Some(section) = path
            .iter()
            .try_fold(&mut table, |table, key| table.get_mut(*key)?.as_table_mut())
        {
            for (key, value) in std::mem::take(section) {
                if section.insert(key.to_lowercase(), value).is_some() {
                    let problem = "is given twice; letter case does not tell names apart";
                    return Err(SettingsError::invalid(
                        format!("{}.{key}", path.join(".")),
                        problem,
                    ));
                }
            }
        }
    }
    Ok(table)
}

pub(super) fn read_bytes(path: &Path) -> Result<Vec<u8>, SettingsError> {
    let mut bytes = Vec::new();
    match std::fs::File::open(path)
        .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes))
    {
        Ok(length) if length as u64 > LARGEST_FILE => {
            Err(io::Error::other("it is larger than the limit of 1 MiB"))
        }
        outcome => outcome.map(|_| bytes),
    }
    .map_err(|source| SettingsError::Read {
        path: path.into(),
        source,
    })
}

pub(super) fn read_text(path: &Path) -> Result<String, SettingsError> {
    crate::text::decode_unicode(&read_bytes(path)?)
        .map(String::from)
        .ok_or_else(|| SettingsError::Read {
            path: path.into(),
            source: io::Error::other("it is neither UTF-8 nor UTF-16; save it as UTF-8"),
        })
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
        let settings = Settings::build(toml, "settings", Path::new("/site"), overrides).unwrap();
        let sms: Sms = settings.transport("sms").unwrap();
        assert_eq!(sms.url, "from the file");
        assert_eq!(sms.retries, 5);
        assert!(sms.flash);
        assert_eq!(sms.sender, "0041");
    }
}
