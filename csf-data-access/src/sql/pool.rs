//! The pool of one datasource. It is made on first use, and made again when its SQLite file is
//! replaced.

use super::sqlite;
use crate::DataAccessError;
use crate::files::SqliteFiles;
use csf_core::internal::{SecretUrlExt, lock};
use csf_core::settings::DatasourceSettings;
use std::sync::Mutex;

#[derive(Clone)]
pub(super) enum Pool {
    Sqlite(sqlx::SqlitePool),
    #[cfg(feature = "postgres")]
    Postgres(sqlx::PgPool),
}

#[derive(Default)]
pub(super) struct LazyPool(Mutex<State>);

#[derive(Default)]
struct State {
    pool: Option<Pool>,
    sqlite_files: Option<SqliteFiles>,
}

impl LazyPool {
    pub(super) fn get(
        &self,
        name: &str,
        settings: &DatasourceSettings,
    ) -> Result<Pool, DataAccessError> {
        let mut state = lock(&self.0);
        // The old connections would go on reading old rows, and writing new ones where nobody can
        // see them.
        if let Some(files) = state
            .sqlite_files
            .take_if(|files| files.is_database_replaced())
        {
            files.remove_orphans();
            state.pool = None;
        }
        // An idle connection keeps the log in place, so SQLite itself cannot have removed it.
        let has_idle = matches!(&state.pool, Some(Pool::Sqlite(pool)) if pool.num_idle() > 0);
        let files = state.sqlite_files.as_ref();
        if has_idle && files.is_some_and(SqliteFiles::is_log_replaced) {
            let source =
                "its -wal or -shm file was deleted; restart every process that uses it".into();
            return Err(DataAccessError::Connect {
                datasource: name.into(),
                url: settings.url.to_string(),
                source,
            });
        }
        if let Some(pool) = &state.pool {
            return Ok(pool.clone());
        }
        let pool = match settings.url.sqlite_path() {
            Some(path) if !path.exists() => {
                return Err(DataAccessError::NoDatabase {
                    datasource: name.into(),
                    path: path.into(),
                });
            }
            Some(path) => {
                state.sqlite_files = Some(SqliteFiles::at(path));
                Pool::Sqlite(sqlite::pool(path, settings))
            }
            #[cfg(feature = "postgres")]
            None => Pool::Postgres(super::postgres::pool(name, settings)?),
            #[cfg(not(feature = "postgres"))]
            None => {
                let key = format!("datasources.{name}.url");
                let problem = "this program was built without the Cargo feature `postgres`";
                return Err(csf_core::SettingsError::invalid(key, problem).into());
            }
        };
        Ok(state.pool.insert(pool).clone())
    }

    /// Records the current log files. Call this after each connect, since SQLite creates a new log
    /// whenever a first connection opens.
    pub(super) fn refresh_sqlite_files(&self) {
        if let Some(files) = &mut lock(&self.0).sqlite_files {
            files.refresh();
        }
    }

    pub(super) async fn close(&self) {
        let pool = {
            let mut state = lock(&self.0);
            // A closed pool must stay closed, even if its file is replaced.
            state.sqlite_files = None;
            state.pool.clone()
        };
        match pool {
            Some(Pool::Sqlite(pool)) => pool.close().await,
            #[cfg(feature = "postgres")]
            Some(Pool::Postgres(pool)) => pool.close().await,
            None => {}
        }
    }
}

impl std::fmt::Debug for LazyPool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Pool")
    }
}
