//! One module for each command.

pub(crate) mod check;
pub(crate) mod config;
pub(crate) mod dead;
pub(crate) mod decode;
pub(crate) mod demo;
pub(crate) mod explain;
pub(crate) mod gateway;
mod json_lines;
pub(crate) mod notify;
pub(crate) mod params;
mod payload;
pub(crate) mod queue;
pub(crate) mod raise;
pub(crate) mod setup;
pub(crate) mod silence;
pub(crate) mod snmp;
pub(crate) mod table;
pub(crate) mod token;
pub(crate) mod trace;
pub(crate) mod user;

use crate::output::Output;
use csf_core::internal::SecretUrlExt;
use csf_core::{Settings, SettingsError, Timestamp};
use std::io::Read;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

type Exit = anyhow::Result<ExitCode>;

/// What every command is given.
pub(crate) struct Call {
    pub(crate) config: Option<PathBuf>,
    pub(crate) output: Output,
}

impl Call {
    pub(crate) fn settings(&self) -> Result<Settings, SettingsError> {
        crate::process::settings(self.config.as_deref())
    }

    /// For a command that opens the queue. In a folder with no installation it would make a queue
    /// that nobody reads, and later commands would take that for an installation.
    fn existing_settings(&self) -> Result<Settings, SettingsError> {
        let settings = self
            .config
            .as_deref()
            .map_or_else(Settings::load_existing, Settings::load_from)?;
        let database = settings
            .datasources
            .values()
            .find_map(|datasource| datasource.url.sqlite_path());
        if settings.file().is_none() && database.is_some_and(|file| !file.exists()) {
            let folder = settings.folder().display();
            crate::output::note(&format!(
                "warning: {folder} has no arch.toml, so the defaults apply; if an installation is elsewhere, give --config"
            ));
        }
        Ok(settings)
    }

    /// It knows the same transports as `csf-notifier`.
    fn inspector(&self) -> anyhow::Result<csf_notification::Inspector> {
        Ok(crate::service::assemble(&self.existing_settings()?)?
            .0
            .inspector())
    }

    /// Prints the result of a command that has succeeded.
    fn done(&self, value: &impl serde::Serialize, lines: impl IntoIterator<Item = String>) -> Exit {
        self.output.show(value, lines)?;
        Ok(ExitCode::SUCCESS)
    }
}

fn exit(is_success: bool) -> Exit {
    Ok(if is_success {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

fn message_code(text: &str) -> Result<u32, &'static str> {
    csf_core::internal::text::whole_number(text)
        .ok_or("a message code is a whole number, such as 4 or 0004")
}

/// `from_now` says which way a duration counts.
fn moment(
    text: &str,
    from_now: impl FnOnce(Duration) -> Timestamp,
) -> Result<Timestamp, &'static str> {
    let time = text
        .parse()
        .or_else(|_| format!("{text}T00:00:00Z").parse())
        .ok();
    time.or_else(|| csf_core::internal::text::duration(text).map(from_now))
        .ok_or(
            "expected a time (2026-01-02T03:04:05Z), a date in UTC (2026-01-02) or a duration (2h)",
        )
}

fn read_password() -> anyhow::Result<String> {
    const LONGEST_PASSWORD: u64 = 64 << 10;
    let mut bytes = Vec::new();
    anyhow::ensure!(
        std::io::stdin()
            .take(LONGEST_PASSWORD + 1)
            .read_to_end(&mut bytes)? as u64
            <= LONGEST_PASSWORD,
        "the password is longer than the limit of 64 KiB"
    );
    let text = csf_core::internal::text::decode_unicode(&bytes)
        .ok_or_else(|| anyhow::anyhow!("the password is not UTF-8"))?;
    let password = text.trim_end_matches(['\r', '\n']);
    anyhow::ensure!(!password.is_empty(), "standard input holds no password");
    Ok(password.into())
}

fn duration(text: &str) -> Result<std::time::Duration, &'static str> {
    csf_core::internal::text::duration(text).ok_or("write it with a unit: 500ms, 2s, 5m, 24h")
}
