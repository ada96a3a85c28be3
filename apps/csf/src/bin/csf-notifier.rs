//! `csf-notifier`: the service that formats and delivers events.

#[path = "../process.rs"]
mod process;

use clap::{CommandFactory, Parser, ValueEnum};
use csf_notification::{Counts, Notifier, Role};
use csf_web::Server;
use std::path::PathBuf;
use std::process::ExitCode;
use tokio_util::sync::CancellationToken;

/// Formats queued events and delivers them. SIGTERM or Ctrl-C stops it cleanly.
#[derive(Parser)]
#[command(name = "csf-notifier", version)]
struct Arguments {
    /// The settings file, or its folder [default: $CSF_CONFIG, then ./arch.toml]
    #[arg(long, value_name = "PATH")]
    config: Option<PathBuf>,
    /// Exit once nothing is queued, spooled, or waiting for a retry or a digest; it serves no HTTP
    #[arg(long)]
    drain: bool,
    /// Run one half of the service
    #[arg(long, value_name = "HALF")]
    only: Option<Half>,
    /// How to write the log on standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// Print the completions of this command for a shell, and exit
    #[arg(long, value_name = "SHELL")]
    completions: Option<clap_complete::Shell>,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    /// One object a line, with timestamp, level and message
    Json,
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
    let (level, lines) = (tracing::Level::INFO, process::log_lines());
    let report: fn(&str) = match arguments.log_format {
        LogFormat::Text => {
            process::log_to_stderr(level, lines);
            process::print_error
        }
        LogFormat::Json => {
            process::log_to_stderr(level, lines.json().flatten_event(true));
            |error| tracing::error!("{error}")
        }
    };
    process::run(report, serve(arguments))
}

async fn serve(arguments: Arguments) -> anyhow::Result<ExitCode> {
    if let Some(shell) = arguments.completions {
        return process::print_completions(shell, Arguments::command());
    }
    let signalled = process::stop_signal()?;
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
    let (ending, mut serving) = (CancellationToken::new(), None);
    if let Some(address) = settings.http.listen.as_deref().filter(|_| !arguments.drain) {
        let server = Server::bind(address, &settings, &notifier).await?;
        tracing::info!("listening on {}", server.url());
        serving = Some(tokio::spawn(server.run(ending.clone().cancelled_owned())));
    }
    let stop = async {
        signalled.await;
        ending.cancel();
    };
    let outcome = notifier.run(stop).await;
    ending.cancel();
    if let Some(serving) = serving {
        serving.await?;
    }
    let Counts { delivered, retried, dead, filtered, unrouted, silenced, digested, .. } = outcome?;
    tracing::info!(
        "stopped: {delivered} delivered, {retried} retried, {dead} dead, {filtered} filtered, {unrouted} unrouted, \
         {silenced} silenced, {digested} digested"
    );
    Ok(ExitCode::SUCCESS)
}
