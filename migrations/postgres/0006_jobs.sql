-- Batch jobs, their states and their runs.

BEGIN;

SELECT pg_advisory_xact_lock(4412230);

CREATE TABLE IF NOT EXISTS csf_jobs (
    name TEXT NOT NULL,
    setting TEXT NOT NULL,
    "value" TEXT NOT NULL,
    PRIMARY KEY (name, setting, "value")
);

CREATE TABLE IF NOT EXISTS csf_job_states (
    -- The job's name in lower case.
    job TEXT PRIMARY KEY NOT NULL,
    -- When the job needs a look if no report comes.
    wake_at TIMESTAMPTZ,
    -- A JSON object.
    state TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS csf_job_states_by_wake_at ON csf_job_states (wake_at);

CREATE TABLE IF NOT EXISTS csf_job_runs (
    job TEXT NOT NULL,
    run_id TEXT NOT NULL,
    -- The start, or the end if no start was reported.
    "time" TIMESTAMPTZ NOT NULL,
    outcome TEXT NOT NULL,
    duration_ms BIGINT,
    host TEXT NOT NULL,
    detail TEXT NOT NULL,
    output TEXT NOT NULL,
    -- The report that ended the run.
    ended_by TEXT,
    PRIMARY KEY (job, run_id)
);
CREATE INDEX IF NOT EXISTS csf_job_runs_by_job ON csf_job_runs (job, "time");
CREATE INDEX IF NOT EXISTS csf_job_runs_by_time ON csf_job_runs ("time");
CREATE INDEX IF NOT EXISTS csf_job_runs_by_end ON csf_job_runs (ended_by);

INSERT INTO csf_migrations (version) VALUES (6) ON CONFLICT DO NOTHING;

COMMIT;
