//! Changing the tables, for operators.

mod contents;
mod files;
mod sealing;

pub use files::ParameterStoreExt;

use crate::keys::Keys;
use crate::profile::validate;
use crate::row::{KEY, PASSWORD};
use crate::{ParameterKind, ParameterRow, ParameterizationError};
use contents::TableContents;
use csf_core::Settings;
use csf_core::internal::KnownSettings;
use csf_data_access::{Datasource, Datasources, Transaction, Value};
use std::collections::BTreeSet;
use std::path::PathBuf;

/// The profiles and values, as an operator changes them. Each call goes to the database.
#[derive(Debug, Clone)]
pub struct ParameterStore {
    datasource: Datasource,
    key_file: PathBuf,
}

impl ParameterStore {
    /// Creates a store. It connects when it is first used.
    ///
    /// # Errors
    ///
    /// Fails if `parameterization.datasource` names no datasource.
    pub fn new(settings: &Settings) -> Result<Self, ParameterizationError> {
        settings
            .require_known(&["parameterization"])
            .map_err(csf_data_access::DataAccessError::from)?;
        let section = &settings.parameterization;
        Ok(Self {
            datasource: Datasources::new(settings).get(&section.datasource)?,
            key_file: section.key_file.clone(),
        })
    }

    async fn contents(&self, kind: ParameterKind) -> Result<TableContents, ParameterizationError> {
        let mut connection = self.datasource.connect().await?;
        TableContents::read(&mut connection, kind).await
    }

    /// Begins a transaction that waits for every other change. Otherwise a password could be sealed
    /// with a key that a `rekey` has just replaced.
    async fn begin_exclusive(&self) -> Result<Transaction, ParameterizationError> {
        let mut transaction = self.datasource.begin_read_committed().await?;
        transaction.lock("csf parameters").await?;
        Ok(transaction)
    }

    /// Returns all rows, valid or not, sorted by key and with their passwords masked.
    ///
    /// # Errors
    ///
    /// Fails if the table cannot be read.
    pub async fn list(
        &self,
        kind: ParameterKind,
    ) -> Result<Vec<ParameterRow>, ParameterizationError> {
        let contents = self.contents(kind).await?;
        let mut rows: Vec<_> = contents.rows().map(ParameterRow::masked).collect();
        rows.sort_by(|a, b| a.key().cmp(b.key()));
        Ok(rows)
    }

    /// Returns one row, with its password masked.
    ///
    /// # Errors
    ///
    /// Fails if the table cannot be read, if no row or several rows have the key, or if the row is
    /// so invalid that an application could not read it.
    pub async fn get(
        &self,
        kind: ParameterKind,
        key: &str,
    ) -> Result<ParameterRow, ParameterizationError> {
        let row = self.contents(kind).await?.find(key)?;
        validate(&row)?;
        Ok(row.masked())
    }

    /// Like [`get`](Self::get), but with the password in clear text.
    ///
    /// # Errors
    ///
    /// Fails if the password cannot be opened with the key file, or for the same reasons as
    /// [`get`](Self::get).
    pub async fn reveal(
        &self,
        kind: ParameterKind,
        key: &str,
    ) -> Result<ParameterRow, ParameterizationError> {
        let mut row = self.contents(kind).await?.find(key)?;
        if let Some(password) = Keys::read(&self.key_file).open(&row)? {
            row.set(PASSWORD, password.expose())?;
        }
        validate(&row)?;
        Ok(row)
    }

    /// Sets some columns of a row, and returns true if the row is new. Each change is the name of a
    /// column and its text. An empty text clears the column, and a password is sealed.
    ///
    /// # Errors
    ///
    /// Fails, and changes nothing, if a column is unknown or is the key, if several rows have the
    /// key, or if the row would be invalid afterwards. Also fails if the password cannot be sealed
    /// or does not fit its column, or if the database fails.
    pub async fn set(
        &self,
        kind: ParameterKind,
        key: &str,
        changes: &[(&str, &str)],
    ) -> Result<bool, ParameterizationError> {
        let mut transaction = self.begin_exclusive().await?;
        let contents = TableContents::read(&mut transaction, kind).await?;
        let existing = match contents.find(key) {
            Ok(row) => Some(row),
            Err(ParameterizationError::NotFound { .. }) => None,
            Err(error) => return Err(error),
        };
        let is_new = existing.is_none();
        let mut row = existing.unwrap_or_else(|| ParameterRow::new(kind, key));

        let mut changed_columns = BTreeSet::new();
        for (column, text) in changes {
            let column = contents.default_column_name(column).unwrap_or(column);
            if column == KEY {
                let problem = "it cannot be changed; set a new row and delete this one";
                return Err(row.column_error(KEY, problem));
            }
            let changed_column = if column == PASSWORD && !text.is_empty() {
                let sealed = contents.seal(&Keys::read(&self.key_file), &row, text)?;
                row.set(PASSWORD, &sealed)?
            } else {
                row.set(column, text)?
            };
            changed_columns.insert(changed_column);
        }
        validate(&row)?;

        if is_new {
            changed_columns.insert(KEY);
        }
        let values: Vec<_> = changed_columns
            .into_iter()
            .map(|column| (column, Value::from(row.get(column))))
            .collect();
        let table = &contents.table;
        if is_new {
            transaction.insert(table, &values).await?;
        } else if !values.is_empty() {
            transaction
                .update(table, &values, &row.key_filter())
                .await?;
        }
        transaction.commit().await?;
        Ok(is_new)
    }

    /// Deletes a row.
    ///
    /// # Errors
    ///
    /// Fails if no row or several rows have the key, or if the database fails.
    pub async fn delete(
        &self,
        kind: ParameterKind,
        key: &str,
    ) -> Result<(), ParameterizationError> {
        let mut transaction = self.begin_exclusive().await?;
        let contents = TableContents::read(&mut transaction, kind).await?;
        let filter = contents.find(key)?.key_filter();
        transaction.delete(&contents.table, &filter).await?;
        transaction.commit().await?;
        Ok(())
    }
}
