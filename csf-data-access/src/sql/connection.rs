use super::{Datasource, Dialect, Transaction, cause, is_timed_out, postgres, sqlite};
use crate::error::StatementFailure;
use crate::{DataAccessError, Row, Value};
use csf_core::ErrorKind;
use sqlx::pool::PoolConnection;
use sqlx::{AssertSqlSafe, Executor};
use std::sync::Arc;

pub(super) enum Driver {
    Sqlite(PoolConnection<sqlx::Sqlite>),
    #[cfg(feature = "postgres")]
    Postgres(PoolConnection<sqlx::Postgres>),
}

/// One connection. In SQL, `$1`, `$2`, … stand for the bound values on both databases.
pub struct Connection {
    pub(super) driver: Driver,
    pub(super) datasource: Datasource,
    /// Whether the pool must not reuse this connection. It is set while a statement runs, and so
    /// stays set if the statement is cancelled or the connection fails.
    must_close: bool,
    pub(super) in_transaction: bool,
}

impl Connection {
    pub(super) fn new(driver: Driver, datasource: Datasource) -> Self {
        Self {
            driver,
            datasource,
            must_close: false,
            in_transaction: false,
        }
    }

    /// Returns the kind of database.
    pub fn dialect(&self) -> Dialect {
        match self.driver {
            Driver::Sqlite(_) => Dialect::Sqlite,
            #[cfg(feature = "postgres")]
            Driver::Postgres(_) => Dialect::Postgres,
        }
    }

    /// Returns the datasource that this connection is from.
    pub fn datasource(&self) -> &Datasource {
        &self.datasource
    }

    /// Runs one statement, and returns the number of rows that it changed.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::Statement`] if the statement fails or times out.
    pub async fn execute(&mut self, sql: &str, values: &[Value]) -> Result<u64, DataAccessError> {
        self.start_statement();
        let outcome = match &mut self.driver {
            Driver::Sqlite(driver) => {
                let result = driver.execute(sqlite::bind(sql, values)).await;
                result.map(|done| done.rows_affected())
            }
            #[cfg(feature = "postgres")]
            Driver::Postgres(driver) => {
                let statement = driver.execute(postgres::bind(sql, values));
                let result = super::with_timeout(self.datasource.timeout(), statement).await;
                result.map(|done| done.rows_affected())
            }
        };
        self.finish_statement(outcome)
    }

    /// Runs one statement, and returns its rows.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::Statement`] if the statement fails or times out, and
    /// [`DataAccessError::UnsupportedType`] if a Postgres column has a type that must be cast to
    /// text.
    pub async fn query(
        &mut self,
        sql: &str,
        values: &[Value],
    ) -> Result<Vec<Row>, DataAccessError> {
        self.start_statement();
        match &mut self.driver {
            Driver::Sqlite(driver) => {
                let outcome = driver.fetch_all(sqlite::bind(sql, values)).await;
                convert_rows(&self.finish_statement(outcome)?, sqlite::value)
            }
            #[cfg(feature = "postgres")]
            Driver::Postgres(driver) => {
                let statement = driver.fetch_all(postgres::bind(sql, values));
                let outcome = super::with_timeout(self.datasource.timeout(), statement).await;
                convert_rows(&self.finish_statement(outcome)?, postgres::value)
            }
        }
    }

    /// Runs statements separated by semicolons, with no bound values.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::Statement`] if a statement fails or the script times out.
    pub async fn run_script(&mut self, sql: &str) -> Result<(), DataAccessError> {
        let script = sqlx::raw_sql(AssertSqlSafe(sql));
        self.start_statement();
        let outcome = match &mut self.driver {
            Driver::Sqlite(driver) => driver.execute(script).await.map(drop),
            #[cfg(feature = "postgres")]
            Driver::Postgres(driver) => {
                super::with_timeout(self.datasource.timeout(), driver.execute(script))
                    .await
                    .map(drop)
            }
        };
        let outcome = self.finish_statement(outcome);
        // A script that fails may leave a transaction of its own open.
        self.must_close |= outcome.is_err();
        outcome
    }

