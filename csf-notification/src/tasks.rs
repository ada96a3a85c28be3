//! The one way in which the service starts, watches and stops its background parts.

use std::collections::HashMap;
use std::time::Duration;
use tokio::task::{Id, JoinSet};
use tokio_util::sync::CancellationToken;

/// A background task has panicked.
#[derive(Debug, thiserror::Error)]
#[error("{name}: {problem}")]
pub struct TaskPanicked {
    name: &'static str,
    problem: String,
}

/// Some background tasks that stop together. Dropping it aborts them.
///
/// Each task watches the [stop token](Self::stop_token). A task that fails or panics makes the
/// whole group stop, so that the service never runs on with a part missing.
#[derive(Debug)]
pub struct Tasks<E> {
    stop: CancellationToken,
    running: JoinSet<Result<(), E>>,
    names: HashMap<Id, &'static str>,
}

impl<E: From<TaskPanicked> + Send + 'static> Tasks<E> {
    /// Makes a group that stops when `stop` is cancelled, and cancels `stop` when it stops.
    pub fn new(stop: CancellationToken) -> Self {
        Self {
            stop,
            running: JoinSet::new(),
            names: HashMap::new(),
        }
    }

    /// Returns the token that tells the tasks to stop.
    pub fn stop_token(&self) -> CancellationToken {
        self.stop.clone()
    }

    /// Starts a task. `name` says in an error which task has panicked.
    pub fn spawn(
        &mut self,
        name: &'static str,
        task: impl Future<Output = Result<(), E>> + Send + 'static,
    ) {
        let id = self.running.spawn(task).id();
        self.names.insert(id, name);
    }

    /// Starts a task that has nothing to finish, so that a stop simply drops it.
    pub fn spawn_until_stopped(
        &mut self,
        name: &'static str,
        task: impl Future<Output = ()> + Send + 'static,
    ) {
        let stop = self.stop_token();
        self.spawn(name, async move {
            stop.run_until_cancelled(task).await;
            Ok(())
        });
    }

    /// Watches the tasks while `work` runs, and returns the result of `work`.
    ///
    /// # Errors
    ///
    /// Returns the error of the first task that fails meanwhile.
    pub async fn watch_during<T>(&mut self, work: impl Future<Output = T>) -> Result<T, E> {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                biased;
                Some(ended) = self.next_ended() => ended?,
                result = &mut work => return Ok(result),
            }
        }
    }

    /// Tells the tasks to stop and waits for them. It aborts those that take longer than `grace`.
    ///
    /// # Errors
    ///
    /// Returns the error of the first task that fails while it stops.
    pub async fn stop(mut self, grace: Duration) -> Result<(), E> {
        self.stop.cancel();
        let mut result = Ok(());
        let wait_for_all = async {
            while let Some(ended) = self.next_ended().await {
                if result.is_ok() {
                    result = ended;
                }
            }
        };
        if tokio::time::timeout(grace, wait_for_all).await.is_err() {
            for task in self.names.values() {
                tracing::warn!(task, "a task has not stopped in time, and is aborted");
            }
        }
        self.running.shutdown().await;
        result
    }

    async fn next_ended(&mut self) -> Option<Result<(), E>> {
        Some(match self.running.join_next_with_id().await? {
            Ok((id, result)) => {
                self.names.remove(&id);
                result
            }
            Err(panic) => {
                let name = self.names.remove(&panic.id()).unwrap_or_default();
                let problem = panic.to_string();
                Err(TaskPanicked { name, problem }.into())
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use csf_core::Cause;
    use std::future::pending;

    fn tasks() -> Tasks<Cause> {
        Tasks::new(CancellationToken::new())
    }

    #[tokio::test]
    async fn a_panic_is_reported_with_the_name_of_its_task() {
        let mut tasks = tasks();
        tasks.spawn("finishes", async { Ok(()) });
        tasks.spawn("the formatter", async { panic!("on purpose") });
        let error = tasks.watch_during(pending::<()>()).await.unwrap_err();
        assert!(error.to_string().starts_with("the formatter: "), "{error}");
    }

    #[tokio::test]
    async fn stopping_waits_for_the_tasks_and_aborts_one_that_hangs() {
        let mut tasks = tasks();
        let stop = tasks.stop_token();
        tasks.spawn("hangs", pending());
        tasks.spawn("stops", async move {
            stop.cancelled().await;
            Err("it was told to stop".into())
        });
        let error = tasks.stop(Duration::from_millis(50)).await.unwrap_err();
        assert_eq!(error.to_string(), "it was told to stop");
    }
}
