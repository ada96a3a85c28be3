//! `csf-notifier`: the service that formats and delivers events.

#[path = "../json_log.rs"]
mod json_log;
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
use json_log::JsonLines;
use service::Service;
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
    /// One object a line, with timestamp, level, message and fields such as lane and error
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
    let level = tracing::Level::INFO;
    let lines = process::log_lines();
    let report: fn(&str) = match arguments.log_format {
        LogFormat::Text => {
            process::log_to_stderr(level, lines);
            process::print_error
        }
        LogFormat::Json => {
            process::log_to_stderr(
                level,
                lines
                    .json()
                    .flatten_event(true)
                    .with_writer(|| JsonLines(std::io::stderr())),
            );
            |error| tracing::error!("{error}")
        }
    };
    process::run(report, serve(arguments))
}

async fn serve(arguments: Arguments) -> anyhow::Result<ExitCode> {
    if let Some(shell) = arguments.completions {
        return process::print_completions(shell, Arguments::command());
    }
    let signal = process::stop_signal()?;
    let settings = process::settings(arguments.config.as_deref())?;
    schema::refuse_newer(&settings).await?;
    let mut service = Service::new(&settings)?;
    service.notifier = match arguments.only {
        None => service.notifier,
        Some(Half::Formatter) => service.notifier.only(Role::Formatter),
        Some(Half::Notifier) => service.notifier.only(Role::Notifier),
    };
    let file = match settings.file() {
        Some(file) => file.display().to_string(),
        None => "the default settings".into(),
    };
    let version = env!("CARGO_PKG_VERSION");
    tracing::info!(
        "csf-notifier {version} starts with {file}, on {}",
        settings.queue.url
    );

    let counts = if arguments.drain {
        drain(service, signal).await?
    } else if let Some(address) = &settings.http.listen {
        let server = Server::bind(address, &settings, &service.notifier).await?;
        tracing::info!("listening on {}", server.url());
        service.run(Some(server), signal).await?
    } else {
        service.run(None, signal).await?
    };
    log_counts(&counts);
    Ok(ExitCode::SUCCESS)
}

/// Takes the reports of jobs, empties the notifier's queues, and then the queue of the cases that
/// the notifier has opened.
async fn drain(service: Service, signal: impl Future<Output = ()>) -> anyhow::Result<Counts> {
    let mut signal = std::pin::pin!(signal);
    tokio::select! {
        () = &mut signal => return Ok(Counts::default()),
        () = service.jobs.drain() => {}
    }
    let mut is_signalled = false;
    let wait_for_signal = async {
        signal.as_mut().await;
        is_signalled = true;
    };
    let counts = service
        .notifier
        .until_drained()
        .run(wait_for_signal)
        .await?;
    if !is_signalled {
        tokio::select! {
            biased;
            () = signal => {}
            drained = service.helpdesk.drain() => drained?,
        }
    }
    Ok(counts)
}

fn log_counts(counts: &Counts) {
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
        "stopped: {delivered} delivered, {retried} retried, {dead} dead, {filtered} filtered, \
         {unrouted} unrouted, {silenced} silenced, {digested} digested"
    );
}
