//! `DB`: a full row for each event in a table that has `event_id`. Any other table gets the event's
//! text line in one column.

mod rows;
#[cfg(test)]
mod tests;

use super::registry::BuiltIn;
use crate::directory::{DatabaseTarget, Directory};
use crate::failure::{Failure, FailureKind, catch_panic};
use crate::transport::BulkTransport;
use csf_core::internal::lock;
use csf_core::internal::tables::EVENT_LABELS;
use csf_core::{ErrorKind, Fault, describe};
use csf_data_access::internal::{
    DataAccessErrorExt, InsertAbsent, StatementFailure, TextRows, Watched,
};
use csf_data_access::{DataAccessError, Datasource, Datasources, Table};
use csf_message_handling::Notice;
use futures_util::future::BoxFuture;
use rows::{has_event_id, label_rows, rows_for};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

pub(super) const BUILT_IN: BuiltIn = BuiltIn {
    register: |dependencies, transports| {
        let settings = dependencies.settings;
        let transport = DatabaseTransport {
            datasources: dependencies.datasources.clone(),
            directory: dependencies.directory.clone(),
            tables: Mutex::default(),
            refresh: settings.message_handling.refresh,
        };
        transports.add_bulk(&settings.notification.transport_codes.database, transport);
        Ok(())
    },
    #[cfg(test)]
    fixture: tests::fixture,
};

fn classify(error: DataAccessError) -> Failure {
    let message = describe(&error);
    let kind = match (error.kind(), error.statement_failure()) {
        (ErrorKind::Refused, _) => FailureKind::BadEvent,
        // A trigger that fails on one row shares its code with other errors, and so does a policy.
        (ErrorKind::InvalidInput, Some(_)) => FailureKind::BadEvent,
        (ErrorKind::Configuration, Some(_)) if message.contains("row-level security") => {
            FailureKind::BadEvent
        }
        (ErrorKind::NotFound | ErrorKind::InvalidInput, _) => FailureKind::Permanent,
        (_, Some(StatementFailure::TimedOut)) => FailureKind::TooSlow,
        (_, Some(StatementFailure::Unclassified)) => FailureKind::Unexplained,
        _ => FailureKind::Unreachable,
    };
    Failure::new(kind, message)
}

fn labels_beside(target: &DatabaseTarget) -> DatabaseTarget {
    DatabaseTarget {
        datasource: target.datasource.clone(),
        table: EVENT_LABELS.name().into(),
        column: String::new(),
    }
}

struct CachedTable {
    table: Arc<Table>,
    read_at: Instant,
}

struct DatabaseTransport {
    datasources: Datasources,
    directory: Watched<Directory>,
    /// A table's columns are read again after `refresh`, and after any failure.
    tables: Mutex<HashMap<DatabaseTarget, CachedTable>>,
    refresh: Duration,
}

impl DatabaseTransport {
    fn target(&self, destination: &str) -> Result<DatabaseTarget, Failure> {
        self.directory.get().database(destination).cloned()
    }

    fn datasource(&self, target: &DatabaseTarget) -> Result<Datasource, DataAccessError> {
        self.datasources.get(&target.datasource)
    }

    async fn table(&self, target: &DatabaseTarget) -> Result<Arc<Table>, DataAccessError> {
        if let Some(cached) = lock(&self.tables).get(target)
            && cached.read_at.elapsed() < self.refresh
        {
            return Ok(cached.table.clone());
        }
        let mut connection = self.datasource(target)?.connect().await?;
        let table = Arc::new(connection.table(&target.table).await?);
        let cached = CachedTable {
            table: table.clone(),
            read_at: Instant::now(),
        };
        lock(&self.tables).insert(target.clone(), cached);
        Ok(table)
    }

    async fn insert(
        &self,
        target: &DatabaseTarget,
        notices: &[Notice<'_>],
    ) -> Result<(), DataAccessError> {
        let datasource = self.datasource(target)?;
        let table = self.table(target).await?;
        let rows = rows_for(&table, target, notices)?;
        datasource.check_privileges(&table, &rows, false)?;
        if has_event_id(&table) {
            // The labels go first, so that whoever finds the event also finds them.
            self.insert_labels(target, notices).await?;
            return datasource.insert_absent(&table, &rows).await;
        }
        let mut transaction = datasource.begin_read_committed().await?;
        transaction.insert_text(&table, &rows).await?;
        transaction.commit().await
    }

    /// Does nothing in a database that has no table for labels, such as an application's own.
    async fn insert_labels(
        &self,
        target: &DatabaseTarget,
        notices: &[Notice<'_>],
    ) -> Result<(), DataAccessError> {
        let rows = label_rows(notices)?;
        if rows.is_empty() {
            return Ok(());
        }
        let datasource = self.datasource(target)?;
        match self.table(&labels_beside(target)).await {
            Ok(table) => datasource.insert_absent(&table, &rows).await,
            Err(DataAccessError::NoTable { .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }

    async fn check(&self, target: &DatabaseTarget) -> Result<(), DataAccessError> {
        let table = self.table(target).await?;
        let rows = rows_for(&table, target, &[])?;
        self.datasource(target)?
            .check_privileges(&table, &rows, has_event_id(&table))
    }
}

impl BulkTransport for DatabaseTransport {
    fn deliver<'a>(
        &'a self,
        destination: &'a str,
        notices: &'a [Notice<'a>],
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(catch_panic(async {
            let target = self.target(destination)?;
            let result = self.insert(&target, notices).await;
            if result.is_err() {
                lock(&self.tables).remove(&target);
                lock(&self.tables).remove(&labels_beside(&target));
            }
            result.map_err(classify)
        }))
    }

    fn look_up(&self, destination: &str) -> Result<(), Failure> {
        self.describe(destination).map(drop)
    }

    fn describe(&self, destination: &str) -> Result<String, Failure> {
        let target = self.target(destination)?;
        let datasource = self.datasource(&target).map_err(classify)?;
        Ok(format!("table {} of {}", target.table, datasource.name()))
    }

    fn probe<'a>(&'a self, destination: &'a str) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async {
            self.check(&self.target(destination)?)
                .await
                .map_err(classify)
        })
    }

    /// Only a table with `event_id` does.
    fn drops_repeats(&self) -> bool {
        false
    }
}
