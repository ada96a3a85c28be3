//! Batch jobs: the wrapper, the pings, the schedules, and the events that they raise.

mod pings;
mod schedules;
mod watching;
mod wrapper;

use crate::{apply, field_text, json_lines};
use csf_testkit::Site;
use serde_json::Value;

const EVENTS_FILE: &str = "logs/jobs.jsonl";

/// Applies these jobs, with a route that takes the events of all jobs to a file.
fn apply_jobs(site: &Site, jobs: &str) {
    let route = format!(
        "[teams.ops]\nfile = '{EVENTS_FILE}'\n[routes.jobs]\nsource = 'jobs/*'\nto = 'ops'\n"
    );
    apply(site, &(route + jobs));
}

fn events_of(site: &Site, job: &str) -> Vec<Value> {
    let mut events = json_lines(site, EVENTS_FILE);
    events.retain(|event| event["source"] == format!("jobs/{job}"));
    events
}

/// Returns the codes of a job's events. A resolving event has the negative of its code.
fn codes_of(site: &Site, job: &str) -> Vec<i64> {
    let code = |event: &Value| {
        event["code"].as_i64().unwrap() * if event["resolved"] == true { -1 } else { 1 }
    };
    events_of(site, job).iter().map(code).collect()
}

fn state_of(site: &Site, job: &str) -> String {
    field_text(&site.csf_json(&["job", "show", job]), "state")
}
