//! `csf apply` and `csf export`: the site file.

use super::{Call, Exit, exit, input, operator};
use crate::output::note;
use anyhow::Context;
use csf_site::internal::{ApplyOptions, MAX_FILE_BYTES, Problem, SiteError};
use serde_json::json;
use std::io::Read;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub(crate) struct Apply {
    /// The site file; - is standard input
    file: PathBuf,
    /// Also remove what an earlier apply has made and the file lacks
    #[arg(long)]
    prune: bool,
    /// Show the changes, and make none
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Args)]
pub(crate) struct Export {
    /// Print the JSON Schema of site files instead, for an editor
    #[arg(long)]
    schema: bool,
}

pub(crate) async fn apply(call: &Call, arguments: Apply) -> Exit {
    let site = Call::site(&call.existing_settings()?)?;
    let path = &arguments.file;
    let mut bytes = Vec::new();
    let mut limited = input::open(path)?.take(MAX_FILE_BYTES as u64 + 1);
    limited
        .read_to_end(&mut bytes)
        .with_context(|| format!("cannot read {}", path.display()))?;
    // If the command before the pipe has failed, pruning would remove everything.
    anyhow::ensure!(
        !(arguments.prune && bytes.trim_ascii().is_empty()),
        "the file is empty; to remove all that apply has made, put a comment in it"
    );

    let options = ApplyOptions {
        user: &operator(),
        dry_run: arguments.dry_run,
        expected: None,
    };
    let applied = match site.apply_file(&bytes, arguments.prune, options).await {
        Err(SiteError::Refused(problems)) => return refuse(call, path, &problems),
        applied => applied?,
    };
    for warning in &applied.warnings {
        note(&format!("warning: {}", in_file(path, warning)));
    }
    let mut lines: Vec<_> = applied.changes.iter().map(ToString::to_string).collect();
    if lines.is_empty() {
        lines.push("the tables have all of this already".into());
    } else if arguments.dry_run {
        lines.push("this was a dry run, so nothing has changed".into());
    }
    call.done(&applied, lines)
}

fn refuse(call: &Call, path: &Path, problems: &[Problem]) -> Exit {
    for problem in problems {
        note(&format!("error: {}", in_file(path, problem)));
    }
    note("nothing has changed");
    call.output
        .show(&json!({"changes": [], "problems": problems}), [])?;
    exit(false)
}

fn in_file(path: &Path, problem: &Problem) -> String {
    if problem.line.is_some() && path != Path::new("-") {
        format!("{}, {problem}", path.display())
    } else {
        problem.to_string()
    }
}

pub(crate) async fn export(call: &Call, arguments: Export) -> Exit {
    if arguments.schema {
        let schema = Call::site(&call.settings()?)?.schema();
        call.output.document(&schema, &format!("{schema:#}\n"))?;
    } else {
        let toml = Call::site(&call.existing_settings()?)?.export().await?;
        call.output.document(&json!({"toml": toml}), &toml)?;
    }
    exit(true)
}
