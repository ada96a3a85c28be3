//! Statements built from a table's real names, so that no caller writes SQL for the common cases.

use super::{Connection, Dialect, Table, TableExt, postgres, quote};
use crate::{DataAccessError, Row, Value};
use csf_core::Timestamp;
use csf_core::internal::tables::TableSpec;

/// A filter is a list of columns with the values that they must equal; NULL matches NULL, and an
/// empty filter matches every row.
impl Connection {
    /// Returns the number of rows in a table.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::Statement`] if the query fails.
    pub async fn count(&mut self, table: &Table) -> Result<u64, DataAccessError> {
        let sql = format!("SELECT count(*) AS row_count FROM {}", table.sql_name);
        let rows = self.query(&sql, &[]).await?;
        let count = rows.first().and_then(|row| row.get("row_count")?.as_int());
        Ok(count.unwrap_or(0).unsigned_abs())
    }

    /// Returns the rows that match `filter`. A type that has no variant in [`Value`] comes as text.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::NoColumn`] if `filter` names an unknown column, and
    /// [`DataAccessError::Statement`] if the query fails.
    pub async fn select(
        &mut self,
        table: &Table,
        filter: &[(&str, Value)],
    ) -> Result<Vec<Row>, DataAccessError> {
        let mut columns = Vec::new();
        for column in &table.columns {
            let name = quote(&column.name);
            let is_readable = table.dialect == Dialect::Sqlite
                || postgres::READABLE_TYPES.contains(&column.type_name.as_str());
            if is_readable {
                columns.push(name);
            } else {
                columns.push(format!("{name}::text AS {name}"));
            }
        }
        self.select_as(table, &columns.join(", "), filter).await
    }

    /// Adds one row.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::NoColumn`] if `values` names an unknown column, and
    /// [`DataAccessError::Statement`] if the insert fails or the row is refused.
    pub async fn insert(
        &mut self,
        table: &Table,
        values: &[(&str, Value)],
    ) -> Result<(), DataAccessError> {
        let mut names = Vec::new();
        let mut placeholders = Vec::new();
        let mut bound = Vec::new();
        for (name, value) in values {
            let column = table.column(name)?;
            names.push(quote(&column.name));
            placeholders.push(table.bind(column, value, &mut bound));
        }
        let sql = format!(
            "INSERT INTO {} ({}) VALUES ({})",
            table.sql_name,
            names.join(", "),
            placeholders.join(", ")
        );
        self.execute(&sql, &bound).await.map(drop)
    }

    /// Sets `values` in the rows that match `filter`, and returns the number of those rows.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::NoColumn`] if `values` or `filter` names an unknown column, and
    /// [`DataAccessError::Statement`] if the update fails.
    pub async fn update(
        &mut self,
        table: &Table,
        values: &[(&str, Value)],
        filter: &[(&str, Value)],
    ) -> Result<u64, DataAccessError> {
        let mut assignments = Vec::new();
        let mut bound = Vec::new();
        for (name, value) in values {
            let column = table.column(name)?;
            let placeholder = table.bind(column, value, &mut bound);
            assignments.push(format!("{} = {placeholder}", quote(&column.name)));
        }
        let condition = table.condition(filter, &mut bound)?;
        let assignments = assignments.join(", ");
        let sql = format!(
            "UPDATE {} SET {assignments} WHERE {condition}",
            table.sql_name
        );
        self.execute(&sql, &bound).await
    }

    /// Deletes the rows that match `filter`, and returns their number.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::NoColumn`] if `filter` names an unknown column, and
    /// [`DataAccessError::Statement`] if the delete fails.
    pub async fn delete(
        &mut self,
        table: &Table,
        filter: &[(&str, Value)],
    ) -> Result<u64, DataAccessError> {
        let mut bound = Vec::new();
        let condition = table.condition(filter, &mut bound)?;
        let sql = format!("DELETE FROM {} WHERE {condition}", table.sql_name);
        self.execute(&sql, &bound).await
    }
}

/// What the other CSF crates need of [`Connection`] beyond its public API.
pub trait ConnectionExt {
    /// Runs a statement on one of the framework's tables. `template` is written as
    /// [`TableExt::sql`](crate::internal::TableExt::sql) takes it.
    ///
    /// # Errors
    ///
    /// Fails if the table or a column in `template` does not exist, or the statement fails.
    fn query_on(
        &mut self,
        spec: &TableSpec,
        template: &str,
        values: &[Value],
    ) -> impl Future<Output = Result<Vec<Row>, DataAccessError>> + Send;

    /// Deletes about `limit` of the oldest rows whose column `time` is before `cutoff`, and returns
    /// their number. The limit keeps the transaction short.
    ///
    /// # Errors
    ///
    /// Fails if the table or its column `time` does not exist, or the statement fails.
    fn delete_before(
        &mut self,
        spec: &TableSpec,
        cutoff: Timestamp,
        limit: u64,
    ) -> impl Future<Output = Result<u64, DataAccessError>> + Send;

    /// Works like [`Connection::select`], but selects the SQL expressions in `columns`.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::NoColumn`] if `filter` names an unknown column, and otherwise
    /// fails as [`Connection::query`] does.
    fn select_as(
        &mut self,
        table: &Table,
        columns: &str,
        filter: &[(&str, Value)],
    ) -> impl Future<Output = Result<Vec<Row>, DataAccessError>> + Send;
}

impl ConnectionExt for Connection {
    async fn query_on(
        &mut self,
        spec: &TableSpec,
        template: &str,
        values: &[Value],
    ) -> Result<Vec<Row>, DataAccessError> {
        let sql = self.table(spec.name()).await?.sql(template)?;
        self.query(&sql, values).await
    }

    async fn delete_before(
        &mut self,
        spec: &TableSpec,
        cutoff: Timestamp,
        limit: u64,
    ) -> Result<u64, DataAccessError> {
        let sql = self.table(spec.name()).await?.sql(
            "DELETE FROM {} WHERE {time} <= (SELECT max(at) FROM (
                SELECT {time} AS at FROM {} WHERE {time} < $1 ORDER BY 1 LIMIT $2
            ) AS oldest)",
        )?;
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        self.execute(&sql, &[cutoff.into(), limit.into()]).await
    }

    async fn select_as(
        &mut self,
        table: &Table,
        columns: &str,
        filter: &[(&str, Value)],
    ) -> Result<Vec<Row>, DataAccessError> {
        let mut bound = Vec::new();
        let condition = table.condition(filter, &mut bound)?;
        let sql = format!("SELECT {columns} FROM {} WHERE {condition}", table.sql_name);
        self.query(&sql, &bound).await
    }
}
