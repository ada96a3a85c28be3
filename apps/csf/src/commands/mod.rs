//! The commands of `csf`, one module each. The private modules hold what the commands build on.

pub(crate) mod check;
pub(crate) mod config;
pub(crate) mod dead;
pub(crate) mod decode;
pub(crate) mod demo;
pub(crate) mod events;
pub(crate) mod explain;
pub(crate) mod gateway;
mod input;
pub(crate) mod job;
mod json_lines;
mod line_splitter;
pub(crate) mod notify;
pub(crate) mod params;
mod parsers;
mod payload;
pub(crate) mod queue;
pub(crate) mod raise;
pub(crate) mod run;
pub(crate) mod setup;
pub(crate) mod silence;
pub(crate) mod site;
pub(crate) mod snmp;
pub(crate) mod table;
pub(crate) mod team;
pub(crate) mod token;
pub(crate) mod trace;
pub(crate) mod user;

use crate::output::{Output, note};
use csf_core::internal::{SecretUrlExt, load_strictly};
use csf_core::{Settings, SettingsError};
use csf_jobs::internal::JobSection;
use csf_notification::Inspector;
use csf_site::internal::Site;
use std::path::PathBuf;
use std::process::ExitCode;

/// The result of a command: its exit status, or an error to report.
type Exit = anyhow::Result<ExitCode>;

/// The global options of one call of `csf`, which every command is given.
pub(crate) struct Call {
    pub(crate) config: Option<PathBuf>,
    pub(crate) output: Output,
}

impl Call {
    pub(crate) fn settings(&self) -> Result<Settings, SettingsError> {
        crate::process::settings(self.config.as_deref())
    }

    /// Loads the settings, and fails if there is no installation.
    ///
    /// Commands that open the queue use this. In a folder with no installation they would otherwise
    /// create a queue that nobody reads, which later commands would mistake for an installation.
    fn existing_settings(&self) -> Result<Settings, SettingsError> {
        let settings = load_strictly(self.config.as_deref(), true)?;
        let sqlite_file = settings
            .datasources
            .values()
            .find_map(|datasource| datasource.url.sqlite_path());
        if settings.file().is_none() && sqlite_file.is_some_and(|file| !file.exists()) {
            let folder = settings.folder().display();
            note(&format!(
                "warning: {folder} has no arch.toml, so the defaults apply; \
                 if an installation is elsewhere, give --config"
            ));
        }
        Ok(settings)
    }

    /// Returns an inspector that knows the same transports as `csf-notifier`.
    fn inspector(&self) -> anyhow::Result<Inspector> {
        let settings = self.existing_settings()?;
        let service = crate::service::Service::new(&settings)?;
        Ok(service.notifier.inspector())
    }

    /// Returns the handle of the site file.
    fn site(settings: &Settings) -> anyhow::Result<Site> {
        let service = crate::service::Service::new(settings)?;
        Ok(Site::new(settings, service.notifier.inspector()).with_section(JobSection))
    }

    /// Prints the result of a command that has succeeded, and returns exit status 0.
    fn done(&self, value: &impl serde::Serialize, lines: impl IntoIterator<Item = String>) -> Exit {
        self.output.show(value, lines)?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Names the person at the terminal for the audit trail, as in `ada@ops1`.
fn operator() -> String {
    let variables = ["SUDO_USER", "USER", "LOGNAME"];
    let user = variables
        .into_iter()
        .find_map(|name| std::env::var(name).ok());
    let host = hostname::get().unwrap_or_default();
    format!(
        "{}@{}",
        user.as_deref().unwrap_or("csf"),
        host.to_string_lossy()
    )
}

/// Returns exit status 0 for a success, and otherwise 1 with no error message.
fn exit(is_success: bool) -> Exit {
    if is_success {
        Ok(ExitCode::SUCCESS)
    } else {
        Ok(ExitCode::FAILURE)
    }
}

/// Reports wrong usage that clap cannot detect, and ends the process with status 2 as clap does.
fn exit_with_usage_error(kind: clap::error::ErrorKind, message: &str) -> ! {
    clap::Error::raw(kind, format!("{message}\n")).exit()
}
