//! `DB`: a full row in a table with `event_id`, or the text line in one column of any other.

use crate::Failure;
use crate::directory::{DatabaseTarget, Directory};
use crate::transport::FailureKind;
use csf_core::internal::{TimestampExt, lock, tables};
use csf_core::{ErrorKind, Fault, Settings, describe};
use csf_data_access::internal::{
    DataAccessErrorExt, InsertAbsent, StatementFailure, TextRows, TextTable, Watched,
};
use csf_data_access::{DataAccessError, Datasource, Datasources, Table};
use csf_message_handling::Notice;
use std::collections::HashMap;
use std::fmt::Write;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

fn failure(error: DataAccessError) -> Failure {
    let (is_statement, words) = (
        matches!(error, DataAccessError::Statement { .. }),
        describe(&error),
    );
    match error.kind() {
        ErrorKind::Refused => Failure::bad_event(words),
        // A trigger that fails on one row, and a policy against one, share their codes with other
        // errors.
        ErrorKind::InvalidInput if is_statement => Failure::bad_event(words),
        ErrorKind::Configuration if words.contains("row-level security") => {
            Failure::bad_event(words)
        }
        ErrorKind::NotFound | ErrorKind::InvalidInput => Failure::permanent(words),
        _ => match error.statement_failure() {
            Some(StatementFailure::TimedOut) => Failure::new(FailureKind::TooSlow, words),
            Some(StatementFailure::Unlisted) => Failure::new(FailureKind::Unexplained, words),
            _ => Failure::unreachable(words),
        },
    }
}

pub(crate) struct DatabaseTransport {
    datasources: Datasources,
    directory: Watched<Directory>,
    /// Each is looked up again after `refresh`, and after any failure.
    tables: Mutex<HashMap<DatabaseTarget, (Instant, Arc<Table>)>>,
    refresh: Duration,
}

impl DatabaseTransport {
    pub(super) fn new(
        settings: &Settings,
        datasources: Datasources,
        directory: Watched<Directory>,
    ) -> Self {
        Self {
            datasources,
            directory,
            tables: Mutex::default(),
            refresh: settings.message_handling.refresh,
        }
    }

    fn target(&self, destination: &str) -> Result<(DatabaseTarget, Datasource), Failure> {
        let target = self.directory.get().database(destination)?.clone();
        self.datasources
            .get(&target.datasource)
            .map(|datasource| (target, datasource))
            .map_err(failure)
    }

    pub(super) fn describe(&self, destination: &str) -> Result<String, Failure> {
        self.target(destination)
            .map(|(target, datasource)| format!("table {} of {}", target.table, datasource.name()))
    }

    pub(super) async fn probe(&self, destination: &str) -> Result<(), Failure> {
        let (target, datasource) = self.target(destination)?;
        let table = self.table(&target, &datasource).await.map_err(failure)?;
        let rows = rows(&table, &target, &[]).map_err(failure)?;
        datasource
            .check_privileges(&table, &rows, has_event_id(&table))
            .map_err(failure)
    }

    pub(super) async fn deliver(
        &self,
        destination: &str,
        notices: &[Notice<'_>],
    ) -> Result<(), Failure> {
        let (target, datasource) = self.target(destination)?;
        let insert = async {
            let table = self.table(&target, &datasource).await?;
            let rows = rows(&table, &target, notices)?;
            datasource.check_privileges(&table, &rows, false)?;
            if has_event_id(&table) {
                return datasource.insert_absent(&table, &rows).await;
            }
            let mut transaction = datasource.begin_read_committed().await?;
            transaction.insert_text(&table, &rows).await?;
            transaction.commit().await
        };
        insert
            .await
            .inspect_err(|_| drop(lock(&self.tables).remove(&target)))
            .map_err(failure)
    }

    async fn table(
        &self,
        target: &DatabaseTarget,
        datasource: &Datasource,
    ) -> Result<Arc<Table>, DataAccessError> {
        if let Some((_, table)) = lock(&self.tables)
            .get(target)
            .filter(|(read, _)| read.elapsed() < self.refresh)
        {
            return Ok(table.clone());
        }
        let table = Arc::new(datasource.connect().await?.table(&target.table).await?);
        lock(&self.tables).insert(target.clone(), (Instant::now(), table.clone()));
        Ok(table)
    }
}

fn has_event_id(table: &Table) -> bool {
    table.column("event_id").is_ok()
}

fn rows(
    table: &Table,
    target: &DatabaseTarget,
    notices: &[Notice<'_>],
) -> Result<TextTable, DataAccessError> {
    let text_column = table
        .column(if target.column.is_empty() {
            "message"
        } else {
            &target.column
        })?
        .name();
    let (mut id, mut time, mut code) = (String::new(), String::new(), String::new());
    if !has_event_id(table) {
        let (mut rows, mut line) = (TextTable::new([text_column]), String::new());
        for notice in notices {
            line.clear();
            notice.write_line(&mut line);
            rows.push([Some(&line)])?;
        }
        return Ok(rows);
    }
    // Those of the event log's columns that this table has; the text goes where the destination
    // says.
    let fields = tables::EVENT_LOG
        .columns()
        .iter()
        .filter(|field| **field != "message");
    let names: Vec<_> = fields
        .map(|field| {
            table
                .column(field)
                .ok()
                .map(|column| column.name())
                .filter(|name| *name != text_column)
        })
        .collect();
    let mut rows = TextTable::new(names.iter().flatten().copied().chain([text_column]));
    for notice in notices {
        [&mut id, &mut time, &mut code]
            .into_iter()
            .for_each(String::clear);
        let _ = (
            write!(id, "{}", notice.id()),
            write!(code, "{}", notice.code()),
            notice.time().write_to(&mut time),
        );
        let cells = [
            &id,
            &time,
            &code,
            notice.severity(),
            notice.class(),
            notice.event_type(),
            notice.source(),
        ];
        let cells = cells
            .into_iter()
            .zip(&names)
            .filter(|(_, name)| name.is_some())
            .map(|(cell, _)| cell);
        rows.push(cells.chain([notice.text()]).map(Some))?;
    }
    Ok(rows)
}
