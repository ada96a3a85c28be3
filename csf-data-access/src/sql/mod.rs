//! Databases. `sqlite` and `postgres` hold all that differs between the two.

mod bulk;
mod connection;
mod datasource;
mod pool;
mod postgres;
mod sqlite;
mod table;
mod together;

pub use bulk::{InsertAbsent, TextRows};
pub use connection::{Connection, Transaction, TransactionExt};
pub use datasource::{Datasource, DatasourceExt, Datasources};
pub(crate) use postgres::BEGIN_READ_COMMITTED;
pub use sqlite::create_sqlite;
pub use table::{Column, ColumnExt, ConnectionExt, Table, TableExt};
pub(crate) use together::read_together;

/// Which database a datasource is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// A local file.
    Sqlite,
    /// A server.
    Postgres,
}

/// A name as an SQL identifier. It can hold anything and still end only where we end it.
pub(crate) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\"").replace('\0', "\\u{0}"))
}

fn timed_out(limit: std::time::Duration) -> sqlx::Error {
    sqlx::Error::Io(std::io::Error::new(
        std::io::ErrorKind::TimedOut,
        format!("no answer within {limit:?}"),
    ))
}

fn is_timed_out(error: &sqlx::Error) -> bool {
    matches!(error, sqlx::Error::Io(error) if error.kind() == std::io::ErrorKind::TimedOut)
}

/// The driver has no time-outs of its own, so a stalled server would stall its caller for good.
async fn within<T>(
    limit: std::time::Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> sqlx::Result<T> {
    tokio::time::timeout(limit, work)
        .await
        .unwrap_or_else(|_| Err(timed_out(limit)))
}

/// The driver's error without its wrapping, which only repeats it.
fn cause(error: sqlx::Error) -> csf_core::Cause {
    match error {
        sqlx::Error::Database(error) => error.message().into(),
        sqlx::Error::Io(error) => error.into(),
        other => other.into(),
    }
}
