//! Connecting to Postgres, and converting values for it.

use crate::sql::with_timeout;
use crate::text_table::TextTable;
use crate::{DataAccessError, Value};
use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Utc};
use csf_core::settings::DatasourceSettings;
use csf_core::{SettingsError, Timestamp};
use sqlx::pool::PoolConnection;
use sqlx::postgres::{
    PgArgumentBuffer, PgArguments, PgConnectOptions, PgPoolOptions, PgRow, PgTypeInfo,
};
use sqlx::query::Query;
use sqlx::{
    AssertSqlSafe, Column, ConnectOptions, Connection, PgConnection, PgPool, Postgres, Row,
    TypeInfo, ValueRef,
};
use std::borrow::Cow;

/// Sets up each new session:
///
/// - Commits are synchronous, since a delivery is acknowledged as soon as its commit returns.
/// - `lock_timeout` stops a statement that we have given up on from waiting for its lock, unless
///   the site has set a limit already.
/// - TCP keepalives release the locks of a machine that has vanished.
/// - `csf.session` marks the session as ours, for [`refuse_shared_session`].
const SESSION_SETUP: &str = "
    SELECT set_config(name, wanted, false)
    FROM (VALUES
        ('synchronous_commit', 'off', 'on'),
        ('lock_timeout', '0', $1),
        ('tcp_keepalives_idle', NULL, '10'),
        ('tcp_keepalives_interval', NULL, '5'),
        ('tcp_keepalives_count', NULL, '4'),
        ('csf.session', NULL, 'taken')
    ) AS session_settings (name, unsafe, wanted)
    WHERE unsafe IS NULL OR current_setting(name, true) = unsafe";

/// How much `COPY` data is gathered before it is sent.
const COPY_CHUNK_BYTES: usize = 1 << 20;

pub(crate) fn pool(name: &str, settings: &DatasourceSettings) -> Result<PgPool, SettingsError> {
    let mut options: PgConnectOptions = settings.url.expose().parse().map_err(|error| {
        let problem =
            format!("{error}; a password with special characters is easier to give as `password`");
        SettingsError::invalid(format!("datasources.{name}.url"), problem)
    })?;
    if let Some(user) = &settings.user {
        options = options.username(user);
    }
    if let Some(password) = settings.password()? {
        options = options.password(password.expose());
    }
    // PgBouncer refuses this start-up parameter, and Postgres 12 and later print exact numbers
    // without it.
    let options = options.extra_float_digits(None).disable_statement_logging();
    let pool = PgPoolOptions::new()
        .max_connections(settings.pool_size)
        .acquire_timeout(settings.timeout * 2);
    let lock_millis = (settings.timeout.as_millis() * 9 / 10)
        .clamp(1, i32::MAX as u128)
        .to_string();
    let pool = pool.after_connect(move |connection, _| {
        let session = sqlx::query(SESSION_SETUP).bind(lock_millis.clone());
        Box::pin(async move { session.execute(connection).await.map(drop) })
    });
    Ok(pool.connect_lazy_with(options))
}

/// Takes a working connection from the pool.
///
/// The pool would retry a refused connection until its time-out, and then not say why. So before
/// the pool has to connect, a probe connection checks that it can.
pub(crate) async fn acquire(
    pool: &PgPool,
    settings: &DatasourceSettings,
) -> sqlx::Result<PoolConnection<Postgres>> {
    while let Some(mut idle) = pool.try_acquire() {
        // If this is cancelled the server has stalled, and the connection must not go back to the
        // pool.
        let mut guard = CloseOnDrop {
            connection: Some(&mut idle),
        };
        if let Some(connection) = &mut guard.connection
            && connection.ping().await.is_ok()
        {
            guard.connection = None;
            drop(guard);
            return Ok(idle);
        }
    }
    if pool.size() < pool.options().get_max_connections() {
        // The password file may have changed. While it cannot be read, the last password is used.
        if let Ok(Some(password)) = settings.password() {
            pool.set_connect_options(
                PgConnectOptions::clone(&pool.connect_options()).password(password.expose()),
            );
        }
        let mut probe = pool.connect_options().connect().await?;
        refuse_shared_session(&mut probe).await?;
        probe.close().await?;
    }
    pool.acquire().await
}

/// Fails if a pooler has handed us a session that another CSF client has set up.
///
/// The driver parses a statement in one exchange and runs it in the next. A pooler that lends the
/// session to another client in between would make us run that client's statement.
async fn refuse_shared_session(connection: &mut PgConnection) -> sqlx::Result<()> {
    let sql = sqlx::raw_sql("SELECT 1 WHERE current_setting('csf.session', true) = 'taken'");
    if sql.fetch_all(connection).await?.is_empty() {
        return Ok(());
    }
    Err(sqlx::Error::Io(std::io::Error::other(
        "a pooler has given us the session of another client; PgBouncer needs \
         pool_mode = session and its default server_reset_query",
    )))
}

/// Keeps a connection from going back to the pool, unless `connection` is cleared first.
struct CloseOnDrop<'a> {
    connection: Option<&'a mut PoolConnection<Postgres>>,
}

impl Drop for CloseOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(connection) = &mut self.connection {
            connection.close_on_drop();
        }
    }
}

/// Escapes each NUL as the text logs do, since Postgres cannot store one in text.
fn escape_nul(text: &str) -> Cow<'_, str> {
    if text.contains('\0') {
        text.replace('\0', "\\u{0}").into()
    } else {
        text.into()
    }
}

