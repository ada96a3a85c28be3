//! Both databases through one suite, and files.

#![allow(clippy::unwrap_used, reason = "tests")]

mod databases;
mod files;
mod import;
mod operators;
mod table_files;

use csf_data_access::{Datasource, Datasources};
use csf_testkit::Database;

fn datasource(database: &Database, more_settings: &str) -> Datasource {
    let settings =
        csf_core::Settings::from_toml(&(database.setting() + more_settings), "/").unwrap();
    Datasources::new(&settings).get("ArchDB").unwrap()
}

async fn migrated(database: &Database) -> Datasource {
    let datasource = datasource(database, "");
    datasource.migrate().await.unwrap();
    datasource
}
