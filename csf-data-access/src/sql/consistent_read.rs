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
type PerTable<T> = Vec<Result<T, DataAccessError>>;

/// Reads the tables in one snapshot where possible.
///
/// # Errors
///
/// The outer error means that no table could be read.
pub async fn read_consistently(
    datasource: &Datasource,
    specs: &[&'static TableSpec],
) -> Result<PerTable<TextTable>, DataAccessError> {
    let LockedTables {
        tables,
        transaction,
    } = begin_locked(datasource, specs).await?;
    let mut snapshot = Some(transaction);
    let mut reads = Vec::new();
    for (spec, table) in specs.iter().zip(tables) {
        let table = match table {
            Ok(table) => table,
            Err(error) => {
                reads.push(TableRead::Done(Err(error)));
                continue;
            }
        };
        let columns = datasource.table_names().columns(spec);
        if table.can_lock
            && let Some(transaction) = &mut snapshot
        {
            let rows = transaction.read_text(&table, &columns).await;
            if matches!(rows, Err(DataAccessError::Statement { .. })) {
                // A failed statement aborts a Postgres transaction.
                snapshot = None;
            }
            reads.push(TableRead::Done(rows));
        } else {
            reads.push(TableRead::Deferred { table, columns });
        }
    }
    if let Some(transaction) = snapshot {
        let _ = transaction.rollback().await;
    }
    let mut results = Vec::new();
    for read in reads {
        match read {
            TableRead::Done(rows) => results.push(rows),
            TableRead::Deferred { table, columns } => {
                let mut connection = datasource.connect().await?;
                results.push(connection.read_text(&table, &columns).await);
            }
        }
    }
    Ok(results)
}

enum TableRead<'a> {
    Done(Result<TextTable, DataAccessError>),
    /// The table cannot be part of the snapshot, so a separate statement reads it afterwards.
    Deferred {
        table: Table,
        columns: Vec<&'a str>,
    },
}

struct LockedTables {
    tables: PerTable<Table>,
    /// Holds a lock on each of the tables that can be locked.
    transaction: Transaction,
}

/// Looks the tables up, and starts a transaction in which none of them can be rewritten.
async fn begin_locked(
    datasource: &Datasource,
    specs: &[&'static TableSpec],
) -> Result<LockedTables, DataAccessError> {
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
            return Ok(LockedTables {
                tables,
                transaction,
            });
        }
        // Waiting for one table while holding another could deadlock with an operator, whose work
        // might be undone.
        let lock_all = format!("LOCK {} IN ACCESS SHARE MODE NOWAIT", names.join(", "));
        match transaction.run_script(&lock_all).await {
            Ok(()) => {
                return Ok(LockedTables {
                    tables,
                    transaction,
                });
            }
            Err(error) if error.statement_failure() == Some(StatementFailure::Locked) => {
                transaction.rollback().await?
            }
            Err(error) => return Err(error),
        }
        // Wait for each table in turn while holding no other, and then start again.
        let mut connection = datasource.connect().await?;
        for name in names {
            connection
                .run_script(&format!("BEGIN; LOCK {name} IN ACCESS SHARE MODE; COMMIT"))
                .await?;
        }
    }
}
