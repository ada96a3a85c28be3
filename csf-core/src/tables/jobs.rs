//! The tables of batch jobs.

use super::TableSpec;

/// The jobs of the site file, with a row for each setting of a job.
pub const JOBS: TableSpec = TableSpec {
    name: "csf_jobs",
    columns: &["name", "setting", "value"],
    key: &["name", "setting", "value"],
    numbers: &[],
};

/// What the notifiers know of each job.
pub const JOB_STATES: TableSpec = TableSpec {
    name: "csf_job_states",
    columns: &["job", "wake_at", "state"],
    key: &["job"],
    numbers: &[],
};

/// The runs of the jobs.
pub const JOB_RUNS: TableSpec = TableSpec {
    name: "csf_job_runs",
    columns: &[
        "job",
        "run_id",
        "time",
        "outcome",
        "duration_ms",
        "host",
        "detail",
        "output",
        "ended_by",
    ],
    key: &["job", "run_id"],
    numbers: &["duration_ms"],
};