    /// Starts a transaction. On SQLite it takes the write lock at once, since taking it later can
    /// fail without waiting.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::Statement`] if the connection has failed, or SQLite's write lock
    /// is not free within the time-out.
    pub async fn begin(self) -> Result<Transaction, DataAccessError> {
        let statement = if self.dialect() == Dialect::Sqlite {
            "BEGIN IMMEDIATE"
        } else {
            "BEGIN"
        };
        self.begin_with(statement).await
    }

    /// Works like [`begin`](Self::begin), but each statement sees all that was committed before it,
    /// whatever the server's default isolation level is. A transaction that reads after
    /// [`Transaction::lock`] needs that.
    ///
    /// # Errors
    ///
    /// Fails as [`begin`](Self::begin) does.
    pub async fn begin_read_committed(self) -> Result<Transaction, DataAccessError> {
        match self.dialect() {
            Dialect::Sqlite => self.begin().await,
            Dialect::Postgres => self.begin_with(postgres::BEGIN_READ_COMMITTED).await,
        }
    }

    /// Starts a transaction that only reads, and sees every table as of one moment.
    ///
    /// On Postgres, a table that is truncated or rewritten after that moment reads as empty, unless
    /// the transaction has locked the table before its first query.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::Statement`] if the connection has failed.
    pub async fn begin_reading(self) -> Result<Transaction, DataAccessError> {
        let statement = match self.dialect() {
            Dialect::Sqlite => "BEGIN",
            Dialect::Postgres => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
        };
        self.begin_with(statement).await
    }

    async fn begin_with(mut self, statement: &str) -> Result<Transaction, DataAccessError> {
        self.in_transaction = true;
        self.run_script(statement).await?;
        Ok(Transaction::new(self))
    }

    /// Marks a statement as running, and returns its time limit.
    pub(super) fn start_statement(&mut self) -> std::time::Duration {
        self.must_close = true;
        self.datasource.timeout()
    }

    /// Marks the statement as ended, and classifies and logs its error.
    pub(super) fn finish_statement<T>(
        &mut self,
        outcome: sqlx::Result<T>,
    ) -> Result<T, DataAccessError> {
        let error = match outcome {
            Ok(value) => {
                self.must_close = false;
                return Ok(value);
            }
            Err(error) => error,
        };
        let code = error.as_database_error().and_then(|error| error.code());
        let kind = match (&code, self.dialect()) {
            (Some(code), Dialect::Sqlite) => sqlite::kind(code),
            (Some(code), Dialect::Postgres) => postgres::kind(code),
            (None, _) => ErrorKind::Unavailable,
        };
        let reason = match (&code, self.dialect()) {
            (Some(code), Dialect::Postgres) => postgres::reason(code),
            (None, _) if is_timed_out(&error) => StatementFailure::TimedOut,
            _ => StatementFailure::Other,
        };
        self.must_close = kind == ErrorKind::Unavailable;
        let datasource = self.datasource.name().into();
        Err(self.datasource.log_error(DataAccessError::Statement {
            datasource,
            kind,
            reason,
            source: cause(error),
        }))
    }
}

fn convert_rows<R: sqlx::Row>(
    rows: &[R],
    value: fn(&R, usize) -> Result<Value, DataAccessError>,
) -> Result<Vec<Row>, DataAccessError> {
    let names = rows
        .iter()
        .take(1)
        .flat_map(R::columns)
        .map(|column| sqlx::Column::name(column).to_owned());
    let columns: Arc<[String]> = names.collect();
    let row = |row| {
        let values = (0..columns.len())
            .map(|index| value(row, index))
            .collect::<Result<_, _>>()?;
        Ok(Row {
            columns: columns.clone(),
            values,
        })
    };
    rows.iter().map(row).collect()
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.must_close || self.in_transaction {
            match &mut self.driver {
                Driver::Sqlite(driver) => driver.close_on_drop(),
                #[cfg(feature = "postgres")]
                Driver::Postgres(driver) => driver.close_on_drop(),
            }
        }
    }
}

impl std::fmt::Debug for Connection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Connection")
            .field("datasource", &self.datasource.name())
            .finish_non_exhaustive()
    }
}
