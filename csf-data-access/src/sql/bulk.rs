//! Many rows at once, as text.

use super::connection::Driver;
use super::{Connection, Datasource, Dialect, Table, within};
use crate::text_table::TextTable;
use crate::{DataAccessError, Value};
use csf_core::{ErrorKind, Fault};
use futures_util::{Stream, StreamExt};
use sqlx::{AssertSqlSafe, Executor};
use std::collections::HashSet;
use std::time::Duration;

/// Well below what either database binds in one statement, and small enough to parse quickly.
const VALUES_PER_STATEMENT: usize = 4000;

impl Connection {
    /// Adds rows with `INSERT` statements that end in `suffix`.
    async fn insert_values(
        &mut self,
        table: &Table,
        rows: &TextTable,
        suffix: &str,
    ) -> Result<(), DataAccessError> {
        let columns = rows
            .columns()
            .iter()
            .map(|name| table.column(name))
            .collect::<Result<Vec<_>, _>>()?;
        let names = column_list(table, rows)?;
        let mut first = 0;
        while first < rows.len() {
            // Powers of two keep the number of different statements, which SQLite caches, small.
            let count = 1
                << (rows.len() - first)
                    .min((VALUES_PER_STATEMENT / columns.len()).max(1))
                    .ilog2();
            let (mut tuples, mut bound) = (Vec::new(), Vec::with_capacity(count * columns.len()));
            for index in first..first + count {
                let placeholders =
                    columns
                        .iter()
                        .zip(rows.row(index).cells())
                        .map(|(column, cell)| {
                            bound.push(Value::from(cell));
                            table.placeholder(column, bound.len())
                        });
                tuples.push(format!("({})", placeholders.collect::<Vec<_>>().join(",")));
            }
            let sql = format!(
                "INSERT INTO {} ({names}) VALUES {} {suffix}",
                table.sql_name,
                tuples.join(",")
            );
            self.execute(&sql, &bound).await?;
            first += count;
        }
        Ok(())
    }

    /// Those of `keys` that the column holds.
    async fn present(
        &mut self,
        table: &Table,
        key: &str,
        keys: &[&str],
    ) -> Result<HashSet<String>, DataAccessError> {
        let (column, name, mut present) =
            (table.column(key)?, table.sql_column(key)?, HashSet::new());
        for keys in keys.chunks(VALUES_PER_STATEMENT) {
            let list = (1..=keys.len())
                .map(|number| table.placeholder(column, number))
                .collect::<Vec<_>>()
                .join(",");
            let sql = format!(
                "SELECT CAST({name} AS TEXT) FROM {} WHERE {name} IN ({list})",
                table.sql_name
            );
            let rows = self
                .query(
                    &sql,
                    &keys.iter().map(|key| Value::from(*key)).collect::<Vec<_>>(),
                )
                .await?;
            present.extend(rows.iter().filter_map(|row| row.text(0)).map(String::from));
        }
        Ok(present)
    }
}

/// Reading and adding many rows at once, as text.
pub trait TextRows {
    /// All rows of the given columns, as the database spells them in text.
    fn read_text(
        &mut self,
        table: &Table,
        columns: &[&str],
    ) -> impl Future<Output = Result<TextTable, DataAccessError>> + Send;

    /// All rows and columns, as text.
    fn read_all_text(
        &mut self,
        table: &Table,
    ) -> impl Future<Output = Result<TextTable, DataAccessError>> + Send;

    /// Adds rows; the database converts the text to each column's type. Only a transaction makes it
    /// all or nothing.
    fn insert_text(
        &mut self,
        table: &Table,
        rows: &TextTable,
    ) -> impl Future<Output = Result<(), DataAccessError>> + Send;
}

impl TextRows for Connection {
    async fn read_text(
        &mut self,
        table: &Table,
        columns: &[&str],
    ) -> Result<TextTable, DataAccessError> {
        if table.hides_all_rows {
            return Err(DataAccessError::MissingPrivilege {
                datasource: self.datasource.name().into(),
                purpose: "to see rows under row-level security",
                grant: format!(
                    "CREATE POLICY csf ON {} TO {} USING (true)",
                    table.sql_name, table.role
                ),
            });
        }
        // With its table, or SQLite would take the name of a column that has just gone for a
        // string.
        let cast = |name: &&str| Ok(format!("CAST(own.{} AS TEXT)", table.sql_column(name)?));
        let casts = columns
            .iter()
            .map(cast)
            .collect::<Result<Vec<_>, DataAccessError>>()?;
        let mut sql = format!("SELECT {} FROM {} AS own", casts.join(", "), table.sql_name);
        if self.dialect() == Dialect::Postgres && !self.in_transaction {
            // At a stricter level, a read that has waited for a reload of the table would find it
            // empty.
            sql = format!("SET TRANSACTION ISOLATION LEVEL READ COMMITTED; {sql}");
        }
        let sql = sqlx::raw_sql(AssertSqlSafe(sql));
        let (limit, rows) = (self.start(), TextTable::new(columns.iter().copied()));
        let outcome = match &mut self.driver {
            Driver::Sqlite(driver) => collect(driver.fetch(sql), rows, limit).await,
            #[cfg(feature = "postgres")]
            Driver::Postgres(driver) => collect(driver.fetch(sql), rows, limit).await,
        };
        self.finish(outcome)?
    }

    async fn read_all_text(&mut self, table: &Table) -> Result<TextTable, DataAccessError> {
        self.read_text(
            table,
            &table
                .columns()
                .iter()
                .map(|column| column.name())
                .collect::<Vec<_>>(),
        )
        .await
    }

