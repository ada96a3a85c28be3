//! The start and the end that both binaries share: loading the settings, setting up the log, and
//! reporting a failure.

use csf_core::internal::text::one_line;
use csf_core::{Settings, SettingsError, describe};
use std::io::{Stderr, Write};
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::{DefaultFields, Format};
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, Registry, fmt};

/// How long the runtime waits for its threads at exit. A thread that is stuck on a failed disk must
/// not keep the process alive.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

/// Loads the settings from the path that `--config` gave, or else from the default locations.
pub(crate) fn settings(config: Option<&Path>) -> Result<Settings, SettingsError> {
    csf_core::internal::load_strictly(config, false)
}

/// Returns the layer that writes the log to standard error, for the caller to choose its format.
pub(crate) fn log_lines() -> fmt::Layer<Registry, DefaultFields, Format, fn() -> Stderr> {
    fmt::layer()
        .with_writer(std::io::stderr as fn() -> Stderr)
        .with_target(false)
        .log_internal_errors(false)
}

/// Installs the log. Only the CSF crates are logged, because the libraries underneath repeat what
/// our errors say, and might quote a secret.
pub(crate) fn log_to_stderr(level: Level, lines: impl Layer<Registry> + Send + Sync) {
    tracing_subscriber::registry()
        .with(lines.with_filter(Targets::new().with_target("csf", level)))
        .init();
}

/// Returns a future that completes at SIGTERM or Ctrl-C. Before this function is called, either
/// signal ends the process at once.
pub(crate) fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

pub(crate) fn print_error(error: &str) {
    let _ = writeln!(std::io::stderr(), "error: {error}");
}

pub(crate) fn print_completions(
    shell: clap_complete::Shell,
    mut command: clap::Command,
) -> anyhow::Result<ExitCode> {
    let name = command.get_name().to_owned();
    // The script is generated into memory, because the generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, name, &mut script);
    std::io::stdout().write_all(&script)?;
    Ok(ExitCode::SUCCESS)
}

/// Runs `main` on a new runtime. If it fails, `report` gets the error and its causes as one line.
pub(crate) fn run(
    report: fn(&str),
    main: impl Future<Output = anyhow::Result<ExitCode>>,
) -> ExitCode {
    match block_on(main) {
        Ok(code) => code,
        // Whoever read the output has stopped, as `head` does. That needs no message.
        Err(error) if is_broken_pipe(&error) => ExitCode::FAILURE,
        Err(error) => {
            report(&one_line(&describe(error.as_ref())));
            ExitCode::FAILURE
        }
    }
}

fn block_on(main: impl Future<Output = anyhow::Result<ExitCode>>) -> anyhow::Result<ExitCode> {
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(main);
    runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
    result
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
}
