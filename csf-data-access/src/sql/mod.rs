//! Databases. `sqlite` and `postgres` hold all that differs between the two.

mod bulk;
mod column;
mod connection;
mod consistent_read;
mod datasource;
mod pool;
mod postgres;
mod schema;
mod sqlite;
mod statements;
mod table;
mod transaction;

pub use bulk::{InsertAbsent, TextRows};
pub use column::{Column, ColumnExt};
pub use connection::Connection;
pub use consistent_read::read_consistently;
pub use datasource::{Datasource, DatasourceExt, Datasources};
pub(crate) use postgres::BEGIN_READ_COMMITTED;
pub use sqlite::create_sqlite;
pub use statements::ConnectionExt;
pub use table::{Table, TableExt};
pub use transaction::{Transaction, TransactionExt};

/// The kind of database behind a datasource.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Dialect {
    /// A local file.
    Sqlite,
    /// A server.
    Postgres,
}

/// Quotes a name as an SQL identifier. No character in the name can end the identifier early.
pub(crate) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\"").replace('\0', "\\u{0}"))
}

fn timed_out(timeout: std::time::Duration) -> sqlx::Error {
    sqlx::Error::Io(std::io::Error::new(
        std::io::ErrorKind::TimedOut,
        format!("no answer within {timeout:?}"),
    ))
}

fn is_timed_out(error: &sqlx::Error) -> bool {
    matches!(error, sqlx::Error::Io(error) if error.kind() == std::io::ErrorKind::TimedOut)
}

/// Puts a time limit on `work`. The driver has none, so a stalled server would block its caller
/// forever.
async fn with_timeout<T>(
    timeout: std::time::Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> sqlx::Result<T> {
    tokio::time::timeout(timeout, work)
        .await
        .unwrap_or_else(|_| Err(timed_out(timeout)))
}

/// Unwraps the driver's error, whose outer layer only repeats the inner message.
fn cause(error: sqlx::Error) -> csf_core::Cause {
    match error {
        sqlx::Error::Database(error) => error.message().into(),
        sqlx::Error::Io(error) => error.into(),
        other => other.into(),
    }
}
