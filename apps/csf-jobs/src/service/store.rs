//! The tables of the jobs. A job's state, its runs and its events are committed together.

use super::definition::JobSettings;
use super::run_record::{Outcome, RunRecord, RunSummary};
use super::state::{Effects, JobState};
use crate::JobError;
use crate::report::{Report, check_name};
use csf_core::internal::TimestampExt;
use csf_core::internal::tables::{JOB_RUNS, JOB_STATES, JOBS};
use csf_core::{Settings, Timestamp};
use csf_data_access::internal::TableExt;
use csf_data_access::{Connection, Datasource, Datasources, Row, Table, Transaction, Value};
use csf_message_handling::internal::frame_past_the_gate;
use csf_queue::internal::OutboxExt;
use csf_queue::{Messaging, Outbox};
use std::collections::BTreeMap;
use tokio::sync::OnceCell;

const RUN_COLUMNS: &str = "{run_id} AS run_id, {time} AS started, {outcome} AS outcome, \
    {duration_ms} AS duration_ms, {host} AS host, {detail} AS detail, {output} AS output";

/// Returns what identifies a job, since names match in any letter case.
pub(super) fn key_of(name: &str) -> String {
    name.trim().to_lowercase()
}

/// A job of the site file.
#[derive(Debug, Default)]
pub(super) struct Declared {
    pub(super) name: String,
    pub(super) settings: JobSettings,
}

#[derive(Debug)]
pub(super) struct Store {
    pub(super) datasource: Datasource,
    pub(super) messaging: Messaging,
    outbox: Outbox,
    message_queue: String,
    tables: OnceCell<Tables>,
}

#[derive(Debug)]
struct Tables {
    declared: Table,
    states: Table,
    runs: Table,
}

fn text(row: &Row, column: &str) -> String {
    row.get(column)
        .and_then(Value::to_text)
        .unwrap_or_default()
        .into()
}

fn run_of(row: &Row) -> Option<RunRecord> {
    let outcome = text(row, "outcome");
    Some(RunRecord {
        summary: RunSummary {
            id: text(row, "run_id"),
            time: Timestamp::from_sql(&text(row, "started"))?,
            outcome: Outcome::ALL
                .into_iter()
                .find(|known| known.name() == outcome)?,
            duration_ms: text(row, "duration_ms").parse().ok(),
        },
        host: text(row, "host"),
        detail: text(row, "detail"),
        output: text(row, "output"),
        ended_by: None,
    })
}

/// A state that cannot be read starts afresh, so that it does not stop the other jobs.
fn state_of(row: &Row) -> JobState {
    let key = text(row, "job");
    let state = serde_json::from_str::<JobState>(&text(row, "state")).ok();
    state
        .filter(|state| key_of(&state.name) == key)
        .unwrap_or_else(|| JobState::new(&key))
}

impl Store {
    pub(super) fn new(settings: &Settings) -> Result<Self, JobError> {
        let datasource = Datasources::new(settings).get(&settings.notification.datasource)?;
        let messaging = Messaging::new(settings);
        Ok(Self {
            outbox: Outbox::without_task(&messaging, datasource.clone()),
            messaging,
            datasource,
            message_queue: format!("queue:{}", settings.message_handling.queue),
            tables: OnceCell::new(),
        })
    }

    async fn tables(&self, connection: &mut Connection) -> Result<&Tables, JobError> {
        let look_up = async || {
            Ok(Tables {
                declared: connection.table(JOBS.name()).await?,
                states: connection.table(JOB_STATES.name()).await?,
                runs: connection.table(JOB_RUNS.name()).await?,
            })
        };
        self.tables.get_or_try_init(look_up).await
    }

    /// Begins a transaction. Its lock makes all changes to jobs run one at a time.
    pub(super) async fn begin(&self) -> Result<Transaction, JobError> {
        let mut transaction = self.datasource.begin_read_committed().await?;
        transaction.lock("csf jobs").await?;
        Ok(transaction)
    }

    /// Returns a number that changes when the declared jobs do. It is much cheaper than reading
    /// them.
    pub(super) async fn fingerprint(&self, connection: &mut Connection) -> Result<u64, JobError> {
        let sql =
            "SELECT string_agg({name} || ' ' || {setting} || ' ' || {value}, ';') AS whole FROM {}";
        let sql = self.tables(connection).await?.declared.sql(sql)?;
        let whole = String::from_iter(
            connection
                .query(&sql, &[])
                .await?
                .iter()
                .map(|row| text(row, "whole")),
        );
        Ok(xxhash_rust::xxh3::xxh3_64(whole.as_bytes()))
    }

    /// Returns the jobs of the site file, by their keys.
    pub(super) async fn declared(
        &self,
        connection: &mut Connection,
    ) -> Result<BTreeMap<String, Declared>, JobError> {
        let sql =
            "SELECT {name} AS name, {setting} AS setting, {value} AS cell FROM {} ORDER BY 1, 2, 3";
        let sql = self.tables(connection).await?.declared.sql(sql)?;
        let mut jobs = BTreeMap::<_, Declared>::new();
        for row in connection.query(&sql, &[]).await? {
            let name = text(&row, "name");
            if check_name(&name).is_ok() {
                let job = jobs.entry(key_of(&name)).or_default();
                job.name = name.trim().into();
                job.settings
                    .push((text(&row, "setting").trim().into(), text(&row, "cell")));
            }
        }
        Ok(jobs)
    }

    /// Deletes the rows that the site file has made for a job.
    pub(super) async fn undeclare(
        &self,
        transaction: &mut Transaction,
        name: &str,
    ) -> Result<(), JobError> {
        let table = &self.tables(transaction).await?.declared;
        for row in transaction
            .query(&table.sql("SELECT DISTINCT {name} AS name FROM {}")?, &[])
            .await?
        {
            let spelling = text(&row, "name");
            if key_of(&spelling) == key_of(name) {
                transaction
                    .delete(table, &[("name", spelling.into())])
                    .await?;
            }
        }
        Ok(())
    }

