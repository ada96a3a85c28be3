//! Named, pooled datasources on SQLite and Postgres, and flat files.
//!
//! This is the only crate that knows the SQL driver. It knows nothing of events or queues.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! use csf_data_access::Datasources;
//!
//! let datasources = Datasources::new(&csf_core::Settings::load()?);
//! let mut transaction = datasources.get("archdb")?.begin().await?;
//! let orders = transaction.table("orders").await?;
//! transaction.insert(&orders, &[("id", 7.into()), ("state", "new".into())]).await?;
//! transaction.update(&orders, &[("state", "paid".into())], &[("id", 7.into())]).await?;
//! transaction.commit().await?;
//! # Ok(()) }
//! ```

mod error;
mod files;
mod import;
mod migrate;
mod snapshot;
mod sql;
mod table_file;
mod text_table;
mod value;
mod watched;

pub use error::DataAccessError;
pub use files::FlatFile;
pub use sql::{Column, Connection, Datasource, Datasources, Dialect, Table, Transaction};
pub use value::{Row, Value};

/// What the other CSF crates share. It may change in any version.
#[doc(hidden)]
pub mod internal {
    pub use crate::error::{DataAccessErrorExt, StatementFailure};
    pub use crate::files::{
        Lines, OnceFile, SqliteFiles, confine, create_private, give_to_owner_of_folder, replace,
    };
    pub use crate::import::{
        CleanCells, Difference, ImportFile, ImportInTransaction, ImportOptions, ImportReport,
    };
    pub use crate::migrate::{StartingRows, starting_rows};
    pub use crate::snapshot::{TableCopies, TableReader, describe_row};
    pub use crate::sql::{
        ColumnExt, ConnectionExt, DatasourceExt, InsertAbsent, TableExt, TextRows, TransactionExt,
    };
    pub use crate::sql::{create_sqlite, read_consistently};
    pub use crate::table_file::{ReadOptions, TableFile, write_csv};
    pub use crate::text_table::{TextRow, TextTable};
    pub use crate::value::like_pattern;
    pub use crate::watched::{FindingReporter, Refresher, Source, Watched, report_to_log};
}
