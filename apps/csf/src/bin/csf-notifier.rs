//! `csf-notifier`: the service that formats and delivers events.

#[path = "../process.rs"]
mod process;

use clap::{Parser, ValueEnum};
use csf_notification::{Counts, Notifier, Role};
use std::path::PathBuf;
use std::process::ExitCode;
use tokio::signal::unix::{SignalKind, signal};

/// Formats queued events and delivers them. SIGTERM or Ctrl-C stops it cleanly.
#[derive(Parser)]
#[command(name = "csf-notifier", version)]
struct Arguments {
    /// The settings file, or its folder [default: $CSF_CONFIG, then ./arch.toml]
    #[arg(long, value_name = "PATH")]
    config: Option<PathBuf>,
    /// Exit once nothing is queued, spooled or waiting for a retry
    #[arg(long)]
    drain: bool,
    /// Run one half of the service
    #[arg(long, value_name = "HALF")]
    only: Option<Half>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Half {
    /// From the message queue to the lanes
    Formatter,
    /// From the lanes to the destinations
    Notifier,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    process::log_to_stderr(tracing::Level::INFO, true);
    process::run(serve(arguments))
}

async fn serve(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let settings = process::settings(arguments.config.as_deref())?;
    let mut notifier = match arguments.only {
        None => Notifier::new(&settings),
        Some(Half::Formatter) => Notifier::new(&settings).only(Role::Formatter),
        Some(Half::Notifier) => Notifier::new(&settings).only(Role::Notifier),
    };
    if arguments.drain {
        notifier = notifier.until_drained();
    }
    let file = settings.file().map_or("the default settings".into(), |file| file.display().to_string());
    tracing::info!("csf-notifier {} starts with {file}, on {}", env!("CARGO_PKG_VERSION"), settings.queue.url);
    let stop = async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    let Counts { delivered, retried, dead, filtered, unrouted, .. } = notifier.run(stop).await?;
    tracing::info!(
        "stopped: {delivered} delivered, {retried} retried, {dead} dead, {filtered} filtered, {unrouted} unrouted"
    );
    Ok(ExitCode::SUCCESS)
}
