//! `csf run`: runs a command as a job.

use super::{Call, Exit};
use csf_core::Settings;
use csf_jobs::internal::Wrapper;
use std::ffi::OsString;
use std::process::ExitCode;

/// The values are plain text here, because clap would refuse a bad one and not run the job.
#[derive(clap::Args)]
#[command(
    args_override_self = true,
    after_help = "The command runs, and its exit status is returned, whatever is wrong with CSF."
)]
pub(crate) struct Arguments {
    /// The job's name; its first run registers it
    name: OsString,
    /// When the job is due, as in a crontab, such as "0 2 * * *"
    #[arg(long, value_name = "CRON")]
    schedule: Option<String>,
    /// The time zone of the schedule [default: this machine's]
    #[arg(long)]
    zone: Option<String>,
    /// How late a run may start [default: 10m]
    #[arg(long, value_name = "DURATION", allow_negative_numbers = true)]
    grace: Option<String>,
    /// End the job's whole process group after this long, and exit with 124
    #[arg(long, value_name = "DURATION", allow_negative_numbers = true)]
    timeout: Option<String>,
    /// Show the output only if the job fails
    #[arg(long)]
    quiet: bool,
    /// Skip this run and exit with 75 if the job is still running on this machine
    #[arg(long)]
    no_overlap: bool,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// Takes a command line of `csf run` that cannot be parsed, and leaves out what cannot be right, so
/// that a typo in a flag does not stop the job. Returns `None` for any other command line.
pub(crate) fn without_bad_flags(words: &[OsString]) -> Option<Vec<OsString>> {
    const WITH_VALUE: [&str; 5] = ["--config", "--schedule", "--zone", "--grace", "--timeout"];
    const WITHOUT_VALUE: [&str; 2] = ["--quiet", "--no-overlap"];
    let (options, command) = words.split_at(words.iter().position(|word| word == "--")?);
    let mut options = options.iter().map(|word| word.to_string_lossy()).peekable();
    let program = options.next()?;
    let mut flags = Vec::new();
    let mut others = Vec::new();
    while let Some(word) = options.next() {
        let (flag, value) = word
            .split_once('=')
            .map_or((&*word, None), |(flag, value)| (flag, Some(value.into())));
        if WITH_VALUE.contains(&flag) {
            let value = value.or_else(|| options.next_if(|value| !value.starts_with('-')));
            flags.extend(value.map(|value| format!("{flag}={value}")));
        } else if WITHOUT_VALUE.contains(&&*word) {
            flags.push(word.into());
        } else if !word.starts_with('-') {
            others.push(word.into_owned());
        }
    }
    if others.first()? != "run" {
        return None;
    }
    others.resize(2, String::new());
    let kept = [program.into_owned()]
        .into_iter()
        .chain(others)
        .chain(flags);
    Some(
        kept.map(OsString::from)
            .chain(command.iter().cloned())
            .collect(),
    )
}

pub(crate) async fn run(call: &Call, arguments: Arguments) -> Exit {
    let Arguments {
        name,
        schedule,
        zone,
        grace,
        timeout,
        quiet,
        no_overlap,
        command,
    } = arguments;
    let name = name.to_string_lossy().into();
    let wrapper = Wrapper {
        name,
        schedule,
        zone,
        grace,
        timeout,
        quiet,
        no_overlap,
        command,
    };
    let config = call.config.clone();
    // Unlike in the other commands, a typo in a section that the report does not need is no error.
    let load = move || config.map_or_else(Settings::load_existing, Settings::load_from);
    Ok(ExitCode::from(wrapper.run(load).await))
}
