//! What both binaries do at their edges: find the settings, log, and report a failure.

use csf_core::{Settings, SettingsError};
use std::io::{Stderr, Write};
use std::path::Path;
use std::process::ExitCode;
use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::{DefaultFields, Format};
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Layer, Registry, fmt};

pub(crate) fn settings(config: Option<&Path>) -> Result<Settings, SettingsError> {
    config.map_or_else(Settings::load, Settings::load_from)
}

pub(crate) fn log_lines() -> fmt::Layer<Registry, DefaultFields, Format, fn() -> Stderr> {
    fmt::layer()
        .with_writer(std::io::stderr as fn() -> Stderr)
        .with_target(false)
        .log_internal_errors(false)
}

/// Only our own crates log: the libraries underneath repeat what our errors say, and might quote a
/// secret.
pub(crate) fn log_to_stderr(level: Level, lines: impl Layer<Registry> + Send + Sync) {
    tracing_subscriber::registry()
        .with(lines.with_filter(Targets::new().with_target("csf", level)))
        .init();
}

/// Completes at SIGTERM or Ctrl-C, either of which ends the process at once until this is called.
pub(crate) fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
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
    // Into memory first, since the generator panics if it cannot write.
    let (name, mut script) = (command.get_name().to_owned(), Vec::new());
    clap_complete::generate(shell, &mut command, name, &mut script);
    Ok(std::io::stdout()
        .write_all(&script)
        .map(|()| ExitCode::SUCCESS)?)
}

/// Runs `main`, and reports the chain of an error once, on one line.
pub(crate) fn run(
    report: fn(&str),
    main: impl Future<Output = anyhow::Result<ExitCode>>,
) -> ExitCode {
    let outcome = tokio::runtime::Runtime::new()
        .map_err(anyhow::Error::from)
        .and_then(|runtime| {
            let outcome = runtime.block_on(main);
            // A thread that is stuck on a dead disk must not keep the process alive.
            runtime.shutdown_timeout(std::time::Duration::from_secs(1));
            outcome
        });
    outcome.unwrap_or_else(|error| {
        let reader_has_left = error
            .downcast_ref::<std::io::Error>()
            .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe);
        if !reader_has_left {
            report(&csf_core::internal::text::one_line(&csf_core::describe(
                error.as_ref(),
            )));
        }
        ExitCode::FAILURE
    })
}