    async fn insert_text(
        &mut self,
        table: &Table,
        rows: &TextTable,
    ) -> Result<(), DataAccessError> {
        #[cfg(feature = "postgres")]
        if table.takes_copy && !rows.is_empty() {
            let statement = format!(
                "COPY {} ({}) FROM STDIN",
                table.sql_name,
                column_list(table, rows)?
            );
            let limit = self.start();
            if let Driver::Postgres(driver) = &mut self.driver {
                let outcome = super::postgres::copy(driver, &statement, rows, limit).await;
                return self.finish(outcome);
            }
        }
        self.insert_values(table, rows, "").await
    }
}

fn column_list(table: &Table, rows: &TextTable) -> Result<String, DataAccessError> {
    let names = rows.columns().iter().map(|name| table.sql_column(name));
    Ok(names.collect::<Result<Vec<_>, _>>()?.join(", "))
}

/// Adding rows without repeating any.
pub trait InsertAbsent {
    /// Fails with the `GRANT` that is needed, unless our role may add such rows. With
    /// `skips_repeats`, it must also be able to do so by [`insert_absent`](Self::insert_absent).
    fn check_privileges(
        &self,
        table: &Table,
        rows: &TextTable,
        skips_repeats: bool,
    ) -> Result<(), DataAccessError>;

    /// Adds, all or nothing, the rows whose first column holds a value that the table does not have
    /// yet. It holds against other callers of this function even where the column has no unique
    /// index.
    fn insert_absent(
        &self,
        table: &Table,
        rows: &TextTable,
    ) -> impl Future<Output = Result<(), DataAccessError>> + Send;
}

impl InsertAbsent for Datasource {
    fn check_privileges(
        &self,
        table: &Table,
        rows: &TextTable,
        skips_repeats: bool,
    ) -> Result<(), DataAccessError> {
        let missing = |privilege: &str, purpose| DataAccessError::MissingPrivilege {
            datasource: self.name().into(),
            purpose,
            grant: format!("GRANT {privilege} ON {} TO {}", table.sql_name, table.role),
        };
        for name in rows.columns() {
            if !table.column(name)?.can_insert {
                return Err(missing("INSERT", "to add rows"));
            }
        }
        let Some(name) = rows.columns().first().filter(|_| skips_repeats) else {
            return Ok(());
        };
        let key = table.column(name)?;
        // With a second constraint, `ON CONFLICT DO NOTHING` could drop a row that is no repeat.
        if key.can_select || (key.unique && table.unique_indexes == 1) {
            return Ok(());
        }
        Err(missing(
            &format!("SELECT ({})", table.sql_column(name)?),
            "to skip repeats",
        ))
    }

    async fn insert_absent(&self, table: &Table, rows: &TextTable) -> Result<(), DataAccessError> {
        let Some(key) = rows.columns().first() else {
            return Ok(());
        };
        // Repeats are rare, so where the database itself would refuse one, looking first is wasted
        // work.
        if self.dialect() == Dialect::Postgres && table.takes_copy && table.column(key)?.unique {
            match self.connect().await?.insert_text(table, rows).await {
                Err(error) if error.kind() == ErrorKind::Refused => {}
                outcome => return outcome,
            }
        }
        self.check_privileges(table, rows, true)?;
        let mut transaction = self.begin_read_committed().await?;
        if self.dialect() == Dialect::Postgres {
            // A process that freezes here would otherwise keep every other one from the table.
            transaction
                .run_script("SET LOCAL idle_in_transaction_session_timeout = '9s'")
                .await?;
        }
        transaction.lock(&table.sql_name).await?;
        if !table.column(key)?.can_select {
            transaction
                .insert_values(table, rows, "ON CONFLICT DO NOTHING")
                .await?;
            return transaction.commit().await;
        }
        let keys: Vec<&str> = rows.rows().map(|row| row.trimmed(0)).collect();
        let mut seen = transaction.present(table, key, &keys).await?;
        let absent =
            rows.subset((0..rows.len()).filter(|index| seen.insert(keys[*index].into())))?;
        transaction.insert_text(table, &absent).await?;
        transaction.commit().await
    }
}

async fn collect<R>(
    stream: impl Stream<Item = sqlx::Result<R>> + Unpin,
    mut rows: TextTable,
    limit: Duration,
) -> sqlx::Result<Result<TextTable, DataAccessError>>
where
    R: sqlx::Row,
    usize: sqlx::ColumnIndex<R>,
    for<'r> Option<&'r str>: sqlx::Decode<'r, R::Database>,
    for<'r> &'r [u8]: sqlx::Decode<'r, R::Database>,
{
    // The time-out is for each chunk, so that a large table may take its time while it makes
    // progress.
    let mut chunks = stream.ready_chunks(1024);
    while let Some(chunk) = within(limit, async { Ok(chunks.next().await) }).await? {
        for row in chunk {
            let row = row?;
            let cell = |index| match row.try_get_unchecked::<Option<&str>, _>(index) {
                Ok(text) => text.map(std::borrow::Cow::Borrowed),
                // SQLite stores whatever bytes it is given as text.
                Err(_) => row
                    .try_get_unchecked::<&[u8], _>(index)
                    .ok()
                    .map(String::from_utf8_lossy),
            };
            if let Err(too_large) = rows.push((0..row.len()).map(cell)) {
                return Ok(Err(too_large));
            }
        }
    }
    rows.shrink_to_fit();
    Ok(Ok(rows))
}
