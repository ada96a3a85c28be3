//! `csf-notifier`: the service that formats and delivers events.

#[path = "../process.rs"]
mod process;
#[path = "../schema.rs"]
mod schema;
#[path = "../service.rs"]
mod service;

use clap::{CommandFactory, Parser, ValueEnum};
use csf_helpdesk::internal::HelpdeskExt;
use csf_notification::{Counts, Role};
use csf_web::Server;
use std::path::PathBuf;
use std::process::ExitCode;

/// Formats queued events and delivers them. SIGTERM or Ctrl-C stops it cleanly.
#[derive(Parser)]
#[command(name = "csf-notifier", version)]
struct Arguments {
    /// The settings file, or its folder [default: $CSF_CONFIG, ./arch.toml, /etc/csf or
    /// /var/lib/csf]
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
    schema::refuse_newer(&settings).await?;
    let (notifier, helpdesk) = service::assemble(&settings)?;
    let notifier = match arguments.only {
        None => notifier,
        Some(Half::Formatter) => notifier.only(Role::Formatter),
        Some(Half::Notifier) => notifier.only(Role::Notifier),
    };
    let file = settings
        .file()
        .map_or("the default settings".into(), |file| {
            file.display().to_string()
        });
    tracing::info!(
        "csf-notifier {} starts with {file}, on {}",
        env!("CARGO_PKG_VERSION"),
        settings.queue.url
    );
    let counts = if arguments.drain {
        let ending = tokio_util::sync::CancellationToken::new();
        let drain = async {
            let counts = notifier.until_drained().run(ending.cancelled()).await?;
            ending
                .run_until_cancelled(helpdesk.drain())
                .await
                .transpose()?;
            anyhow::Ok(counts)
        };
        let (counts, _) = tokio::join!(
            async { (drain.await, ending.cancel()).0 },
            ending.run_until_cancelled(async { (signalled.await, ending.cancel()) })
        );
        counts?
    } else {
        let server = match &settings.http.listen {
            Some(address) => Some(Server::bind(address, &settings, &notifier).await?),
            None => None,
        };
        server
            .iter()
            .for_each(|server| tracing::info!("listening on {}", server.url()));
        service::run(notifier, helpdesk, server, signalled).await?
    };
    let Counts {
        delivered,
        retried,
        dead,
        filtered,
        unrouted,
        silenced,
        digested,
        ..
    } = counts;
    tracing::info!(
        "stopped: {delivered} delivered, {retried} retried, {dead} dead, {filtered} filtered, {unrouted} unrouted, \
         {silenced} silenced, {digested} digested"
    );
    Ok(ExitCode::SUCCESS)
}
