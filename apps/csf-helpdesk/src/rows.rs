//! Reads cases and entries from the rows of a query.
//!
//! A site can rename columns. So in SQL, `{}` stands for the table and `{name}` for the column with
//! that default name, and `AS` gives each selected column its default name again.

use crate::HelpdeskError;
use crate::case::{Case, Entry};
use csf_core::Timestamp;
use csf_core::internal::TimestampExt;
use csf_core::internal::tables::TableSpec;
use csf_data_access::internal::ConnectionExt;
use csf_data_access::{Connection, Row, Value};

/// Of a longer history, only this many of the latest entries are read.
const MAX_ENTRIES: u64 = 500;

/// Converts an id or a count for SQL, whose integers are signed.
pub(crate) fn sql_int(number: u64) -> Value {
    i64::try_from(number).unwrap_or(i64::MAX).into()
}

pub(crate) fn read_number(row: &Row, column: &str) -> Option<u64> {
    Some(row.get(column)?.as_int()?.unsigned_abs())
}

/// Returns `None` if the cell is NULL.
pub(crate) fn read_text(row: &Row, column: &str) -> Option<String> {
    Some(row.get(column)?.to_text()?.into())
}

pub(crate) fn read_time(row: &Row, column: &str) -> Option<Timestamp> {
    Timestamp::from_sql(&read_text(row, column)?)
}

impl Case {
    /// The columns that `from_row` needs. The id comes first, so `ORDER BY 1` sorts by it.
    pub(crate) const COLUMNS: &str = "{id} AS id, {name} AS name, {location} AS location, \
        {description} AS description, {status} AS status, {opened_at} AS opened_at";

    /// Returns `None` if the id or the time cannot be read.
    pub(crate) fn from_row(row: &Row) -> Option<Self> {
        let text = |column| read_text(row, column).unwrap_or_default();
        Some(Self {
            id: read_number(row, "id")?,
            name: text("name"),
            location: text("location"),
            description: text("description"),
            status: text("status").parse().ok(),
            opened: read_time(row, "opened_at")?,
        })
    }

    /// Returns the cases of `table` that `clauses` select. `clauses` is the SQL that follows the
    /// table's name.
    pub(crate) async fn select(
        connection: &mut Connection,
        table: &TableSpec,
        clauses: &str,
        values: &[Value],
    ) -> Result<Vec<Self>, HelpdeskError> {
        let sql = format!("SELECT {} FROM {{}} {clauses}", Self::COLUMNS);
        let rows = connection.query_on(table, &sql, values).await?;
        Ok(rows.iter().filter_map(Self::from_row).collect())
    }

    /// Like [`select`](Self::select), for clauses that select at most one case.
    pub(crate) async fn select_one(
        connection: &mut Connection,
        table: &TableSpec,
        clauses: &str,
        values: &[Value],
    ) -> Result<Option<Self>, HelpdeskError> {
        let cases = Self::select(connection, table, clauses, values).await?;
        Ok(cases.into_iter().next())
    }
}

impl Entry {
    /// Returns `None` if the number, the status or the time cannot be read.
    fn from_row(row: &Row) -> Option<Self> {
        Some(Self {
            number: read_number(row, "number")?,
            status: read_text(row, "status")?.parse().ok()?,
            comment: read_text(row, "comment").unwrap_or_default(),
            author: read_text(row, "author"),
            time: read_time(row, "made_at")?,
        })
    }

    /// Returns the latest entries of a case in `table`, oldest first.
    pub(crate) async fn history(
        connection: &mut Connection,
        table: &TableSpec,
        case_id: u64,
    ) -> Result<Vec<Self>, HelpdeskError> {
        let sql = "SELECT {number} AS number, {status} AS status, {comment} AS comment, \
            {author} AS author, {made_at} AS made_at \
            FROM {} WHERE {case_id} = $1 ORDER BY 1 DESC LIMIT $2";
        let values = [sql_int(case_id), sql_int(MAX_ENTRIES)];
        let rows = connection.query_on(table, sql, &values).await?;
        Ok(rows.iter().rev().filter_map(Self::from_row).collect())
    }
}
