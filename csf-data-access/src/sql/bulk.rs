//! Many rows at once, as text.

use super::connection::Driver;
use super::{Connection, Datasource, Dialect, Table, with_timeout};
use crate::text_table::TextTable;
use crate::{DataAccessError, Value};
use csf_core::{ErrorKind, Fault};
use futures_util::{Stream, StreamExt};
use sqlx::{AssertSqlSafe, Executor};
use std::collections::HashSet;
use std::time::Duration;

/// This is well below what either database can bind in one statement, and small enough to parse
/// quickly.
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
            let max_rows = (VALUES_PER_STATEMENT / columns.len()).max(1);
            // Powers of two keep the number of different statements, which SQLite caches, small.
            let count = 1 << (rows.len() - first).min(max_rows).ilog2();
            let mut tuples = Vec::new();
            let mut bound = Vec::with_capacity(count * columns.len());
            for index in first..first + count {
                let mut placeholders = Vec::with_capacity(columns.len());
                for (column, cell) in columns.iter().zip(rows.row(index).cells()) {
                    bound.push(Value::from(cell));
                    placeholders.push(table.placeholder(column, bound.len()));
                }
                tuples.push(format!("({})", placeholders.join(",")));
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

    /// Returns those of `keys` that the column `key` already holds.
    async fn existing_keys(
        &mut self,
        table: &Table,
        key: &str,
        keys: &[&str],
    ) -> Result<HashSet<String>, DataAccessError> {
        let column = table.column(key)?;
        let name = table.sql_column(key)?;
        let mut present = HashSet::new();
        for keys in keys.chunks(VALUES_PER_STATEMENT) {
            let list = (1..=keys.len())
                .map(|number| table.placeholder(column, number))
                .collect::<Vec<_>>()
                .join(",");
            let sql = format!(
                "SELECT CAST({name} AS TEXT) FROM {} WHERE {name} IN ({list})",
                table.sql_name
            );
            let values: Vec<_> = keys.iter().map(|key| Value::from(*key)).collect();
            let rows = self.query(&sql, &values).await?;
            present.extend(rows.iter().filter_map(|row| row.text(0)).map(String::from));
        }
        Ok(present)
    }
}

/// Reading and adding many rows at once, as text.
pub trait TextRows {
    /// Reads the given columns of all rows, as the database converts them to text.
    ///
    /// # Errors
    ///
    /// Fails if a column does not exist, row-level security hides every row, the statement fails,
    /// or the text reaches 2 GiB.
    fn read_text(
        &mut self,
        table: &Table,
        columns: &[&str],
    ) -> impl Future<Output = Result<TextTable, DataAccessError>> + Send;

    /// Reads all rows and columns as text.
    ///
    /// # Errors
    ///
    /// Fails as [`read_text`](Self::read_text) does.
    fn read_all_text(
        &mut self,
        table: &Table,
    ) -> impl Future<Output = Result<TextTable, DataAccessError>> + Send;

    /// Adds rows. The database converts the text to each column's type. The rows are added
    /// atomically only inside a transaction.
    ///
    /// # Errors
    ///
    /// Fails if a column does not exist or a statement fails, as it does when a row is refused.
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
        // The column is qualified with its table. Otherwise SQLite would take the quoted name of a
        // column that has just been dropped for a string.
        let cast = |name: &&str| Ok(format!("CAST(source.{} AS TEXT)", table.sql_column(name)?));
        let casts = columns
            .iter()
            .map(cast)
            .collect::<Result<Vec<_>, DataAccessError>>()?;
        let mut sql = format!(
            "SELECT {} FROM {} AS source",
            casts.join(", "),
            table.sql_name
        );
        if self.dialect() == Dialect::Postgres && !self.in_transaction {
            // At a stricter level, a read that has waited for a reload of the table would find it
            // empty.
            sql = format!("SET TRANSACTION ISOLATION LEVEL READ COMMITTED; {sql}");
        }
        let sql = sqlx::raw_sql(AssertSqlSafe(sql));
        let timeout = self.start_statement();
        let rows = TextTable::new(columns.iter().copied());
        let outcome = match &mut self.driver {
            Driver::Sqlite(driver) => collect(driver.fetch(sql), rows, timeout).await,
            #[cfg(feature = "postgres")]
            Driver::Postgres(driver) => collect(driver.fetch(sql), rows, timeout).await,
        };
        self.finish_statement(outcome)?
    }

    async fn read_all_text(&mut self, table: &Table) -> Result<TextTable, DataAccessError> {
        let columns: Vec<_> = table.columns().iter().map(|column| column.name()).collect();
        self.read_text(table, &columns).await
    }

    async fn insert_text(
        &mut self,
        table: &Table,
        rows: &TextTable,
    ) -> Result<(), DataAccessError> {
        #[cfg(feature = "postgres")]
        if table.supports_copy && !rows.is_empty() {
            let statement = format!(
                "COPY {} ({}) FROM STDIN",
                table.sql_name,
                column_list(table, rows)?
            );
            let timeout = self.start_statement();
            if let Driver::Postgres(driver) = &mut self.driver {
                let outcome = super::postgres::copy(driver, &statement, rows, timeout).await;
                return self.finish_statement(outcome);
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
    /// Checks that our role may add such rows. With `skips_repeats`, it also checks the privileges
    /// that [`insert_absent`](Self::insert_absent) needs.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::MissingPrivilege`] with the `GRANT` that is needed, or
    /// [`DataAccessError::NoColumn`] if the table lacks a column of `rows`.
    fn check_privileges(
        &self,
        table: &Table,
        rows: &TextTable,
        skips_repeats: bool,
    ) -> Result<(), DataAccessError>;

    /// Atomically adds the rows whose first column holds a value that the table does not have yet.
    /// Concurrent callers of this function add no duplicates, even if the column has no unique
    /// index.
    ///
    /// # Errors
    ///
    /// Fails as [`check_privileges`](Self::check_privileges) does, or if it cannot connect or a
    /// statement fails.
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
        // Duplicates are rare. Where a unique index would refuse one, it is faster to try the
        // insert first and to look for duplicates only if that fails.
        if self.dialect() == Dialect::Postgres && table.supports_copy && table.column(key)?.unique {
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
        let mut seen = transaction.existing_keys(table, key, &keys).await?;
        // This also drops duplicates within `rows`.
        let mut new_rows = Vec::new();
        for (index, key) in keys.into_iter().enumerate() {
            if seen.insert(key.into()) {
                new_rows.push(index);
            }
        }
        let absent = rows.subset(new_rows)?;
        transaction.insert_text(table, &absent).await?;
        transaction.commit().await
    }
}

/// Adds the rows of `stream` to `rows`. The outer error is the driver's, and the inner one says
/// that the text is too large.
async fn collect<R>(
    stream: impl Stream<Item = sqlx::Result<R>> + Unpin,
    mut rows: TextTable,
    timeout: Duration,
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
    while let Some(chunk) = with_timeout(timeout, async { Ok(chunks.next().await) }).await? {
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
