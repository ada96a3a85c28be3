use super::connection::Driver;
use super::pool::{LazyPool, Pool};
use super::{Connection, Dialect, Transaction, cause, sqlite};
use crate::{DataAccessError, FlatFile};
use csf_core::internal::SecretUrlExt;
use csf_core::settings::{DatasourceSettings, TableNames};
use csf_core::{Settings, Timestamp, describe};
use std::collections::BTreeMap;
use std::sync::Arc;

/// The datasources of the settings, by name. Nothing connects until it is used.
#[derive(Debug, Clone)]
pub struct Datasources(Arc<BTreeMap<String, Datasource>>);

impl Datasources {
    /// One handle for each `[datasources.NAME]`.
    pub fn new(settings: &Settings) -> Self {
        let datasource = |(name, own): (&String, &DatasourceSettings)| {
            let log = settings.data_access.log.as_ref().map(FlatFile::new);
            (
                name.clone(),
                Datasource::new(name, own.clone(), settings.tables.clone(), log),
            )
        };
        Self(Arc::new(
            settings.datasources.iter().map(datasource).collect(),
        ))
    }

    /// The datasource of this name, in any letter case.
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

    /// Its name in the settings.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Which database it is.
    pub fn dialect(&self) -> Dialect {
        if self.0.settings.url.scheme() == "sqlite" {
            Dialect::Sqlite
        } else {
            Dialect::Postgres
        }
    }

    /// A connection from the pool. Dropping it gives it back.
    pub async fn connect(&self) -> Result<Connection, DataAccessError> {
        let driver = self.acquire().await.map_err(|error| self.logged(error))?;
        Ok(Connection::new(driver, self.clone()))
    }

    /// A transaction on a connection from the pool.
    pub async fn begin(&self) -> Result<Transaction, DataAccessError> {
        self.connect().await?.begin().await
    }

    /// A transaction on a connection from the pool, as [`Connection::begin_read_committed`] starts
    /// it.
    pub async fn begin_read_committed(&self) -> Result<Transaction, DataAccessError> {
        self.connect().await?.begin_read_committed().await
    }

    /// Makes the file of a SQLite datasource if there is none. Nothing else does, so that a
    /// mistyped path is an error and not an empty database.
    pub(crate) async fn create_file(&self) -> Result<(), DataAccessError> {
        let Some(path) = self.0.settings.url.sqlite_path() else {
            return Ok(());
        };
        sqlite::create_sqlite(path, self.timeout()).await
    }

    /// Closes the pool, and waits for connections that are in use.
    pub async fn close(&self) {
        let _ = tokio::time::timeout(std::time::Duration::from_secs(2), self.0.pool.close()).await;
    }

    async fn acquire(&self) -> Result<Driver, DataAccessError> {
        let settings = &self.0.settings;
        let driver = match self.0.pool.get(self.name(), settings)? {
            Pool::Sqlite(pool) => {
                let connection = pool.acquire().await;
                self.0.pool.note_sqlite_files();
                connection.map(Driver::Sqlite)
            }
            #[cfg(feature = "postgres")]
            Pool::Postgres(pool) => {
                super::within(self.timeout(), super::postgres::acquire(&pool, settings))
                    .await
                    .map(Driver::Postgres)
            }
        };
        driver.map_err(|error| self.unreachable(error))
    }

    fn unreachable(&self, error: sqlx::Error) -> DataAccessError {
        let url = self.0.settings.url.to_string();
        DataAccessError::Connect {
            datasource: self.name().into(),
            url,
            source: cause(error),
        }
    }

    pub(super) fn timeout(&self) -> std::time::Duration {
        self.0.settings.timeout
    }

    pub(super) fn logged(&self, error: DataAccessError) -> DataAccessError {
        if let Some(log) = &self.0.log
            && let Err(unwritten) =
                log.append(&format!("{} {}", Timestamp::now(), describe(&error)))
        {
            tracing::warn!("{}", describe(&unwritten));
        }
        error
    }
}

/// What the other CSF crates need of [`Datasource`] beyond its public API.
pub trait DatasourceExt {
    /// What this site calls the framework's tables.
    fn table_names(&self) -> &TableNames;
}

impl DatasourceExt for Datasource {
    fn table_names(&self) -> &TableNames {
        &self.0.names
    }
}
