//! Reading several tables as of one moment, so that a change to them is seen whole or not at all.
//!
//! On Postgres, `TRUNCATE` and an `ALTER` that rewrites a table make the table look empty to every
//! older snapshot. So the tables are locked before the snapshot starts.

use super::{Datasource, Dialect, Table, Transaction};
use crate::DataAccessError;
use crate::error::{DataAccessErrorExt, StatementFailure};
use crate::sql::bulk::TextRows;
use crate::sql::datasource::DatasourceExt;
use crate::text_table::TextTable;
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::TableSpec;

/// The result for each table, in the order of their specs.
type Each<T> = Vec<Result<T, DataAccessError>>;

/// The outer error says that no table could be read.
pub(crate) async fn read_together(
    datasource: &Datasource,
    specs: &[&'static TableSpec],
) -> Result<Each<TextTable>, DataAccessError> {
    let (tables, transaction) = begin_locked(datasource, specs).await?;
    let mut snapshot = Some(transaction);
    let mut results = Vec::new();
    for (spec, table) in specs.iter().zip(tables) {
        let columns = datasource.table_names().columns(spec);
        let Some(transaction) = &mut snapshot else {
            results.push(Deferred::Alone(table, columns));
            continue;
        };
        match table {
            Ok(table) if table.can_lock => {
                let rows = transaction.read_text(&table, &columns).await;
                // A failed statement ends a Postgres transaction.
                snapshot.take_if(|_| matches!(rows, Err(DataAccessError::Statement { .. })));
                results.push(Deferred::Read(rows));
            }
            table => results.push(Deferred::Alone(table, columns)),
        }
    }
    if let Some(transaction) = snapshot {
        let _ = transaction.rollback().await;
    }
    let mut tables = Vec::new();
    for result in results {
        tables.push(match result {
            Deferred::Read(rows) => rows,
            Deferred::Alone(Ok(table), columns) => {
                datasource
                    .connect()
                    .await?
                    .read_text(&table, &columns)
                    .await
            }
            Deferred::Alone(Err(error), _) => Err(error),
        });
    }
    Ok(tables)
}

enum Deferred<'a> {
    Read(Result<TextTable, DataAccessError>),
    /// The table cannot be part of the snapshot. A statement of its own reads these columns safely.
    Alone(Result<Table, DataAccessError>, Vec<&'a str>),
}

/// Looks the tables up, and starts a transaction in which none of them can be rewritten.
async fn begin_locked(
    datasource: &Datasource,
    specs: &[&'static TableSpec],
) -> Result<(Each<Table>, Transaction), DataAccessError> {
    loop {
        let mut connection = datasource.connect().await?;
        let mut tables = Vec::new();
        for spec in specs {
            match connection.framework_table(spec).await {
                Err(error @ DataAccessError::Statement { .. }) => return Err(error),
                table => tables.push(table),
            }
        }
        let names: Vec<_> = tables
            .iter()
            .flatten()
            .filter(|table| table.can_lock)
            .map(Table::sql_name)
            .collect();
        let mut transaction = connection.begin_reading().await?;
        if datasource.dialect() == Dialect::Sqlite || names.is_empty() {
            return Ok((tables, transaction));
        }
        // Waiting for one table while holding another could deadlock with an operator, whose work
        // might be undone.
        match transaction
            .run_script(&format!(
                "LOCK {} IN ACCESS SHARE MODE NOWAIT",
                names.join(", ")
            ))
            .await
        {
            Ok(()) => return Ok((tables, transaction)),
            Err(error) if error.statement_failure() == Some(StatementFailure::Locked) => {
                transaction.rollback().await?
            }
            Err(error) => return Err(error),
        }
        let mut connection = datasource.connect().await?;
        for name in names {
            connection
                .run_script(&format!("BEGIN; LOCK {name} IN ACCESS SHARE MODE; COMMIT"))
                .await?;
        }
    }
}
