//! `csf`: the operator's command. It parses arguments and prints; the library crates do the work.

mod commands;
mod output;
mod process;
mod schema;
mod service;

use clap::{CommandFactory, Parser, Subcommand};
use commands::{
    Call, check, config, dead, decode, demo, events, explain, gateway, job, notify, params, queue,
    raise, setup, silence, site, snmp, table, team, token, trace, user,
};
use std::path::PathBuf;
use std::process::ExitCode;

/// Raise events, and manage how they are routed and delivered.
#[derive(Parser)]
#[command(
    name = "csf",
    version,
    after_help = "Exit status: 0 for success, 1 for a failure or a finding, 2 for wrong usage."
)]
struct Arguments {
    /// The settings file, or its folder [default: $CSF_CONFIG, ./arch.toml, /etc/csf or
    /// /var/lib/csf]
    #[arg(
        long,
        global = true,
        value_name = "PATH",
        help_heading = "Global options"
    )]
    config: Option<PathBuf>,
    /// Print the result as one JSON value
    #[arg(long, global = true, help_heading = "Global options")]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Follow one event from raising to delivery, in a scratch folder
    Demo(demo::Arguments),
    /// Write arch.toml and site.toml if they are missing, migrate, fill empty tables, and make the
    /// key for passwords
    Init,
    /// Create the tables that are missing
    Migrate,
    /// Write the teams, routes, classes, messages and jobs of a site file into the tables
    Apply(site::Apply),
    /// Print the tables as a site file
    Export(site::Export),
    /// List the teams, or send a test message to one
    #[command(subcommand)]
    Team(team::Command),
    /// Raise one event, or many from JSON Lines
    Raise(raise::Arguments),
    /// Run a command as a job, and report whether it succeeds
    Run(commands::run::Arguments),
    /// See, pause or remove jobs, or import them from a crontab
    #[command(subcommand)]
    Job(job::Command),
    /// Find what is wrong with the tables and settings
    Check(check::Arguments),
    /// Say who would be notified of an event and why, without sending anything
    Explain(raise::EventArguments),
    /// Test a destination
    #[command(subcommand)]
    Notify(notify::Command),
    /// Search the event log, or follow it
    Events(Box<events::Arguments>),
    /// Say what became of an event
    Trace(trace::Arguments),
    /// See, replay or delete what could not be delivered
    #[command(subcommand)]
    Dead(dead::Command),
    /// Suppress the notifications for some events for a while
    #[command(subcommand)]
    Silence(silence::Command),
    /// Send, receive, see or delete messages
    #[command(subcommand)]
    Queue(queue::Command),
    /// Call a service by its name
    #[command(subcommand)]
    Gateway(gateway::Command),
    /// List, import, export or drop tables
    #[command(subcommand)]
    Table(table::Command),
    /// Look a code up
    Decode(decode::Arguments),
    /// Manage connection profiles and named values
    #[command(subcommand)]
    Params(params::Command),
    /// Manage who may sign in to the helpdesk and the console
    #[command(subcommand)]
    User(user::Command),
    /// Manage the tokens of the HTTP API
    #[command(subcommand)]
    Token(token::Command),
    /// Show or convert settings
    #[command(subcommand)]
    Config(config::Command),
    /// Print what a receiver of CSF's traps needs
    #[command(subcommand)]
    Snmp(snmp::Command),
    /// Print the completions of this command for a shell
    Completions { shell: clap_complete::Shell },
}

impl Command {
    /// Returns true if the command may write to framework tables without migrating them first.
    /// Such a command must not run on a schema of a later version.
    fn needs_schema_check(&self) -> bool {
        matches!(
            self,
            Self::Apply(_)
                | Self::Job(
                    job::Command::Pause { .. }
                        | job::Command::Resume { .. }
                        | job::Command::Remove { .. }
                )
                | Self::Silence(_)
                | Self::Table(_)
                | Self::Params(_)
                | Self::User(_)
                | Self::Token(_)
        )
    }
}

/// Exits if the arguments are wrong, unless they name a job that can still be run.
fn parse_arguments() -> Arguments {
    let words = Vec::from_iter(std::env::args_os());
    Arguments::try_parse_from(&words).unwrap_or_else(|error| {
        let repaired = commands::run::without_bad_flags(&words).filter(|_| error.use_stderr());
        let Some(Ok(arguments)) = repaired.map(Arguments::try_parse_from) else {
            error.exit()
        };
        let problem = error.to_string();
        let problem = problem
            .lines()
            .next()
            .unwrap_or_default()
            .trim_start_matches("error: ");
        output::note(&format!("csf: warning: a flag is ignored: {problem}"));
        arguments
    })
}

fn main() -> ExitCode {
    let arguments = parse_arguments();
    let call = Call {
        config: arguments.config,
        output: output::Output {
            json: arguments.json,
        },
    };
    process::log_to_stderr(tracing::Level::WARN, process::log_lines().without_time());
    process::run(process::print_error, run(&call, arguments.command))
}

async fn run(call: &Call, command: Command) -> anyhow::Result<ExitCode> {
    if command.needs_schema_check() {
        schema::refuse_newer(&call.settings()?).await?;
    }
    match command {
        Command::Demo(arguments) => demo::run(call, arguments).await,
        Command::Init => setup::init(call).await,
        Command::Migrate => setup::migrate(call).await,
        Command::Apply(arguments) => site::apply(call, arguments).await,
        Command::Export(arguments) => site::export(call, arguments).await,
        Command::Team(command) => team::run(call, command).await,
        Command::Events(arguments) => events::run(call, *arguments).await,
        Command::Raise(arguments) => raise::run(call, arguments).await,
        Command::Run(arguments) => commands::run::run(call, arguments).await,
        Command::Job(command) => job::run(call, command).await,
        Command::Check(arguments) => check::run(call, arguments).await,
        Command::Explain(event) => explain::run(call, event).await,
        Command::Notify(command) => notify::run(call, command).await,
        Command::Trace(arguments) => trace::run(call, arguments).await,
        Command::Dead(command) => dead::run(call, command).await,
        Command::Silence(command) => silence::run(call, command).await,
        Command::Queue(command) => queue::run(call, command).await,
        Command::Gateway(command) => gateway::run(call, command).await,
        Command::Table(command) => table::run(call, command).await,
        Command::Decode(arguments) => decode::run(call, arguments).await,
        Command::Params(command) => params::run(call, command).await,
        Command::User(command) => user::run(call, command).await,
        Command::Token(command) => token::run(call, command).await,
        Command::Config(command) => config::run(call, command),
        Command::Snmp(command) => snmp::run(call, command),
        Command::Completions { shell } => process::print_completions(shell, Arguments::command()),
    }
}
