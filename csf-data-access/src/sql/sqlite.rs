use crate::{DataAccessError, Value};
use csf_core::ErrorKind;
use csf_core::settings::DatasourceSettings;
use sqlx::query::Query;
use sqlx::sqlite::{
    SqliteArguments, SqliteConnectOptions, SqlitePoolOptions, SqliteRow, SqliteSynchronous,
};
use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection, Executor, Row, Sqlite, SqlitePool, TypeInfo,
    ValueRef,
};
use std::path::Path;
use std::time::{Duration, Instant};

/// Gives one row for each column of table `$1`. `is_unique` says whether the column alone is
/// unique, and `supports_copy` whether COPY can fill the table.
pub(super) const DESCRIBE_TABLE: &str = r#"
    SELECT
        '"' || replace(t.name, '"', '""') || '"' AS sql_name,
        c.name AS name,
        lower(c.type) AS type_name,
        NOT c."notnull" AS is_nullable,
        0 AS is_unique,
        c.pk AS key_position,
        NULL AS max_chars,
        0 AS supports_copy,
        1 AS can_lock,
        1 AS can_select,
        1 AS can_insert,
        0 AS unique_indexes,
        '' AS role,
        0 AS hides_all_rows
    FROM sqlite_schema t, pragma_table_info(t.name) c
    WHERE t.type IN ('table', 'view') AND t.name = $1 COLLATE NOCASE
    ORDER BY c.cid"#;

pub(super) const LIST_TABLES: &str = "
    SELECT name FROM sqlite_schema
    WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*'
    ORDER BY 1";

// SQLite's primary result codes.
const ERROR: u32 = 1;
const BUSY: u32 = 5;
const CORRUPT: u32 = 11;
const FULL: u32 = 13;
const TOO_BIG: u32 = 18;
const CONSTRAINT: u32 = 19;
const MISMATCH: u32 = 20;
const NOT_A_DATABASE: u32 = 26;

fn options(path: &Path, timeout: Duration) -> SqliteConnectOptions {
    SqliteConnectOptions::new()
        .filename(path)
        .synchronous(SqliteSynchronous::Full)
        .busy_timeout(timeout)
        .row_buffer_size(1024)
        .disable_statement_logging()
}

pub(super) fn pool(path: &Path, settings: &DatasourceSettings) -> SqlitePool {
    SqlitePoolOptions::new()
        .max_connections(settings.pool_size)
        .acquire_timeout(settings.timeout)
        .test_before_acquire(false)
        .max_lifetime(None)
        .connect_lazy_with(options(path, settings.timeout))
}

/// Creates the file if need be, and puts it in WAL mode, in which readers and the writer do not
/// block each other.
///
/// # Errors
///
/// Returns [`DataAccessError::File`] if the file or its folder cannot be created, or the database
/// stays locked for longer than `timeout`.
pub async fn create_sqlite(path: &Path, timeout: Duration) -> Result<(), DataAccessError> {
    crate::files::create_folder_of(path)
        .map_err(DataAccessError::file("make the folder of", path))?;
    if !path.exists() {
        // SQLite gives its own side files to the owner of this one.
        let _ = crate::files::create(path, b"", 0o644);
    }
    let created = create(path, timeout)
        .await
        .map_err(|error| std::io::Error::other(super::cause(error)));
    created.map_err(DataAccessError::file("create", path))
}

async fn create(path: &Path, timeout: Duration) -> sqlx::Result<()> {
    let started = Instant::now();
    let mut connection = options(path, timeout)
        .create_if_missing(true)
        .connect()
        .await?;
    // The first two pragmas take effect only in a new file. The page size is a trade-off: larger
    // pages mean fewer system calls for a large message, and more to sync for a small one.
    let pragmas =
        "PRAGMA page_size = 8192; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL";
    while let Err(error) = connection.execute(pragmas).await {
        // The switch to WAL ignores the busy time-out.
        let is_busy = error
            .as_database_error()
            .and_then(|error| error.code())
            .is_some_and(|code| primary_code(&code) == BUSY);
        if !is_busy || started.elapsed() > timeout {
            return Err(error);
        }
        tokio::time::sleep(Duration::from_millis(fastrand::u64(1..20))).await;
    }
    connection.close().await
}

pub(super) fn bind<'q>(sql: &str, values: &[Value]) -> Query<'q, Sqlite, SqliteArguments> {
    let mut query = sqlx::query(AssertSqlSafe(sql));
    for value in values {
        query = match value {
            Value::Null => query.bind(None::<i64>),
            Value::Bool(value) => query.bind(value),
            Value::Int(value) => query.bind(value),
            Value::Float(value) => query.bind(value),
            Value::Text(value) => query.bind(value),
            Value::Bytes(value) => query.bind(value),
            Value::Time(value) => query.bind(value.to_string()),
        };
    }
    query
}

pub(super) fn value(row: &SqliteRow, index: usize) -> Result<Value, DataAccessError> {
    let read = || {
        let raw = row.try_get_raw(index)?;
        Ok(match raw.type_info().name() {
            _ if raw.is_null() => Value::Null,
            "INTEGER" => Value::Int(row.try_get_unchecked(index)?),
            "REAL" => Value::Float(row.try_get_unchecked(index)?),
            "BLOB" => Value::Bytes(row.try_get_unchecked(index)?),
            _ => Value::Text(String::from_utf8_lossy(row.try_get_unchecked(index)?).into_owned()),
        })
    };
    read().map_err(|error: sqlx::Error| {
        DataAccessError::invalid(format!("column {}", index + 1), error.to_string())
    })
}

/// Returns the primary result code, which is the low byte of an extended one.
fn primary_code(code: &str) -> u32 {
    code.parse::<u32>().unwrap_or(0) & 0xff
}

pub(super) fn kind(code: &str) -> ErrorKind {
    match primary_code(code) {
        ERROR => ErrorKind::InvalidInput,
        FULL => ErrorKind::Full,
        TOO_BIG | CONSTRAINT | MISMATCH => ErrorKind::Refused,
        CORRUPT | NOT_A_DATABASE => ErrorKind::Unreadable,
        _ => ErrorKind::Unavailable,
    }
}