/// A NULL that takes whichever type the statement needs.
struct UntypedNull;

impl sqlx::Type<Postgres> for UntypedNull {
    fn type_info() -> PgTypeInfo {
        PgTypeInfo::with_oid(sqlx::postgres::types::Oid(0))
    }
}

impl sqlx::Encode<'_, Postgres> for UntypedNull {
    fn encode_by_ref(
        &self,
        _: &mut PgArgumentBuffer,
    ) -> Result<sqlx::encode::IsNull, sqlx::error::BoxDynError> {
        Ok(sqlx::encode::IsNull::Yes)
    }
}

pub(crate) fn bind<'q>(sql: &str, values: &[Value]) -> Query<'q, Postgres, PgArguments> {
    // A cached statement would keep the types of its first values, and fail after its table is
    // altered.
    let mut query = sqlx::query(AssertSqlSafe(sql)).persistent(false);
    for value in values {
        query = match value {
            Value::Null => query.bind(UntypedNull),
            Value::Bool(value) => query.bind(value),
            Value::Int(value) => query.bind(value),
            Value::Float(value) => query.bind(value),
            Value::Text(value) => query.bind(escape_nul(value).as_ref()),
            Value::Bytes(value) => query.bind(value),
            Value::Time(value) => query.bind(DateTime::from_timestamp_micros(value.as_micros())),
        };
    }
    query
}

pub(crate) fn value(row: &PgRow, index: usize) -> Result<Value, DataAccessError> {
    let column = row.column(index);
    let read = || {
        let raw = row.try_get_raw(index)?;
        let time =
            |time: DateTime<Utc>| Value::Time(Timestamp::from_micros(time.timestamp_micros()));
        let type_name = column.type_info().name();
        let bytes = raw.as_bytes().unwrap_or_default();
        Ok::<_, sqlx::Error>(match type_name {
            _ if raw.is_null() => Value::Null,
            "VOID" => Value::Null,
            "BOOL" => Value::Bool(row.try_get(index)?),
            "INT2" => Value::Int(row.try_get::<i16, _>(index)?.into()),
            "INT4" => Value::Int(row.try_get::<i32, _>(index)?.into()),
            "INT8" => Value::Int(row.try_get(index)?),
            "FLOAT4" => Value::Float(row.try_get::<f32, _>(index)?.into()),
            "FLOAT8" => Value::Float(row.try_get(index)?),
            "BYTEA" => Value::Bytes(row.try_get(index)?),
            // The driver panics on `infinity` and `-infinity`, which are stored as the largest and
            // the smallest number of the type.
            "TIMESTAMPTZ" | "TIMESTAMP" | "DATE" if bytes.starts_with(&[0x7f, 0xff]) => {
                "infinity".into()
            }
            "TIMESTAMPTZ" | "TIMESTAMP" | "DATE" if bytes.starts_with(&[0x80, 0x00]) => {
                "-infinity".into()
            }
            "TIMESTAMPTZ" => time(row.try_get(index)?),
            "TIMESTAMP" => time(row.try_get::<NaiveDateTime, _>(index)?.and_utc()),
            "DATE" => Value::Text(row.try_get::<NaiveDate, _>(index)?.to_string()),
            "TIME" => Value::Text(row.try_get::<NaiveTime, _>(index)?.to_string()),
            _ => Value::Text(row.try_get(index)?),
        })
    };
    read().map_err(|_| DataAccessError::UnsupportedType {
        column: column.name().into(),
        type_name: column.type_info().name().to_lowercase(),
    })
}

/// Sends rows with `COPY`, a megabyte at a time.
pub(crate) async fn copy(
    connection: &mut PgConnection,
    statement: &str,
    rows: &TextTable,
    timeout: std::time::Duration,
) -> sqlx::Result<()> {
    let mut copy = with_timeout(timeout, connection.copy_in_raw(statement)).await?;
    let mut data = Vec::new();
    for (index, row) in rows.rows().enumerate() {
        for (column, cell) in row.cells().enumerate() {
            if column > 0 {
                data.push(b'\t');
            }
            match cell {
                Some(text) => push_copy_text(&mut data, text.as_bytes()),
                None => data.extend_from_slice(b"\\N"),
            }
        }
        data.push(b'\n');
        if data.len() >= COPY_CHUNK_BYTES || index + 1 == rows.len() {
            with_timeout(timeout, copy.send(data.as_slice())).await?;
            data.clear();
        }
    }
    with_timeout(timeout, copy.finish()).await.map(drop)
}

fn push_copy_text(data: &mut Vec<u8>, text: &[u8]) {
    // The loop has no early exit, so that it compiles to vector instructions.
    let needs_no_escape = text.iter().fold(true, |plain, &byte| {
        plain & (byte >= b' ') & (byte != b'\\')
    });
    if needs_no_escape {
        return data.extend_from_slice(text);
    }
    for &byte in text {
        match byte {
            b'\\' => data.extend_from_slice(b"\\\\"),
            b'\t' => data.extend_from_slice(b"\\t"),
            b'\n' => data.extend_from_slice(b"\\n"),
            b'\r' => data.extend_from_slice(b"\\r"),
            0 => data.extend_from_slice(b"\\\\u{0}"),
            _ => data.push(byte),
        }
    }
}
