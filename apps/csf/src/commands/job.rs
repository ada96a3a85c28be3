//! `csf job`: lists, shows, pauses and removes jobs, and imports them from a crontab.

use super::{Call, Exit, exit, input, operator};
use crate::output::{columns_with_header, fields, note, paragraphs};
use anyhow::{Context, ensure};
use csf_core::{Settings, Timestamp};
use csf_data_access::Datasources;
use csf_jobs::internal::{JobView, JobWithRuns, Jobs, Outcome, RunRecord, import_crontab};
use csf_site::internal::AuditEntry;
use serde_json::json;
use std::io::Read;
use std::path::{Path, PathBuf};

const MAX_CRONTAB_BYTES: u64 = 1 << 20;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the jobs, with those in trouble first
    List,
    /// Show a job and its recent runs
    Show { name: String },
    /// Stop raising events for a job
    Pause { name: String },
    /// Raise events for a paused job again
    Resume { name: String },
    /// Forget a job and its runs; its next run, or a site file that has it, brings it back
    Remove { name: String },
    /// Print the sections for the site file and the wrapped lines of a crontab; it changes nothing
    ImportCrontab(Import),
}

#[derive(clap::Args)]
pub(crate) struct Import {
    /// The crontab, or - for standard input
    file: PathBuf,
    /// Whether each line names a user, as in /etc/crontab [default: as its path and content
    /// suggest]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    system: Option<bool>,
    /// Print only one of the two parts [default: both, with the crontab as comments]
    #[arg(long, value_name = "PART")]
    only: Option<Part>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Part {
    Site,
    Crontab,
}

pub(crate) async fn run(call: &Call, command: Command) -> Exit {
    let jobs = || anyhow::Ok(Jobs::new(&call.existing_settings()?)?);
    match command {
        Command::List => {
            let listed = jobs()?.list().await?;
            let header = ["NAME", "STATE", "LAST RUN", "NEXT DUE", "SCHEDULE"];
            call.done(
                &listed,
                columns_with_header(header, listed.iter().map(job_row)),
            )
        }
        Command::Show { name } => {
            let shown = jobs()?.show(&name).await?;
            call.done(&shown, describe(&shown))
        }
        Command::Pause { name } => {
            let job = jobs()?.set_paused(&name, true).await?;
            report_change(call, &job, format!("paused job {}", job.name)).await
        }
        Command::Resume { name } => {
            let job = jobs()?.set_paused(&name, false).await?;
            report_change(call, &job, format!("resumed job {}", job.name)).await
        }
        Command::Remove { name } => {
            jobs()?.remove(&name).await?;
            report_change(
                call,
                &json!({"removed": name}),
                format!("removed job {name}"),
            )
            .await
        }
        Command::ImportCrontab(arguments) => import(call, &arguments),
    }
}

async fn report_change(call: &Call, result: &impl serde::Serialize, detail: String) -> Exit {
    let settings = call.settings()?;
    let entry = AuditEntry {
        user: &operator(),
        subject: "jobs",
        detail: &detail,
    };
    if let Err(error) = entry.record(&settings, &Datasources::new(&settings)).await {
        note(&format!(
            "warning: the audit trail lacks this change: {}",
            csf_core::describe(&error)
        ));
    }
    call.done(result, [detail])
}

fn time_or_dash(time: Option<Timestamp>) -> String {
    time.map_or("-".into(), |time| time.to_string())
}

fn job_row(job: &JobView) -> [String; 5] {
    let schedule = job.schedule.as_deref().unwrap_or("-");
    [
        job.name.clone(),
        job.state.name().into(),
        time_or_dash(job.last_run),
        time_or_dash(job.next_due),
        schedule.into(),
    ]
}

fn run_row(run: &RunRecord) -> [String; 5] {
    let summary = &run.summary;
    let duration = summary.duration().unwrap_or("-".into());
    [
        summary.time.to_string(),
        summary.outcome.name().into(),
        duration,
        run.host.clone(),
        run.detail.clone(),
    ]
}

fn describe(JobWithRuns { job, runs }: &JobWithRuns) -> Vec<String> {
    let values = job_row(job);
    let names = ["name", "state", "last run", "next due", "schedule"];
    let mut groups = vec![
        fields(
            names
                .into_iter()
                .zip(values.iter().map(|value| Some(value.as_str()))),
        ),
        columns_with_header(
            ["TIME", "OUTCOME", "TOOK", "HOST", "DETAIL"],
            runs.iter().map(run_row),
        ),
    ];
    let last_failure = runs
        .iter()
        .find(|run| run.summary.outcome == Outcome::Failed);
    if let Some(run) = last_failure.filter(|run| !run.output.is_empty()) {
        let heading = format!(
            "The output of the failed run of {} ends with:",
            run.summary.time
        );
        groups.push(
            [heading]
                .into_iter()
                .chain(run.output.lines().map(|line| format!("  {line}")))
                .collect(),
        );
    }
    paragraphs(groups)
}

/// Returns the words that start `csf` under cron, which has its own `PATH` and working folder.
fn command_for_cron(call: &Call) -> anyhow::Result<Vec<String>> {
    let mut words = vec![std::env::current_exe()?.display().to_string()];
    let settings = call.settings().ok();
    if let Some(file) = settings
        .as_ref()
        .and_then(Settings::file)
        .filter(|file| *file != Path::new("/etc/csf/arch.toml"))
    {
        words.extend(["--config".into(), file.display().to_string()]);
    }
    Ok(words)
}

fn import(call: &Call, Import { file, system, only }: &Import) -> Exit {
    let mut bytes = Vec::new();
    let mut limited = input::open(file)?.take(MAX_CRONTAB_BYTES + 1);
    limited
        .read_to_end(&mut bytes)
        .with_context(|| format!("cannot read {}", file.display()))?;
    ensure!(
        bytes.len() as u64 <= MAX_CRONTAB_BYTES,
        "the crontab is larger than the limit of 1 MiB"
    );
    let path = std::path::absolute(file)?;
    let is_system_path = path.ends_with("etc/crontab")
        || path
            .parent()
            .is_some_and(|folder| folder.ends_with("cron.d"));
    let imported = import_crontab(
        &bytes,
        system.or(is_system_path.then_some(true)),
        &command_for_cron(call)?,
    );
    let text = match only {
        Some(Part::Site) => imported.site.clone(),
        Some(Part::Crontab) => imported.crontab.clone(),
        None => {
            // A control character would make even a comment invalid in TOML.
            let is_unprintable = |letter: char| letter.is_control() && letter != '\t';
            let comments = String::from_iter(
                imported
                    .crontab
                    .lines()
                    .map(|line| format!("# {}\n", line.replace(is_unprintable, " "))),
            );
            format!(
                "{}# The new crontab, which `--only crontab` prints as it is:\n#\n{comments}",
                imported.site
            )
        }
    };
    call.output.document(&imported, &text)?;
    for problem in &imported.problems {
        note(&format!("error: {problem}; the line is left as it is"));
    }
    exit(imported.problems.is_empty())
}
