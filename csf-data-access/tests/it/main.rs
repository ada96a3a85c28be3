//! Both databases through one suite, and files.

#![allow(clippy::unwrap_used, reason = "tests")]

mod databases;
mod files;
mod import;
mod operators;
mod table_files;

use csf_core::Settings;
use csf_data_access::{Connection, DataAccessError, Datasource, Datasources, Table};
use csf_testkit::Database;

fn datasource(database: &Database, more_settings: &str) -> Datasource {
    let settings = Settings::from_toml(&(database.setting() + more_settings), "/").unwrap();
    Datasources::new(&settings).get("ArchDB").unwrap()
}

/// Returns a datasource with these lines in its section.
fn connected_to(section: &str) -> Datasource {
    let settings = Settings::from_toml(&format!("[datasources.archdb]\n{section}"), "/").unwrap();
    Datasources::new(&settings).get("archdb").unwrap()
}

async fn look_up(datasource: &Datasource, table: &str) -> Result<Table, DataAccessError> {
    datasource.connect().await.unwrap().table(table).await
}

/// Returns once some statement on the Postgres server is waiting for a lock.
async fn wait_for_a_blocked_statement(watcher: &mut Connection) {
    let sql = "SELECT 1 FROM pg_locks WHERE NOT granted";
    while watcher.query(sql, &[]).await.unwrap().is_empty() {}
}

#[track_caller]
fn assert_contains(text: &str, expected: &str) {
    assert!(text.contains(expected), "expected {expected:?} in {text:?}");
}

async fn migrated(database: &Database) -> Datasource {
    let datasource = datasource(database, "");
    datasource.migrate().await.unwrap();
    datasource
}
