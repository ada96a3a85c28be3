//! Looking at the jobs, and pausing, resuming and removing them.

use super::definition::Definition;
use super::run_record::RunRecord;
use super::state::{Effects, JobState};
use super::store::{Store, key_of};
use super::view::JobView;
use crate::JobError;
use crate::report::check_name;
use csf_core::internal::text::truncate;
use csf_core::{Finding, Settings, Timestamp};
use csf_data_access::Connection;
use std::collections::BTreeMap;
use std::sync::Arc;

const MAX_SHOWN_RUNS: u32 = 50;

/// The jobs of an installation. It needs no running notifier.
#[derive(Debug, Clone)]
pub struct Jobs {
    store: Arc<Store>,
}

impl Jobs {
    /// Makes a handle, which connects when it is first used.
    ///
    /// # Errors
    ///
    /// Fails if the settings name an unknown datasource.
    pub fn new(settings: &Settings) -> Result<Self, JobError> {
        Ok(Self {
            store: Arc::new(Store::new(settings)?),
        })
    }

    /// Returns all jobs, with those in trouble first.
    ///
    /// # Errors
    ///
    /// Fails if the tables cannot be read.
    pub async fn list(&self) -> Result<Vec<JobView>, JobError> {
        let now = Timestamp::now();
        let mut connection = self.store.datasource.connect().await?;
        let states = self.store.states(&mut connection, "", &[]).await?;
        let mut states =
            BTreeMap::from_iter(states.into_iter().map(|job| (key_of(&job.name), job)));
        // No notifier may have seen the latest site file yet.
        for (key, declared) in self.store.declared(&mut connection).await? {
            let job = states
                .entry(key)
                .or_insert_with(|| JobState::new(&declared.name));
            if job.declared != declared.settings {
                job.declare(declared.settings, now, &mut Effects::default());
            }
        }
        let mut jobs = Vec::from_iter(states.into_values().map(|job| JobView::of(job, now)));
        jobs.sort_by_key(|job| job.state);
        Ok(jobs)
    }

    /// Returns a job with its settings as the site file has them now.
    async fn find(
        &self,
        connection: &mut Connection,
        name: &str,
        effects: &mut Effects,
    ) -> Result<JobState, JobError> {
        let no_job = || JobError::NoJob {
            name: truncate(name, 100).into(),
        };
        check_name(name).map_err(|_| no_job())?;
        let stored = self.store.state(connection, name).await?;
        let declared = self.store.declared(connection).await?.remove(&key_of(name));
        let new = declared
            .as_ref()
            .map(|declared| JobState::new(&declared.name));
        let mut job = stored.or(new).ok_or_else(no_job)?;
        job.declare(
            declared.unwrap_or_default().settings,
            Timestamp::now(),
            effects,
        );
        Ok(job)
    }

    /// Returns true if a job has reported before, or is in the site file.
    ///
    /// # Errors
    ///
    /// Fails if the tables cannot be read.
    pub async fn exists(&self, name: &str) -> Result<bool, JobError> {
        let mut connection = self.store.datasource.connect().await?;
        Ok(self.store.state(&mut connection, name).await?.is_some()
            || self
                .store
                .declared(&mut connection)
                .await?
                .contains_key(&key_of(name)))
    }

    /// Makes a job known, unless it is already.
    ///
    /// # Errors
    ///
    /// Fails if the tables cannot be changed.
    pub async fn register(&self, name: &str) -> Result<(), JobError> {
        let mut transaction = self.store.begin().await?;
        if self.store.state(&mut transaction, name).await?.is_none() {
            self.store
                .save(&mut transaction, &JobState::new(name), Effects::default())
                .await?;
        }
        Ok(transaction.commit().await?)
    }

    /// Returns a job and its latest 50 runs, the newest first.
    ///
    /// # Errors
    ///
    /// Fails if there is no such job, or the tables cannot be read.
    pub async fn show(&self, name: &str) -> Result<JobWithRuns, JobError> {
        let mut connection = self.store.datasource.connect().await?;
        let job = self
            .find(&mut connection, name, &mut Effects::default())
            .await?;
        let runs = self
            .store
            .latest_runs(&mut connection, name, MAX_SHOWN_RUNS)
            .await?;
        Ok(JobWithRuns {
            job: JobView::of(job, Timestamp::now()),
            runs,
        })
    }

    /// Pauses or resumes a job. The runs of a paused job are kept, and raise nothing.
    ///
    /// # Errors
    ///
    /// Fails if there is no such job, or the tables cannot be changed.
    pub async fn set_paused(&self, name: &str, is_paused: bool) -> Result<JobView, JobError> {
        let mut transaction = self.store.begin().await?;
        let mut effects = Effects::default();
        let mut job = self.find(&mut transaction, name, &mut effects).await?;
        if is_paused {
            job.is_paused = true;
        } else {
            job.resume(Timestamp::now(), &mut effects);
        }
        self.store.save(&mut transaction, &job, effects).await?;
        transaction.commit().await?;
        Ok(JobView::of(job, Timestamp::now()))
    }

    /// Forgets a job, its settings and its runs. Its next run, or a site file that still has it,
    /// brings it back.
    ///
    /// # Errors
    ///
    /// Fails if there is no such job, or the tables cannot be changed.
    pub async fn remove(&self, name: &str) -> Result<(), JobError> {
        let mut transaction = self.store.begin().await?;
        let mut effects = Effects::default();
        let job = self.find(&mut transaction, name, &mut effects).await?;
        self.store.save(&mut transaction, &job, effects).await?;
        self.store.undeclare(&mut transaction, name).await?;
        self.store.delete(&mut transaction, job).await?;
        Ok(transaction.commit().await?)
    }

    /// Returns what is wrong with the jobs' rows, which plain SQL may have written.
    pub async fn check(&self) -> Vec<Finding> {
        let read = async {
            self.store
                .declared(&mut self.store.datasource.connect().await?)
                .await
        };
        let mut findings = Vec::new();
        // The check of the migrations reports a database or a table that cannot be read.
        for job in read.await.unwrap_or_default().into_values() {
            let mut definition = Definition::default();
            let problems = job
                .settings
                .iter()
                .filter_map(|(setting, value)| definition.set(setting, value).err());
            findings.extend(
                problems.map(|problem| Finding::error(format!("job {}: {problem}", job.name))),
            );
        }
        findings
    }
}

/// A job with its latest runs.
#[derive(Debug, Clone, serde::Serialize)]
pub struct JobWithRuns {
    /// The job.
    #[serde(flatten)]
    pub job: JobView,
    /// The runs, the newest first.
    pub runs: Vec<RunRecord>,
}
