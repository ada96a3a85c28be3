//! What both binaries do at their edges: find the settings, log, and report a failure.

use csf_core::{Settings, SettingsError};
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

pub(crate) fn settings(config: Option<&Path>) -> Result<Settings, SettingsError> {
    config.map_or_else(Settings::load, Settings::load_from)
}

/// Only our own crates log: the libraries underneath repeat what our errors say, and might quote a secret.
pub(crate) fn log_to_stderr(level: Level, with_time: bool) {
    let lines =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let lines = if with_time { lines.boxed() } else { lines.without_time().boxed() };
    tracing_subscriber::registry().with(lines.with_filter(Targets::new().with_target("csf", level))).init();
}

/// Runs `main`, and prints the chain of an error once, on one line.
pub(crate) fn run(main: impl Future<Output = anyhow::Result<ExitCode>>) -> ExitCode {
    let outcome = tokio::runtime::Runtime::new().map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = runtime.block_on(main);
        // A thread that is stuck on a dead disk must not keep the process alive.
        runtime.shutdown_timeout(std::time::Duration::from_secs(1));
        outcome
    });
    outcome.unwrap_or_else(|error| {
        let reader_has_left =
            error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe);
        if !reader_has_left {
            let _ =
                writeln!(std::io::stderr(), "error: {}", csf_core::text::one_line(&csf_core::describe(error.as_ref())));
        }
        ExitCode::FAILURE
    })
}
