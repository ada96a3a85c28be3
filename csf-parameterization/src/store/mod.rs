//! Changing the tables, for operators.

mod files;
mod sealing;

pub use files::{ParameterKindExt, ParameterStoreExt};

use crate::keys::Keys;
use crate::profile::validate;
use crate::row::PASSWORD;
use crate::{ParameterKind, ParameterRow, ParameterizationError};
use csf_core::Settings;
use csf_data_access::internal::{ColumnExt, TextRows, TextTable};
use csf_data_access::{Connection, Datasource, Datasources, Table, Transaction, Value};
use std::path::PathBuf;

/// The profiles and values, as an operator changes them. Each call goes to the database.
#[derive(Debug, Clone)]
pub struct ParameterStore {
    datasource: Datasource,
    key_file: PathBuf,
}

/// One table, read whole.
struct Contents {
    kind: ParameterKind,
    table: Table,
    rows: TextTable,
}

impl Contents {
    async fn read(
        connection: &mut Connection,
        kind: ParameterKind,
    ) -> Result<Self, ParameterizationError> {
        let table = connection.table(kind.spec().name()).await?;
        let rows = connection.read_text(&table, kind.spec().columns()).await?;
        Ok(Self { kind, table, rows })
    }

    fn find(&self, key: &str) -> Result<ParameterRow, ParameterizationError> {
        ParameterRow::find(self.kind, self.rows.rows(), key)
    }

    fn all(&self) -> impl Iterator<Item = ParameterRow> {
        self.rows
            .rows()
            .map(|row| ParameterRow::read(self.kind, row))
    }

    /// A password sealed for this row, if the table can hold it.
    fn sealed(
        &self,
        keys: &Keys,
        row: &ParameterRow,
        password: &str,
    ) -> Result<String, ParameterizationError> {
        let sealed = keys.seal(row, password)?;
        match self
            .table
            .column(PASSWORD)?
            .max_chars()
            .filter(|longest| *longest < sealed.len())
        {
            None => Ok(sealed),
            Some(longest) => {
                let statement = format!(
                    "ALTER TABLE {} ALTER COLUMN {} TYPE text;",
                    self.table.sql_name(),
                    self.table.sql_column(PASSWORD)?
                );
                Err(ParameterizationError::ColumnTooNarrow {
                    needed: sealed.len(),
                    longest,
                    statement,
                })
            }
        }
    }
}

fn by_key(row: &ParameterRow) -> [(&'static str, Value); 1] {
    [("key", row.get("key").into())]
}

impl ParameterStore {
    /// It connects when it is first used.
    pub fn new(settings: &Settings) -> Result<Self, ParameterizationError> {
        let own = &settings.parameterization;
        Ok(Self {
            datasource: Datasources::new(settings).get(&own.datasource)?,
            key_file: own.key_file.clone(),
        })
    }

    async fn contents(&self, kind: ParameterKind) -> Result<Contents, ParameterizationError> {
        Contents::read(&mut self.datasource.connect().await?, kind).await
    }

    /// One change at a time, so that no password is sealed with a key that a `rekey` has just
    /// retired.
    async fn begin(&self) -> Result<Transaction, ParameterizationError> {
        let mut transaction = self.datasource.begin_read_committed().await?;
        transaction.lock("csf parameters").await?;
        Ok(transaction)
    }

    /// All rows by key, valid or not, with their passwords masked.
    pub async fn list(
        &self,
        kind: ParameterKind,
    ) -> Result<Vec<ParameterRow>, ParameterizationError> {
        let mut rows: Vec<_> = self
            .contents(kind)
            .await?
            .all()
            .map(ParameterRow::masked)
            .collect();
        rows.sort_by(|a, b| a.key().cmp(b.key()));
        Ok(rows)
    }

    /// One row, with its password masked. A row that an application could not read is an error.
    pub async fn get(
        &self,
        kind: ParameterKind,
        key: &str,
    ) -> Result<ParameterRow, ParameterizationError> {
        let row = self.contents(kind).await?.find(key)?;
        validate(&row).map(|()| row.masked())
    }

    /// As [`get`](Self::get), with the password in clear.
    pub async fn reveal(
        &self,
        kind: ParameterKind,
        key: &str,
    ) -> Result<ParameterRow, ParameterizationError> {
        let mut row = self.contents(kind).await?.find(key)?;
        if let Some(password) = Keys::read(&self.key_file).open(&row)? {
            row.set(PASSWORD, password.expose())?;
        }
        validate(&row).map(|()| row)
    }

    /// Sets some columns of a row, and says whether the row is new. An empty text clears a column,
    /// and a password is sealed. Nothing changes unless the whole row is then valid.
    pub async fn set(
        &self,
        kind: ParameterKind,
        key: &str,
        changes: &[(&str, &str)],
    ) -> Result<bool, ParameterizationError> {
        let mut transaction = self.begin().await?;
        let contents = Contents::read(&mut transaction, kind).await?;
        let (mut row, is_new) = match contents.find(key) {
            Err(ParameterizationError::NotFound { .. }) => (ParameterRow::new(kind, key), true),
            row => (row?, false),
        };
        let mut changed = std::collections::BTreeSet::new();
        for (column, text) in changes {
            let default = contents
                .table
                .column(column)
                .ok()
                .and_then(|column| column.default_name());
            changed.insert(match default.unwrap_or(column) {
                "key" => {
                    return Err(row.bad(
                        "key",
                        "it cannot be changed; set a new row and delete this one",
                    ));
                }
                PASSWORD if !text.is_empty() => row.set(
                    PASSWORD,
                    &contents.sealed(&Keys::read(&self.key_file), &row, text)?,
                )?,
                column => row.set(column, text)?,
            });
        }
        validate(&row)?;
        changed.extend(is_new.then_some("key"));
        let values: Vec<_> = changed
            .into_iter()
            .map(|column| (column, Value::from(row.get(column))))
            .collect();
        if is_new {
            transaction.insert(&contents.table, &values).await?;
        } else if !values.is_empty() {
            transaction
                .update(&contents.table, &values, &by_key(&row))
                .await?;
        }
        Ok(transaction.commit().await.map(|()| is_new)?)
    }

    /// Deletes a row.
    pub async fn delete(
        &self,
        kind: ParameterKind,
        key: &str,
    ) -> Result<(), ParameterizationError> {
        let mut transaction = self.begin().await?;
        let contents = Contents::read(&mut transaction, kind).await?;
        transaction
            .delete(&contents.table, &by_key(&contents.find(key)?))
            .await?;
        Ok(transaction.commit().await?)
    }
}
