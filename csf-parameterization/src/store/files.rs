//! Profiles on their way to and from files, where no password may stand in clear.

use super::ParameterStore;
use crate::keys::{Keys, is_sealed};
use crate::profile::validate;
use crate::row::PASSWORD;
use crate::{ParameterKind, ParameterRow, ParameterizationError};
use csf_core::Secret;
use csf_core::internal::TableNamesExt;
use csf_core::internal::tables::TableSpec;
use csf_data_access::internal::{ColumnExt, DatasourceExt, TableFile, TextTable};

/// What the other CSF crates need of [`ParameterKind`] beyond its public API.
pub trait ParameterKindExt: Sized {
    /// The kind of profile that a framework table holds, if it holds any.
    fn of_profile_table(table: &TableSpec) -> Option<Self>;
}

impl ParameterKindExt for ParameterKind {
    fn of_profile_table(table: &TableSpec) -> Option<Self> {
        Self::PROFILES.into_iter().find(|kind| kind.spec() == table)
    }
}

/// What the other CSF crates need of [`ParameterStore`] beyond its public API.
pub trait ParameterStoreExt {
    /// A profile table for a file: sealed passwords stay sealed, and clear ones are masked.
    fn export(
        &self,
        kind: ParameterKind,
    ) -> impl Future<Output = Result<TextTable, ParameterizationError>> + Send;

    /// Checks a file of profiles, and gives it back with its passwords sealed, ready to be
    /// imported. A mask keeps the stored password.
    fn prepare_import(
        &self,
        kind: ParameterKind,
        file: TableFile,
    ) -> impl Future<Output = Result<TableFile, ParameterizationError>> + Send;
}

impl ParameterStoreExt for ParameterStore {
    async fn export(&self, kind: ParameterKind) -> Result<TextTable, ParameterizationError> {
        let mut rows = TextTable::new(self.datasource.table_names().columns(kind.spec()));
        for row in self.contents(kind).await?.all() {
            let row = if row.password().is_some_and(is_sealed) {
                row
            } else {
                row.masked()
            };
            rows.push(row.cells().map(|(_, cell)| cell))?;
        }
        Ok(rows)
    }

    async fn prepare_import(
        &self,
        kind: ParameterKind,
        file: TableFile,
    ) -> Result<TableFile, ParameterizationError> {
        let (contents, keys) = (self.contents(kind).await?, Keys::read(&self.key_file));
        let default_name = |name: &String| {
            contents
                .table
                .column(name)
                .ok()
                .and_then(|column| column.default_name())
        };
        let columns: Vec<_> = file.rows().columns().iter().map(default_name).collect();
        // The import itself says what is wrong with a header that has no key.
        let Some(key_at) = columns.iter().position(|column| *column == Some("key")) else {
            return Ok(file);
        };
        let mut prepared = TextTable::new(file.rows().columns());
        for (index, cells) in file.rows().rows().enumerate() {
            let prepare = || {
                let key = cells.trimmed(key_at);
                let stored = contents
                    .find(key)
                    .ok()
                    .filter(|row| row.key() == key)
                    .unwrap_or_else(|| ParameterRow::new(kind, key));
                let mut row = stored.clone();
                for (column, cell) in columns.iter().zip(cells.cells()) {
                    column
                        .map(|column| row.set(column, cell.unwrap_or_default()))
                        .transpose()?;
                }
                let is_stored = |clear: &str| {
                    keys.open(&stored)
                        .ok()
                        .flatten()
                        .is_some_and(|known| known.expose() == clear)
                };
                let password = match row
                    .get(PASSWORD)
                    .filter(|_| columns.contains(&Some(PASSWORD)))
                {
                    None => None,
                    Some(Secret::MASK) => {
                        let no_password = || {
                            row.bad(
                                PASSWORD,
                                "it is masked, and there is no stored one to keep; fill it in",
                            )
                        };
                        Some(stored.password().ok_or_else(no_password)?.to_owned())
                    }
                    Some(sealed) if is_sealed(sealed) => {
                        Some(keys.open(&row).map(|_| sealed.to_owned())?)
                    }
                    Some(clear) if stored.password().is_some_and(is_sealed) && is_stored(clear) => {
                        stored.password().map(String::from)
                    }
                    Some(clear) => Some(contents.sealed(&keys, &row, clear)?),
                };
                validate(&row).map(|()| password)
            };
            let in_file = |error| ParameterizationError::InFile {
                file: file.name().into(),
                line: file.line(index),
                source: Box::new(error),
            };
            let password = prepare().map_err(in_file)?;
            let cells = columns.iter().zip(cells.cells());
            prepared.push(cells.map(|(column, cell)| {
                if *column == Some(PASSWORD) {
                    password.as_deref()
                } else {
                    cell
                }
            }))?;
        }
        Ok(file.with_rows(prepared))
    }
}
