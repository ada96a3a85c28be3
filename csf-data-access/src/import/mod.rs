//! Loading a table from a file: clean the cells, compare them with what is there, and apply the
//! difference.

mod apply;
mod clean;
mod plan;

pub use clean::CleanCells;

use crate::sql::{ColumnExt, DatasourceExt, TableExt, TextRows, quote};
use crate::table_file::TableFile;
use crate::{Connection, DataAccessError, Datasource, Dialect, Table, Transaction};
use csf_core::internal::TableNamesExt;
use serde::Serialize;

/// Postgres would silently truncate a longer name.
const MAX_POSTGRES_NAME_BYTES: usize = 63;

/// How a file is to be imported.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ImportOptions {
    /// The columns that identify a row. The default is a framework table's own key, else the
    /// primary key. With no key at all, rows are compared whole.
    pub key: Vec<String>,
    /// Also deletes the rows that the file does not have.
    pub replace: bool,
    /// Performs the import, and then rolls it back.
    pub dry_run: bool,
}

/// What an import changed, or would change.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct ImportReport {
    /// Whether the table is new.
    pub created: bool,
    /// The columns that rows were matched by.
    pub key: Vec<String>,
    /// Rows that only the file had.
    pub added: usize,
    /// Rows whose other cells differed.
    pub updated: usize,
    /// Rows that only the table had, and that were deleted.
    pub removed: usize,
    /// Rows that were the same in both.
    pub unchanged: usize,
    /// The first hundred additions, the first hundred updates and the first hundred removals.
    pub differences: Vec<Difference>,
}

impl ImportReport {
    /// Returns true if the import made the table, or changed a row of it.
    pub fn has_changes(&self) -> bool {
        self.created || self.added + self.updated + self.removed > 0
    }

    /// Returns the counts as a sentence.
    pub fn summary(&self) -> String {
        let Self {
            added,
            updated,
            removed,
            unchanged,
            ..
        } = self;
        format!("{added} added, {updated} updated, {removed} removed, {unchanged} unchanged")
    }

    /// Describes the import of a file for the audit trail, with a line for each difference.
    pub fn describe(&self, file_name: &str) -> String {
        let mut detail = format!("imported {file_name}: {}", self.summary());
        for row in &self.differences {
            detail += &format!("\n{} {} {}", row.change, row.key, row.detail);
        }
        detail
    }
}

/// One row that an import changes.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// `add`, `update` or `remove`.
    pub change: &'static str,
    /// The row's key.
    pub key: String,
    /// The cells that are new or different, with no passwords.
    pub detail: String,
}

/// Importing a file into a table.
pub trait ImportFile {
    /// Adds and updates rows from a file in one transaction, creating a table of text columns if
    /// there is none.
    ///
    /// `progress` is told how many rows have been written, of how many.
    ///
    /// # Errors
    ///
    /// Returns [`DataAccessError::InvalidData`], with the place in the file, if the header, a cell
    /// or a key cannot be used or the database refuses a row. It also fails if a framework table is
    /// missing, it cannot connect, or a statement fails. The table is unchanged then.
    fn import(
        &self,
        name: &str,
        file: &TableFile,
        options: &ImportOptions,
        progress: impl FnMut(usize, usize) + Send,
    ) -> impl Future<Output = Result<ImportReport, DataAccessError>> + Send;
}

impl ImportFile for Datasource {
    async fn import(
        &self,
        name: &str,
        file: &TableFile,
        options: &ImportOptions,
        progress: impl FnMut(usize, usize) + Send,
    ) -> Result<ImportReport, DataAccessError> {
        let mut transaction = self.begin_read_committed().await?;
        let report = transaction.import(name, file, options, progress).await?;
        if options.dry_run {
            transaction.rollback().await?;
        } else {
            transaction.commit().await?;
        }
        Ok(report)
    }
}

/// Importing a file as one step of a transaction.
pub trait ImportInTransaction {
    /// Works like [`ImportFile::import`], for a caller that decides afterwards whether to commit.
    ///
    /// # Errors
    ///
    /// Fails as [`ImportFile::import`] does. The caller must then roll the transaction back.
    fn import(
        &mut self,
        name: &str,
        file: &TableFile,
        options: &ImportOptions,
        progress: impl FnMut(usize, usize) + Send,
    ) -> impl Future<Output = Result<ImportReport, DataAccessError>> + Send;
}

impl ImportInTransaction for Transaction {
    async fn import(
        &mut self,
        name: &str,
        file: &TableFile,
        options: &ImportOptions,
        mut progress: impl FnMut(usize, usize) + Send,
    ) -> Result<ImportReport, DataAccessError> {
        self.lock(&format!("csf import {}", name.to_lowercase()))
            .await?;
        let is_framework_table = self.datasource().table_names().find(name).is_some();
        let mut created = false;
        let table = match self.table(name).await {
            Err(DataAccessError::NoTable { .. }) if !is_framework_table => {
                created = true;
                create_table(self, name, file, &options.key).await?
            }
            found => found?,
        };
        let is_profile_key = |name: &String| {
            table
                .column(name)
                .is_ok_and(|column| column.default_name() == Some("key"))
        };
        if table.spec().is_some_and(|spec| spec.holds_secrets())
            && !options.key.iter().all(is_profile_key)
        {
            return Err(DataAccessError::invalid(
                file.name(),
                "profiles take no key but their own, to which a password is bound",
            ));
        }
        let mapping = clean::ColumnMapping::new(&table, file, &options.key)?;
        let incoming = mapping.clean(file)?;
        let existing = self.read_text(&table, &mapping.names()).await?;
        let plan = plan::Plan::new(&mapping, file, &incoming, &existing, options.replace)?;
        let report = ImportReport {
            created,
            ..plan.report()
        };
        apply::apply(self, &plan, &mut progress).await?;
        Ok(report)
    }
}

/// Creates a table with a text column for each column of the file.
async fn create_table(
    connection: &mut Connection,
    name: &str,
    file: &TableFile,
    key: &[String],
) -> Result<Table, DataAccessError> {
    let name = name.trim();
    let columns = file.rows().columns();
    if name.is_empty()
        || name.contains(|character: char| character == '.' || character.is_control())
    {
        return Err(DataAccessError::invalid(
            format!("table {name:?}"),
            "a new table needs a name, with no dot in it",
        ));
    }
    let mut names = columns.iter().map(String::as_str).chain([name]);
    if connection.dialect() == Dialect::Postgres
        && let Some(long) = names.find(|name| name.len() > MAX_POSTGRES_NAME_BYTES)
    {
        return Err(DataAccessError::invalid(
            file.name(),
            format!("Postgres takes names of up to 63 bytes; shorten {long:?}"),
        ));
    }
    let mut definitions: Vec<_> = columns
        .iter()
        .map(|column| format!("{} TEXT", quote(column)))
        .collect();
    let mut key_columns = Vec::new();
    for name in key {
        key_columns.push(quote(&columns[clean::position_in(file, name)?]));
    }
    if !key_columns.is_empty() {
        definitions.push(format!("PRIMARY KEY ({})", key_columns.join(", ")));
    }
    // The name is put in lower case, so that SQL without quotes finds the table on Postgres.
    let sql_name = quote(&name.to_ascii_lowercase());
    let sql = format!("CREATE TABLE {sql_name} ({})", definitions.join(", "));
    connection.execute(&sql, &[]).await?;
    connection.table(name).await
}