    /// Returns the states that the SQL in `clauses` selects.
    pub(super) async fn states(
        &self,
        connection: &mut Connection,
        clauses: &str,
        values: &[Value],
    ) -> Result<Vec<JobState>, JobError> {
        let sql = format!("SELECT {{job}} AS job, {{state}} AS state FROM {{}} {clauses}");
        let sql = self.tables(connection).await?.states.sql(&sql)?;
        Ok(connection
            .query(&sql, values)
            .await?
            .iter()
            .map(state_of)
            .collect())
    }

    pub(super) async fn state(
        &self,
        connection: &mut Connection,
        name: &str,
    ) -> Result<Option<JobState>, JobError> {
        Ok(self
            .states(connection, "WHERE {job} = $1", &[key_of(name).into()])
            .await?
            .pop())
    }

    /// Returns the earliest time at which any job needs a look.
    pub(super) async fn next_wake(
        &self,
        connection: &mut Connection,
    ) -> Result<Option<Timestamp>, JobError> {
        let sql = self
            .tables(connection)
            .await?
            .states
            .sql("SELECT min({wake_at}) AS earliest FROM {}")?;
        let rows = connection.query(&sql, &[]).await?;
        Ok(rows
            .first()
            .and_then(|row| Timestamp::from_sql(&text(row, "earliest"))))
    }

    async fn runs(
        &self,
        connection: &mut Connection,
        clauses: &str,
        values: &[Value],
    ) -> Result<Vec<RunRecord>, JobError> {
        let sql = format!("SELECT {RUN_COLUMNS} FROM {{}} {clauses}");
        let sql = self.tables(connection).await?.runs.sql(&sql)?;
        Ok(connection
            .query(&sql, values)
            .await?
            .iter()
            .filter_map(run_of)
            .collect())
    }

    /// Returns a job's latest runs, the newest first.
    pub(super) async fn latest_runs(
        &self,
        connection: &mut Connection,
        name: &str,
        limit: u32,
    ) -> Result<Vec<RunRecord>, JobError> {
        let clauses = "WHERE {job} = $1 ORDER BY {time} DESC, {run_id} DESC LIMIT $2";
        self.runs(connection, clauses, &[key_of(name).into(), limit.into()])
            .await
    }

    /// Returns the run that a report belongs to, if that is stored.
    pub(super) async fn run_of(
        &self,
        connection: &mut Connection,
        report: &Report,
    ) -> Result<Option<RunSummary>, JobError> {
        let clauses = "WHERE ({job} = $1 AND {run_id} = $2) OR {ended_by} = $3";
        let run_id = report.run.unwrap_or(report.id).to_string();
        let values = [
            key_of(&report.job).into(),
            run_id.into(),
            report.id.to_string().into(),
        ];
        Ok(self
            .runs(connection, clauses, &values)
            .await?
            .pop()
            .map(|run| run.summary))
    }

    /// Writes a job's state, and what its change has caused.
    pub(super) async fn save(
        &self,
        transaction: &mut Transaction,
        job: &JobState,
        effects: Effects,
    ) -> Result<(), JobError> {
        let tables = self.tables(transaction).await?;
        let key = ("job", Value::from(key_of(&job.name)));
        let json = serde_json::to_string(job).unwrap_or_default();
        let cells = [("wake_at", job.wake_at().into()), ("state", json.into())];
        upsert(
            transaction,
            &tables.states,
            std::slice::from_ref(&key),
            &cells,
        )
        .await?;
        for RunRecord {
            summary,
            host,
            detail,
            output,
            ended_by,
        } in effects.runs
        {
            let cells = [
                ("time", summary.time.into()),
                ("outcome", summary.outcome.name().into()),
                (
                    "duration_ms",
                    summary
                        .duration_ms
                        .and_then(|millis| i64::try_from(millis).ok())
                        .into(),
                ),
                ("host", host.into()),
                ("detail", detail.into()),
                ("output", output.into()),
                ("ended_by", ended_by.into()),
            ];
            upsert(
                transaction,
                &tables.runs,
                &[key.clone(), ("run_id", summary.id.into())],
                &cells,
            )
            .await?;
        }
        for id in effects.lost_runs {
            let lost = [("outcome", Outcome::Lost.name().into())];
            transaction
                .update(&tables.runs, &lost, &[key.clone(), ("run_id", id.into())])
                .await?;
        }
        for announcement in effects.announcements {
            let message = frame_past_the_gate(&announcement.to_event(&job.name, &job.definition()));
            self.outbox
                .send(transaction, &self.message_queue, message)
                .await?;
        }
        Ok(())
    }

    /// Deletes a job with its runs. Its trouble is resolved, since nothing else would ever do that.
    pub(super) async fn delete(
        &self,
        transaction: &mut Transaction,
        mut job: JobState,
    ) -> Result<(), JobError> {
        let mut effects = Effects::default();
        job.resolve(&mut effects);
        self.save(transaction, &job, effects).await?;
        let tables = self.tables(transaction).await?;
        for table in [&tables.states, &tables.runs] {
            transaction
                .delete(table, &[("job", key_of(&job.name).into())])
                .await?;
        }
        Ok(())
    }
}

async fn upsert(
    connection: &mut Connection,
    table: &Table,
    key: &[(&str, Value)],
    cells: &[(&str, Value)],
) -> Result<(), JobError> {
    if connection.update(table, cells, key).await? == 0 {
        connection.insert(table, &[key, cells].concat()).await?;
    }
    Ok(())
}
