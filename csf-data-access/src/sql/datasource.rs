use super::connection::Driver;
use super::pool::{LazyPool, Pool};
use super::{Connection, Dialect, Transaction, cause, sqlite};
use crate::{DataAccessError, FlatFile};
use csf_core::internal::SecretUrlExt;
use csf_core::settings::{DatasourceSettings, TableNames};
use csf_core::{Settings, Timestamp, describe};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

/// How long closing a pool waits for the connections that are in use.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// The datasources of the settings, by name. Nothing connects until it is used.
#[derive(Debug, Clone)]
pub struct Datasources(Arc<BTreeMap<String, Datasource>>);

impl Datasources {
    /// Creates a handle for each `[datasources.NAME]`.
    pub fn new(settings: &Settings) -> Self {
        let mut by_name = BTreeMap::new();
        for (name, section) in &settings.datasources {
            let log = settings.data_access.log.as_ref().map(FlatFile::new);
            let datasource = Datasource::new(name, section.clone(), settings.tables.clone(), log);
            by_name.insert(name.clone(), datasource);
        }
        Self(Arc::new(by_name))
    }

    /// Returns the datasource of this name, in any letter case.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::UnknownDatasource`] if the settings have no such datasource.
    pub fn get(&self, name: &str) -> Result<Datasource, DataAccessError> {
        let found = self.0.get(&name.trim().to_lowercase()).cloned();
        found.ok_or_else(|| DataAccessError::UnknownDatasource {
            name: name.trim().into(),
        })
    }

    /// Closes every pool, and waits for connections that are in use.
    pub async fn close(&self) {
        for datasource in self.0.values() {
            datasource.close().await;
        }
    }
}

/// One database and its pool of connections.
#[derive(Debug, Clone)]
pub struct Datasource(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    name: String,
    settings: DatasourceSettings,
    names: TableNames,
    log: Option<FlatFile>,
    pool: LazyPool,
}

impl Datasource {
    fn new(
        name: &str,
        settings: DatasourceSettings,
        names: TableNames,
        log: Option<FlatFile>,
    ) -> Self {
        Self(Arc::new(Shared {
            name: name.into(),
            settings,
            names,
            log,
            pool: LazyPool::default(),
        }))
    }

    /// Returns the datasource's name in the settings.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Returns the kind of database.
    pub fn dialect(&self) -> Dialect {
        if self.0.settings.url.scheme() == "sqlite" {
            Dialect::Sqlite
        } else {
            Dialect::Postgres
        }
    }

    /// Takes a connection from the pool. Dropping the connection gives it back.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::Connect`] if no connection can be had within the time-out,
    /// [`DataAccessError::NoDatabase`] if a SQLite file does not exist, and
    /// [`DataAccessError::Settings`] if the URL or the password file cannot be used.
    pub async fn connect(&self) -> Result<Connection, DataAccessError> {
        let driver = self
            .acquire()
            .await
            .map_err(|error| self.log_error(error))?;
        Ok(Connection::new(driver, self.clone()))
    }

    /// Starts a transaction on a connection from the pool.
    ///
    /// # Errors
    ///
    /// Fails as [`connect`](Self::connect) and [`Connection::begin`] do.
    pub async fn begin(&self) -> Result<Transaction, DataAccessError> {
        self.connect().await?.begin().await
    }

    /// Starts a transaction on a connection from the pool, as [`Connection::begin_read_committed`]
    /// does.
    ///
    /// # Errors
    ///
    /// Fails as [`begin`](Self::begin) does.
    pub async fn begin_read_committed(&self) -> Result<Transaction, DataAccessError> {
        self.connect().await?.begin_read_committed().await
    }

    /// Creates the file of a SQLite datasource if there is none. Connecting never does so, so that
    /// a mistyped path is an error and not an empty database.
    pub(crate) async fn create_file(&self) -> Result<(), DataAccessError> {
        let Some(path) = self.0.settings.url.sqlite_path() else {
            return Ok(());
        };
        sqlite::create_sqlite(path, self.timeout()).await
    }

    /// Closes the pool, and waits for connections that are in use.
    pub async fn close(&self) {
        let _ = tokio::time::timeout(CLOSE_TIMEOUT, self.0.pool.close()).await;
    }

    async fn acquire(&self) -> Result<Driver, DataAccessError> {
        let settings = &self.0.settings;
        let driver = match self.0.pool.get(self.name(), settings)? {
            Pool::Sqlite(pool) => {
                let connection = pool.acquire().await;
                self.0.pool.refresh_sqlite_files();
                connection.map(Driver::Sqlite)
            }
            #[cfg(feature = "postgres")]
            Pool::Postgres(pool) => {
                super::with_timeout(self.timeout(), super::postgres::acquire(&pool, settings))
                    .await
                    .map(Driver::Postgres)
            }
        };
        driver.map_err(|error| self.connect_error(error))
    }

    fn connect_error(&self, error: sqlx::Error) -> DataAccessError {
        let url = self.0.settings.url.to_string();
        DataAccessError::Connect {
            datasource: self.name().into(),
            url,
            source: cause(error),
        }
    }

    pub(super) fn timeout(&self) -> Duration {
        self.0.settings.timeout
    }

    /// Writes `error` to `data_access.log` if that is set, and returns it.
    pub(super) fn log_error(&self, error: DataAccessError) -> DataAccessError {
        let Some(log) = &self.0.log else {
            return error;
        };
        let line = format!("{} {}", Timestamp::now(), describe(&error));
        if let Err(log_failure) = log.append(&line) {
            tracing::warn!(
                error = describe(&log_failure),
                "cannot write to the data access log"
            );
        }
        error
    }
}

/// What the other CSF crates need of [`Datasource`] beyond its public API.
pub trait DatasourceExt {
    /// Returns this site's names for the framework's tables.
    fn table_names(&self) -> &TableNames;
}

impl DatasourceExt for Datasource {
    fn table_names(&self) -> &TableNames {
        &self.0.names
    }
}
