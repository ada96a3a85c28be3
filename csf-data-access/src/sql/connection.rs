use super::{Datasource, Dialect, cause, is_timed_out, postgres, sqlite};
use crate::error::StatementFailure;
use crate::{DataAccessError, Row, Value};
use csf_core::ErrorKind;
use sqlx::pool::PoolConnection;
use sqlx::{AssertSqlSafe, Executor};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use tokio::sync::Notify;

pub(super) enum Driver {
    Sqlite(PoolConnection<sqlx::Sqlite>),
    #[cfg(feature = "postgres")]
    Postgres(PoolConnection<sqlx::Postgres>),
}

/// One connection. In SQL, `$1`, `$2`, … stand for the bound values on both databases.
pub struct Connection {
    pub(super) driver: Driver,
    pub(super) datasource: Datasource,
    /// Stays set when a statement is cancelled or its connection fails: the pool must not reuse
    /// that one.
    in_doubt: bool,
    pub(super) in_transaction: bool,
}

impl Connection {
    pub(super) fn new(driver: Driver, datasource: Datasource) -> Self {
        Self {
            driver,
            datasource,
            in_doubt: false,
            in_transaction: false,
        }
    }

    /// Which database this is.
    pub fn dialect(&self) -> Dialect {
        match self.driver {
            Driver::Sqlite(_) => Dialect::Sqlite,
            #[cfg(feature = "postgres")]
            Driver::Postgres(_) => Dialect::Postgres,
        }
    }

    /// The datasource that this connection is from.
    pub fn datasource(&self) -> &Datasource {
        &self.datasource
    }

    /// Runs one statement, and gives the number of rows that it changed.
    pub async fn execute(&mut self, sql: &str, values: &[Value]) -> Result<u64, DataAccessError> {
        self.start();
        let outcome = match &mut self.driver {
            Driver::Sqlite(driver) => driver
                .execute(sqlite::bind(sql, values))
                .await
                .map(|done| done.rows_affected()),
            #[cfg(feature = "postgres")]
            Driver::Postgres(driver) => super::within(
                self.datasource.timeout(),
                driver.execute(postgres::bind(sql, values)),
            )
            .await
            .map(|done| done.rows_affected()),
        };
        self.finish(outcome)
    }

    /// Runs one statement, and gives its rows.
    pub async fn query(
        &mut self,
        sql: &str,
        values: &[Value],
    ) -> Result<Vec<Row>, DataAccessError> {
        self.start();
        match &mut self.driver {
            Driver::Sqlite(driver) => {
                let outcome = driver.fetch_all(sqlite::bind(sql, values)).await;
                rows(&self.finish(outcome)?, sqlite::value)
            }
            #[cfg(feature = "postgres")]
            Driver::Postgres(driver) => {
                let outcome = super::within(
                    self.datasource.timeout(),
                    driver.fetch_all(postgres::bind(sql, values)),
                )
                .await;
                rows(&self.finish(outcome)?, postgres::value)
            }
        }
    }

    /// Runs statements separated by semicolons, with no bound values.
    pub async fn run_script(&mut self, sql: &str) -> Result<(), DataAccessError> {
        let script = sqlx::raw_sql(AssertSqlSafe(sql));
        self.start();
        let outcome = match &mut self.driver {
            Driver::Sqlite(driver) => driver.execute(script).await.map(drop),
            #[cfg(feature = "postgres")]
            Driver::Postgres(driver) => {
                super::within(self.datasource.timeout(), driver.execute(script))
                    .await
                    .map(drop)
            }
        };
        let outcome = self.finish(outcome);
        // A script that fails may leave a transaction of its own open.
        self.in_doubt |= outcome.is_err();
        outcome
    }

    /// Starts a transaction. On SQLite it takes the write lock at once, since taking it later can
    /// fail without waiting.
    pub async fn begin(self) -> Result<Transaction, DataAccessError> {
        let statement = if self.dialect() == Dialect::Sqlite {
            "BEGIN IMMEDIATE"
        } else {
            "BEGIN"
        };
        self.begin_with(statement).await
    }

