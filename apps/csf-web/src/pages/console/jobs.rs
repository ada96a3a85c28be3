//! The jobs, and the runs of one.

use super::audit;
use crate::accounts::User;
use crate::pages::input::Input;
use crate::pages::state::PagesState;
use crate::pages::url::with_query;
use crate::pages::view::{Cell, Field, Form, Page, PageError, Part, ShowCause, Table};
use axum::Extension;
use axum::extract::State;
use axum::response::Redirect;
use csf_jobs::internal::{JobView, JobWithRuns, Outcome, RunRecord, RunSummary, Status};
use std::sync::Arc;

const LIST_PATH: &str = "/console/jobs";
const JOB_PATH: &str = "/console/jobs/show";
const MAX_SHOWN_JOBS: usize = 500;
const MAX_SHOWN_OUTPUTS: usize = 5;

fn path_of(job: &str) -> String {
    with_query(JOB_PATH, [("name", job)])
}

pub(super) async fn list(
    State(state): State<Arc<PagesState>>,
    query: Input,
) -> Result<Page, PageError> {
    let mut jobs = state.jobs.list().await.show_cause()?;
    let needs_search = jobs.len() > MAX_SHOWN_JOBS;
    let wanted = query.raw("name").trim().to_lowercase();
    jobs.retain(|job| job.name.to_lowercase().contains(&wanted));
    let rows = jobs.iter().take(MAX_SHOWN_JOBS).map(job_row);
    let if_empty = "There are no jobs. Put “csf run NAME --” in front of a command, or add [jobs.NAME] to the site file.";
    let table = Table::new(
        [
            "Job",
            "State",
            "Last run",
            "Next due",
            "Recent runs, newest first",
        ],
        rows,
        if_empty,
    );
    let page = Page::new(
        "Jobs",
        "The jobs that have failed or have not run come first.",
    )
    .section("", [table.into()]);
    if !needs_search {
        return Ok(page);
    }
    let search = Form::get(LIST_PATH, [Field::text("name", "Name")], "Search")
        .in_a_row()
        .filled(&query);
    Ok(page.first_section(
        "",
        [
            search.into(),
            Part::note(format!("At most {MAX_SHOWN_JOBS} jobs are shown.")),
        ],
    ))
}

fn job_row(job: &JobView) -> [Cell; 5] {
    [
        Cell::text(&job.name).link_to(path_of(&job.name)),
        Cell::badge(job.state.name()),
        job.last_run.map(Cell::time).unwrap_or_default(),
        job.next_due.map(Cell::time).unwrap_or_default(),
        Cell::strip(job.recent_runs.iter().rev().map(run_badge)),
    ]
}

/// Shows a run's duration, with its outcome in words unless it has succeeded.
fn run_badge(run: &RunSummary) -> Cell {
    let badge = Cell::badge(run.outcome.name());
    match run.duration() {
        Some(duration) if run.outcome == Outcome::Ok => badge.reading(duration),
        Some(duration) => badge.reading(format!("{} {duration}", run.outcome.name())),
        None => badge,
    }
}

pub(super) async fn show(
    State(state): State<Arc<PagesState>>,
    query: Input,
) -> Result<Page, PageError> {
    let JobWithRuns { job, runs } = state.jobs.show(query.raw("name")).await.show_cause()?;
    let time_or = |time: Option<_>, otherwise| time.map_or(Cell::word(otherwise), Cell::time);
    let facts = vec![
        ("State", Cell::badge(job.state.name())),
        (
            "Schedule",
            Cell::text(
                job.schedule
                    .as_deref()
                    .unwrap_or("None, so no run counts as missed"),
            ),
        ),
        ("Next due", time_or(job.next_due, "-")),
        ("Last success", time_or(job.last_success, "Never")),
        (
            "Events",
            Cell::word("Search the event log").link_to(with_query(
                "/console/events",
                [("source", format!("jobs/{}", job.name).as_str())],
            )),
        ),
    ];
    let (action, button) = if job.state == Status::Paused {
        ("resume", "Resume")
    } else {
        ("pause", "Pause")
    };
    let form = Form::post(
        JOB_PATH,
        [
            Field::hidden("name", &job.name),
            Field::hidden("change", action),
        ],
        button,
    );
    let lead = match job.state {
        Status::Paused => "The job is paused, so its runs are kept and raise no events.",
        _ => "Pause the job to keep its runs without raising events.",
    };
    let mut page = Page::new(format!("Job {}", job.name), lead)
        .link("All jobs", LIST_PATH)
        .section("", [Part::Facts(facts), form.into()]);
    let has_output_to_show =
        |run: &&RunRecord| run.summary.outcome != Outcome::Ok && !run.output.is_empty();
    let outputs = runs
        .iter()
        .filter(has_output_to_show)
        .take(MAX_SHOWN_OUTPUTS)
        .map(|run| {
            Part::Facts(vec![
                ("Run", Cell::time(run.summary.time)),
                ("Output", Cell::code(&run.output)),
            ])
        });
    let outputs = Vec::from_iter(outputs);
    if !outputs.is_empty() {
        page = page.section("The output of failed runs", outputs);
    }
    let table = Table::new(
        ["Time", "Outcome", "Took", "Host", "Detail"],
        runs.iter().map(run_row),
        "The job has no runs.",
    );
    Ok(page.section("Runs", [table.into()]))
}

fn run_row(run: &RunRecord) -> [Cell; 5] {
    [
        Cell::time(run.summary.time),
        Cell::badge(run.summary.outcome.name()),
        Cell::word(run.summary.duration().unwrap_or_default()),
        Cell::text(&run.host),
        Cell::brief(&run.detail),
    ]
}

pub(super) async fn change(
    State(state): State<Arc<PagesState>>,
    Extension(user): Extension<User>,
    input: Input,
) -> Result<Redirect, PageError> {
    let is_paused = input.get("change") == Some("pause");
    let job = state
        .jobs
        .set_paused(input.raw("name"), is_paused)
        .await
        .show_cause()?;
    let verb = if is_paused { "paused" } else { "resumed" };
    audit::record(&state, &user, "jobs", &format!("{verb} job {}", job.name)).await;
    Ok(Redirect::to(&path_of(&job.name)))
}