    /// As [`begin`](Self::begin), but each statement sees all that was committed before it,
    /// whatever the server's default isolation level is. A transaction that reads after
    /// [`Transaction::lock`] needs that.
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
    pub async fn begin_reading(self) -> Result<Transaction, DataAccessError> {
        let is_sqlite = self.dialect() == Dialect::Sqlite;
        self.begin_with(if is_sqlite {
            "BEGIN"
        } else {
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
        })
        .await
    }

    async fn begin_with(mut self, statement: &str) -> Result<Transaction, DataAccessError> {
        self.in_transaction = true;
        self.run_script(statement).await?;
        Ok(Transaction {
            connection: self,
            to_notify: Vec::new(),
        })
    }

    pub(super) fn start(&mut self) -> std::time::Duration {
        self.in_doubt = true;
        self.datasource.timeout()
    }

    pub(super) fn finish<T>(&mut self, outcome: sqlx::Result<T>) -> Result<T, DataAccessError> {
        let error = match outcome {
            Ok(value) => {
                self.in_doubt = false;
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
        self.in_doubt = kind == ErrorKind::Unavailable;
        let datasource = self.datasource.name().into();
        Err(self.datasource.logged(DataAccessError::Statement {
            datasource,
            kind,
            reason,
            source: cause(error),
        }))
    }
}

fn rows<R: sqlx::Row>(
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
        if self.in_doubt || self.in_transaction {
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

/// A [`Connection`] whose work counts only once it is committed. Dropping it rolls back.
#[derive(Debug)]
#[must_use = "a transaction that is dropped is rolled back"]
pub struct Transaction {
    connection: Connection,
    to_notify: Vec<Arc<Notify>>,
}

impl Transaction {
    /// Makes the work durable.
    pub async fn commit(mut self) -> Result<(), DataAccessError> {
        // After a failed statement Postgres answers COMMIT with a silent rollback; the SELECT fails
        // instead.
        let statement = if self.dialect() == Dialect::Postgres {
            "SELECT 1; COMMIT"
        } else {
            "COMMIT"
        };
        let to_notify = std::mem::take(&mut self.to_notify);
        self.end(statement)
            .await
            .inspect(|_| to_notify.iter().for_each(|waiter| waiter.notify_one()))
    }

    /// Undoes the work.
    pub async fn rollback(self) -> Result<(), DataAccessError> {
        self.end("ROLLBACK").await
    }

    async fn end(mut self, statement: &str) -> Result<(), DataAccessError> {
        self.connection.run_script(statement).await?;
        self.connection.in_transaction = false;
        Ok(())
    }

    /// Waits until no other transaction holds the lock of this name, and holds it to the end.
    pub async fn lock(&mut self, name: &str) -> Result<(), DataAccessError> {
        // On SQLite a writing transaction is alone already.
        if self.dialect() == Dialect::Postgres {
            self.execute(
                "SELECT pg_advisory_xact_lock(hashtextextended($1, 0))",
                &[name.into()],
            )
            .await?;
        }
        Ok(())
    }
}

/// What the other CSF crates need of [`Transaction`] beyond its public API.
pub trait TransactionExt {
    /// Wakes `waiter` once the transaction has been committed.
    fn notify_after_commit(&mut self, waiter: Arc<Notify>);
}

impl TransactionExt for Transaction {
    fn notify_after_commit(&mut self, waiter: Arc<Notify>) {
        if !self
            .to_notify
            .iter()
            .any(|known| Arc::ptr_eq(known, &waiter))
        {
            self.to_notify.push(waiter);
        }
    }
}

impl Deref for Transaction {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl DerefMut for Transaction {
    fn deref_mut(&mut self) -> &mut Connection {
        &mut self.connection
    }
}
